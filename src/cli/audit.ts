// Has what a command did to the quarantine logged and kept in the history.
import { readFileSync } from 'node:fs';
import { ControlError } from '../control/client.js';
import { Appender } from '../history/appender.js';
import { entryOf } from '../history/entry.js';
import { historyPath } from '../history/files.js';
import type { Asker, QuarantineChange } from '../model/audit.js';
import { printable } from '../model/printable.js';
import { quarantineLine } from '../report/audit.js';
import { lineOf } from '../report/log.js';
import { causeOf } from '../sys/directory.js';
import { daemonClient, type DaemonOptions } from './daemon.js';
import { historySettings } from './history/settings.js';
import { plural, printError } from './output.js';

/** The daemon takes 64 KiB in a request. */
const BATCH_BYTES = 60 * 1024;
const NO_LOGIN = 2 ** 32 - 1;

function bytesOf(change: QuarantineChange): number {
  return Buffer.byteLength(JSON.stringify(change)) + 1;
}

function batchesOf(changes: QuarantineChange[]): QuarantineChange[][] {
  const batches: QuarantineChange[][] = [];
  let bytes = Infinity;
  for (const change of changes) {
    if ((bytes += bytesOf(change)) <= BATCH_BYTES) batches.at(-1)?.push(change);
    else {
      batches.push([change]);
      bytes = bytesOf(change);
    }
  }
  return batches;
}

function thisProcess(): Asker {
  const own = (name: string): string => {
    try {
      return readFileSync(`/proc/self/${name}`, 'utf8');
    } catch {
      return '';
    }
  };
  const login = Number(own('loginuid') || NO_LOGIN);
  return {
    pid: process.pid,
    uid: process.geteuid?.() ?? -1,
    exe: printable(Buffer.from(process.execPath)),
    login_uid: login === NO_LOGIN ? -1 : login,
    cgroup: printable(Buffer.from(/^0::(.*)$/m.exec(own('cgroup'))?.[1] ?? '')),
  };
}

async function keepDirectly(options: DaemonOptions, batch: QuarantineChange[]): Promise<void> {
  const { stateDirectory, isOff } = await historySettings(options.config);
  if (isOff) throw new Error('history.max_entries is 0');
  const path = historyPath(stateDirectory);
  const appender = new Appender(path, (damage) => printError(`In ${path}, ${damage}.`));
  const by = thisProcess();
  for (const change of batch) {
    const [event, { message, fields }] = quarantineLine(change, by);
    const entry = entryOf(lineOf(event, message, fields));
    while (!appender.add(entry)) await appender.write();
  }
  await appender.write();
  await appender.sync();
}

/** Never rejects: the deed is done. */
export async function recordChanges(
  options: DaemonOptions,
  changes: QuarantineChange[],
): Promise<void> {
  const left: QuarantineChange[][] = [];
  let isAway = false;
  const client = await daemonClient(options).catch(() => null);
  for (const batch of batchesOf(changes)) {
    if (!client || isAway) left.push(batch);
    else {
      await client.ask({ command: 'record', changes: batch }).catch((error: unknown) => {
        left.push(batch);
        // One path can be too long for a request, and the daemon then still takes the others.
        isAway =
          error instanceof ControlError && batch.every((change) => bytesOf(change) <= BATCH_BYTES);
      });
    }
  }
  if (left.length === 0) return;
  await keepDirectly(options, left.flat()).catch((error: unknown) => {
    const what = plural(left.flat().length, 'change');
    printError(
      `${what} to the quarantine went unrecorded: no daemon took it, and the history cannot be written: ${causeOf(error)}.`,
    );
  });
}
