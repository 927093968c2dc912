// `fangate quarantine delete`, by id or by age.
import type { QuarantineChange } from '../../model/audit.js';
import { messageOf } from '../../model/printable.js';
import { readDuration } from '../../policy/values.js';
import type { Quarantine } from '../../quarantine/store.js';
import { recordChanges } from '../audit.js';
import type { DaemonOptions } from '../daemon.js';
import { formatCount, print, printError, printJson } from '../output.js';

/** So many are deleted, and then recorded: a command that is interrupted leaves few unrecorded. */
const BATCH = 50;

export async function deleteOne(
  quarantine: Quarantine,
  prefix: string,
  options: DaemonOptions,
): Promise<number> {
  const id = await recording(options, (gone) => quarantine.delete(prefix, gone));
  if (options.json) printJson({ id, deleted: true });
  else print(`Deleted ${id}.`);
  return 0;
}

export function readAge(text: string): number {
  try {
    return readDuration(text);
  } catch (error) {
    // The policy's own hint is for timeouts, and here would delete nearly everything.
    const why = /^[\d.]+$/.test(text) ? `${text} has no unit; write ${text}d for days` : null;
    throw new Error(`--older-than: ${why ?? messageOf(error)}`, { cause: error });
  }
}

export async function deleteOlder(
  quarantine: Quarantine,
  ageMs: number,
  options: DaemonOptions,
): Promise<number> {
  const before = Date.now() - ageMs;
  const listed = await quarantine.list();
  const old = listed.entries.filter(({ record }) => Date.parse(record.time) < before);
  const faults = listed.faults.map((fault) => `${fault}; its age is not known, so it stays`);
  const deleted: QuarantineChange[] = [];
  for (let at = 0; at < old.length; at += BATCH) {
    const failed = await recording(options, (gone) =>
      quarantine.deleteListed(old.slice(at, at + BATCH), (change) => {
        gone(change);
        deleted.push(change);
        if (!options.json) print(`Deleted ${change.quarantine_id}: ${change.path}`);
      }),
    );
    faults.push(...failed);
  }
  if (options.json)
    printJson(deleted.map(({ quarantine_id: id, path }) => ({ id, deleted: true, path })));
  else
    print(`Deleted ${formatCount(deleted.length)} ${deleted.length === 1 ? 'entry' : 'entries'}.`);
  faults.forEach(printError);
  return faults.length > 0 ? 1 : 0;
}

/** Records what has gone even if `work` fails afterwards. */
async function recording<T>(
  options: DaemonOptions,
  work: (gone: (change: QuarantineChange) => void) => Promise<T>,
): Promise<T> {
  const changes: QuarantineChange[] = [];
  try {
    return await work((change) => changes.push(change));
  } finally {
    if (changes.length > 0) await recordChanges(options, changes);
  }
}
