// `fangate pause`: puts every watch in monitor mode for a while.
import { readDuration } from '../../policy/values.js';
import { daemonClient, type DaemonOptions } from '../daemon.js';
import { paint, print, printJson } from '../output.js';

export async function run([duration = '']: string[], options: DaemonOptions): Promise<number> {
  const ms = readDuration(duration, '24h');
  const result = await (await daemonClient(options)).ask({ command: 'pause', ms });
  if (options.json) printJson(result);
  else {
    print(
      paint('yellow', `Paused until ${result.paused_until}: nothing is denied or quarantined.`),
    );
    print('"fangate resume" ends the pause sooner.');
  }
  return 0;
}
