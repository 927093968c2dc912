// `fangate run`: the daemon, in the foreground.
import { tuneProcess } from '../../daemon/tuning.js';
import type { CommonOptions } from '../options.js';

export async function run(
  _args: string[],
  { config, watch = [] }: CommonOptions & { watch?: string[] },
): Promise<number> {
  tuneProcess();
  const { runDaemon } = await import('../../daemon/run.js');
  return runDaemon({ config, watch });
}
