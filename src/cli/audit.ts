// Has what a command did to the quarantine logged and kept in the history.
import type { QuarantineChange } from '../model/audit.js';
import { daemonClient, type DaemonOptions } from './daemon.js';

/** Never rejects: the deed is done. */
export async function recordChanges(
  options: DaemonOptions,
  changes: QuarantineChange[],
): Promise<void> {
  await daemonClient(options)
    .then((client) => client.ask({ command: 'record', changes }))
    .catch(() => undefined);
}
