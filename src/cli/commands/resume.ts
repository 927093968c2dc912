// `fangate resume`: ends a pause, and returns once the policy is in force again.
import { daemonClient, type DaemonOptions } from '../daemon.js';
import { print, printJson } from '../output.js';

export async function run(_args: string[], options: DaemonOptions): Promise<number> {
  const result = await (await daemonClient(options)).ask({ command: 'resume' });
  if (options.json) printJson(result);
  else print(result.was_paused ? 'The pause has ended.' : 'There was no pause to end.');
  return 0;
}
