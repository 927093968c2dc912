// Notes on drop-ins that seem to undo what they cannot, that undo by accident, or that are not read.
import { constants, stat } from 'node:fs/promises';
import { dropInDirectoryOf } from '../defaults.js';
import type { Findings } from '../findings.js';
import type { Inspection } from '../load.js';
import { below, isReplaced, writtenAt, type Spot } from '../sources.js';
import { lookAt } from './host.js';

function saysNothing(value: unknown): boolean {
  return value === null || (Array.isArray(value) && value.length === 0);
}

/** `merged` is what the whole policy has at `spot`, which tells a list and a section from a value. */
function noteEmptied(findings: Findings, spot: Spot, merged: unknown): void {
  const { source, path } = spot;
  const written = writtenAt(spot);
  if (!saysNothing(written)) {
    if (typeof written !== 'object' || Array.isArray(written)) return;
    for (const key of Object.keys(written!)) {
      noteEmptied(findings, below(spot, key), Reflect.get(merged as object, key));
    }
    return;
  }
  const writers = findings.sources.writers(path);
  const own = writers.findIndex((each) => each.source === source);
  const earlier = writers.slice(0, own).findLast((each) => !saysNothing(writtenAt(each)));
  if (!earlier) return;
  const where = findings.refer(earlier, spot);
  const isList = Array.isArray(merged);
  const replaces = isList ? isReplaced(path) : typeof writtenAt(earlier) === 'string';
  const blank = source.document.isBlank(path);
  if (replaces && blank && path.at(-1) !== 'clamd_conf') {
    const none = isList ? '[]' : 'null';
    findings.note(
      spot,
      `left empty, this undoes ${where}; remove it, or write ${none} if that is meant`,
    );
  } else if (!replaces && !blank) {
    const how = isList ? 'lists are appended' : 'sections are merged, key by key';
    findings.note(spot, `this does not undo ${where}, since ${how}; change it there`);
  }
}

export async function noteMerging({ merged, findings }: Inspection): Promise<void> {
  const { main, all } = findings.sources;
  for (const source of all.slice(1)) noteEmptied(findings, { source, path: [] }, merged);
  const directory = dropInDirectoryOf(main.file);
  const top = { source: main, path: [] };
  const mistaken = `${main.file}.d`;
  if (mistaken !== directory && (await stat(mistaken).catch(() => null))) {
    findings.note(top, `${mistaken} is not read; rename it to ${directory}`);
  }
  const stats = await lookAt(directory);
  if (stats && typeof stats !== 'string' && stats.mode & constants.S_IWOTH) {
    findings.note(top, `every user can add a drop-in; run chmod o-w on ${directory}`);
  }
}
