// Chooses who scans for `fangate scan`: the daemon where it can, else a pool of this process's own.
import { ControlError } from '../../control/client.js';
import { fileView } from '../../control/view.js';
import { daemonClient, type DaemonOptions } from '../daemon.js';
import { printError } from '../output.js';
import type { FileScanner } from './file-scanner.js';

const DAEMON_WIDTH = 8;

export async function chooseScanner(options: DaemonOptions): Promise<FileScanner> {
  const client = await daemonClient(options);
  try {
    if ((await client.ask({ command: 'view' })) === (await fileView())) {
      return {
        name: 'daemon',
        width: DAEMON_WIDTH,
        scan: (path) => client.ask({ command: 'scan', path: path.toString('base64') }),
        stop: () => undefined,
      };
    }
    // The daemon could find another file under the same path, and call that one clean.
    printError('The daemon has other mounts than this command, which therefore scans by itself.');
  } catch (error) {
    // A frozen daemon would hold this command's own opens too.
    if (!(error instanceof ControlError) || error.kind === 'unresponsive') throw error;
  }
  const { startOwnPool } = await import('./own-pool.js');
  return startOwnPool(options.config);
}
