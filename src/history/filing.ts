// Moves the recent entries into the database, and removes those that the limits do not allow. It may
// be cut short at any point: the recent file loses its lines only once the database has them.
import { appendFile, statfs } from 'node:fs/promises';
import { messageOf } from '../model/printable.js';
import { withLock } from '../sys/lock.js';
import { isDamage } from '../sys/sqlite.js';
import { NEARLY_FULL, roomOn } from '../sys/state-disk.js';
import { asideName, type At, DATABASE, FILING_LOCK, RECENT, setAside, writingIn } from './files.js';
import {
  appending,
  type Header,
  isGarbled,
  isRunningAfter,
  Recent,
  type RecentLine,
} from './recent.js';
import { type Limits, Table } from './table.js';

const LOCK_PATIENCE_MS = 5000;
/** Each transaction waits for the disk three times. */
const LINES_A_TRANSACTION = 1000;

interface Filed {
  header: Header;
  /** The position in the old recent file up to which its lines are dealt with. */
  upTo: number;
  garbled: Buffer[];
}

async function fill(at: At, recent: Recent, limits: Limits): Promise<Filed> {
  const table = new Table(at(DATABASE));
  try {
    let { start: upTo, running } = recent.header;
    const shift = table.begin(upTo);
    const { size } = await recent.file.stat();
    const garbled: Buffer[] = [];
    const batch: RecentLine[] = [];
    for await (const lines of recent.lines()) {
      for (const line of lines) {
        if (line.entry) running = isRunningAfter(running, line.entry);
        else if (isGarbled(line)) garbled.push(line.bytes, Buffer.from('\n'));
        upTo = line.end;
      }
      if (batch.push(...lines) >= LINES_A_TRANSACTION) table.add(batch.splice(0), shift);
      // A flood must not put off the pruning for ever.
      if (upTo - recent.header.start >= size) break;
    }
    if (batch.length > 0) table.add(batch, shift);
    table.prune(limits);
    // With no room for entries, the `stopped` will not be kept.
    running &&= limits.maxEntries > 0;
    return { header: { start: upTo + shift, ...table.tally(), running }, upTo, garbled };
  } finally {
    table.close();
  }
}

async function file(at: At, limits: Limits, onDamage: (sentence: string) => void): Promise<void> {
  if (roomOn(await statfs(at('.'))) === 'none') throw new Error(NEARLY_FULL);
  const recent = await Recent.open(at, 'read');
  if (!recent) return;
  try {
    const { header, upTo, garbled } = await fill(at, recent, limits).catch(async (error) => {
      if (!isDamage(error)) throw error;
      onDamage(await setAside(at, DATABASE, messageOf(error)));
      return fill(at, recent, limits);
    });
    if (garbled.length > 0) {
      const aside = asideName(RECENT);
      await appendFile(at(aside), Buffer.concat(garbled), { mode: 0o600, flush: true });
      onDamage(`${RECENT} had lines that are no entries, which are set aside as ${aside}`);
    }
    await appending(at, async () => {
      const wasLost = (await recent.file.stat()).nlink === 0;
      if (!wasLost) await Recent.replace(at, header, recent.lines(upTo));
    });
  } finally {
    await recent.close();
  }
}

/** Waits for the disk, so the daemon has another process call it. */
export function fileRecent(
  path: string,
  limits: Limits,
  onDamage: (sentence: string) => void,
): Promise<void> {
  return writingIn(path, async (at) => {
    if (!(await withLock(at(FILING_LOCK), LOCK_PATIENCE_MS, () => file(at, limits, onDamage))))
      throw new Error(`another process holds ${FILING_LOCK}`);
  });
}
