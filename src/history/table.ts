// The history in SQLite, as the holder of the filing lock changes it. It has a rollback journal, so
// the file is whole whenever no journal exists: snapshot.ts relies on that.
import { closeSync, openSync } from 'node:fs';
import type { Database } from 'node-sqlite3-wasm';
import { DamagedError, pragma, sqlite, withoutPackageLock } from '../sys/sqlite.js';
import { accountOf } from './entry.js';
import { DATABASE, FORMAT, newerFormat } from './files.js';
import type { RecentLine, Tally } from './recent.js';
import { sharesOf } from './shares.js';

/** "fghi" */
const APPLICATION_ID = 0x66676869;

const SCHEMA = `
  PRAGMA auto_vacuum = FULL;
  BEGIN;
  PRAGMA application_id = ${APPLICATION_ID};
  PRAGMA user_version = ${FORMAT};
  CREATE TABLE entries (position INTEGER PRIMARY KEY, time INTEGER NOT NULL,
    account INTEGER NOT NULL, path TEXT, restored_to TEXT, entry TEXT NOT NULL);
  CREATE INDEX by_time ON entries (time);
  CREATE INDEX by_account ON entries (account);
  CREATE INDEX by_path ON entries (path, time) WHERE path IS NOT NULL;
  CREATE INDEX by_restored_to ON entries (restored_to, time) WHERE restored_to IS NOT NULL;
  CREATE TABLE accounts (account INTEGER PRIMARY KEY, entries INTEGER NOT NULL);
  CREATE TRIGGER added AFTER INSERT ON entries BEGIN
    INSERT INTO accounts VALUES (new.account, 1) ON CONFLICT DO UPDATE SET entries = entries + 1;
  END;
  CREATE TRIGGER removed AFTER DELETE ON entries BEGIN
    UPDATE accounts SET entries = entries - 1 WHERE account = old.account;
  END;
  CREATE TABLE filed (start INTEGER NOT NULL, shift INTEGER NOT NULL, up_to INTEGER NOT NULL);
  INSERT INTO filed VALUES (-1, 0, 0);
  COMMIT`;

/** The most rows that one transaction removes, which keeps its journal small. */
const STEP = 1000;

export interface Limits {
  maxAgeMs: number;
  maxEntries: number;
}

/** False if it is still empty. Throws unless it is a history that this version reads. */
export function hasTables(database: Database): boolean {
  const [application, format] = [
    pragma(database, 'application_id'),
    pragma(database, 'user_version'),
  ];
  if (application === 0 && pragma(database, 'schema_version') === 0) return false;
  if (application === APPLICATION_ID && format > FORMAT) throw newerFormat(DATABASE, format);
  if (application !== APPLICATION_ID || format !== FORMAT)
    throw new DamagedError('it is not a history');
  return true;
}

function textOrNull(value: unknown): string | null {
  return typeof value === 'string' ? value : null;
}

export class Table {
  private readonly database: Database;

  /** Rolls back what a crash has left half done. */
  constructor(path: string) {
    closeSync(openSync(path, 'a', 0o600));
    const database = (this.database = new sqlite.Database(path));
    try {
      withoutPackageLock(() => {
        if (!hasTables(database)) database.exec(SCHEMA);
        // EXTRA makes the journal's removal durable before the recent file forgets those entries.
        database.exec('PRAGMA synchronous = EXTRA; PRAGMA cell_size_check = ON');
      });
    } catch (error) {
      database.close();
      throw error;
    }
  }

  /**
   * Notes that the recent file which begins at `start` is being filed. Gives what is added to its
   * positions: 0, unless it took the place of a lost one while the clock was behind.
   */
  begin(start: number): number {
    return this.transaction(() => {
      this.database.run(
        'UPDATE filed SET start = ?1, shift = max(0, up_to - ?1) WHERE start != ?1',
        [start],
      );
      return Number(this.database.get('SELECT shift FROM filed')?.['shift']);
    });
  }

  /** Passes over the lines that were filed before a crash. */
  add(lines: RecentLine[], shift: number): void {
    this.transaction(() => {
      const upTo = Number(this.database.get('SELECT up_to FROM filed')?.['up_to']);
      const insert = this.database.prepare('INSERT INTO entries VALUES (?, ?, ?, ?, ?, ?)');
      try {
        for (const { position, entry, bytes } of lines) {
          if (!entry || position + shift < upTo) continue;
          const paths = [entry['path'], entry['restored_to']].map(textOrNull);
          insert.run([position + shift, entry.time, accountOf(entry), ...paths, String(bytes)]);
        }
      } finally {
        insert.finalize();
      }
      const end = (lines.at(-1)?.end ?? 0) + shift;
      this.database.run('UPDATE filed SET up_to = max(up_to, ?)', [end]);
    });
  }

  /** Leaves a hundredth of the room free, so that a full history is not pruned for each entry. */
  prune({ maxAgeMs, maxEntries }: Limits): void {
    this.remove('time < ?', Date.now() - maxAgeMs, Infinity);
    const counts = this.counts();
    if (this.tally().entries <= maxEntries) return;
    for (const [account, share] of sharesOf(counts, maxEntries - Math.floor(maxEntries / 100)))
      this.remove('account = ?', account, (counts.get(account) ?? 0) - share);
    if (this.tally().entries > maxEntries) throw new DamagedError('its counts are wrong');
  }

  tally(): Pick<Tally, 'oldest'> & { entries: number } {
    const entries = [...this.counts().values()].reduce((sum, count) => sum + count, 0);
    const row = this.transaction(() => this.database.get('SELECT min(time) AS time FROM entries'));
    return { entries, oldest: row?.['time'] as number | null };
  }

  close(): void {
    this.database.close();
  }

  private counts(): Map<number, number> {
    const rows = this.transaction(() => this.database.all('SELECT * FROM accounts WHERE entries'));
    return new Map(rows.map(({ account, entries }) => [Number(account), Number(entries)]));
  }

  /** The oldest go first, in the order of the index that `condition` uses. */
  private remove(condition: string, value: number, most: number): void {
    const sql = `DELETE FROM entries WHERE position IN
      (SELECT position FROM entries WHERE ${condition} LIMIT ?)`;
    for (let left = most; left > 0; left -= STEP) {
      const step = (): number => this.database.run(sql, [value, Math.min(left, STEP)]).changes;
      if (this.transaction(step) < STEP) return;
    }
  }

  /** After a failure, `close` rolls it back. */
  private transaction<T>(work: () => T): T {
    return withoutPackageLock(() => {
      this.database.exec('BEGIN');
      const result = work();
      this.database.exec('COMMIT');
      return result;
    });
  }
}
