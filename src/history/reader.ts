// Reads the history in the order in which it was written, and goes on from where it left off.
import { stat } from 'node:fs/promises';
import { join } from 'node:path';
import { codeOf } from '../model/printable.js';
import { causeOf } from '../sys/directory.js';
import { type Entry, parseEntry } from './entry.js';
import { type At, DATABASE, exists, RECENT } from './files.js';
import { type Filter, matches } from './filter.js';
import { BadHeader, isGarbled, Recent } from './recent.js';

export class Reader {
  private readonly at: At;
  /** Every entry before this position has been dealt with. */
  private position = 0;
  /** Kept open between calls: each open of a file in a watch would be a scan. */
  private recent: Recent | null = null;

  /** `onDamage` hears of what cannot be read, and the rest is read all the same. */
  constructor(
    path: string,
    private readonly filter: Filter,
    private readonly onDamage: (why: string) => void,
  ) {
    this.at = (name) => join(path, name);
  }

  /** The entries that have come since the last call, some at a time. */
  async *news(): AsyncGenerator<Entry[]> {
    const isReplaced = await this.isReplaced();
    // A follower that keeps up then has nothing to look for in the database.
    if (this.recent) yield* this.recentEntries(this.recent);
    if (!isReplaced) return;
    const before = this.recent?.header.start;
    await this.close();
    this.recent = await Recent.open(this.at, 'read').catch((error: unknown) => {
      if (!(error instanceof BadHeader)) throw error;
      this.onDamage(error.message);
      return null;
    });
    const start = this.recent?.header.start ?? Number.MAX_SAFE_INTEGER;
    yield* this.filedEntries(start);
    if (!this.recent) return;
    // One that takes the place of a lost file may begin anywhere.
    const goesOn = before !== undefined && before <= start && start <= this.position;
    if (!goesOn) this.position = start;
    yield* this.recentEntries(this.recent);
  }

  async close(): Promise<void> {
    await this.recent?.close();
    this.recent = null;
  }

  private async isReplaced(): Promise<boolean> {
    if (!this.recent) return true;
    const named = await stat(this.at(RECENT), { bigint: true }).catch((error: unknown) => {
      if (codeOf(error) !== 'ENOENT') throw error;
    });
    return named?.ino !== (await this.recent.file.stat({ bigint: true })).ino;
  }

  private async *recentEntries(recent: Recent): AsyncGenerator<Entry[]> {
    for await (const lines of recent.lines(this.position)) {
      if (lines.some(isGarbled)) this.onDamage(`${RECENT} has lines that are no entries`);
      this.position = lines.at(-1)?.end ?? this.position;
      yield this.wanted(lines.map(({ entry }) => entry));
    }
  }

  private async *filedEntries(end: number): AsyncGenerator<Entry[]> {
    if (this.position >= end || !(await exists(this.at(DATABASE)))) return;
    const [{ filedRows }, { Snapshot }] = await Promise.all([
      import('./query.js'),
      import('./snapshot.js'),
    ]);
    const snapshot = new Snapshot(this.at);
    try {
      for await (const rows of filedRows(snapshot, this.filter, [this.position, end])) {
        const entries = rows.map(({ entry }) => parseEntry(entry));
        if (entries.includes(null)) this.onDamage(`${DATABASE} has rows that are no entries`);
        this.position = Math.max(this.position, (rows.at(-1)?.position ?? -1) + 1);
        yield this.wanted(entries);
      }
    } catch (error) {
      this.onDamage(`${DATABASE} cannot be read: ${causeOf(error)}`);
    } finally {
      snapshot.close();
    }
  }

  private wanted(entries: (Entry | null)[]): Entry[] {
    return entries.filter((entry): entry is Entry => entry !== null && matches(entry, this.filter));
  }
}
