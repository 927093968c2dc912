// `fangate guard`: the guard, in the foreground.
import { tuneProcess } from '../../daemon/tuning.js';
import type { CommonOptions } from '../options.js';

export async function run(
  _args: string[],
  options: CommonOptions & { ifNeeded?: boolean },
): Promise<number> {
  tuneProcess();
  const { runGuard } = await import('../../daemon/guard.js');
  return runGuard(options);
}
