// `fangate run`: the daemon, in the foreground.
import { runDaemon } from '../../daemon/run.js';
import type { CommonOptions } from '../options.js';

export function run(
  _args: string[],
  { config, watch = [] }: CommonOptions & { watch?: string[] },
): Promise<number> {
  return runDaemon({ config, watch });
}
