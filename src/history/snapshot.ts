// Reads the database without any lock, so that no reader can hold up the daemon. A read counts only
// if the file was at rest, and unchanged, from before it until after it.
import { closeSync, constants, existsSync, openSync, readSync, rmSync, statSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Database } from 'node-sqlite3-wasm';
import { codeOf } from '../model/printable.js';
import { withLock } from '../sys/lock.js';
import { sqlite, withoutPackageLock } from '../sys/sqlite.js';
import { type At, DATABASE, FILING_LOCK, JOURNAL } from './files.js';
import { hasTables, Table } from './table.js';

const CHANGE_COUNTER_AT = 24;
const RETRY_MS = 20;
const STUCK_MS = 30_000;

export class Snapshot {
  private open: { fd: number; inode: bigint } | undefined;
  private connection: { database: Database; stamp: string } | undefined;

  constructor(private readonly at: At) {}

  /** Undefined if there is no database. `work` may be run more than once. */
  async read<T>(work: (database: Database) => T): Promise<T | undefined> {
    for (let last = { stamp: '', at: 0 }; ;) {
      const stamp = this.stamp();
      if (stamp === null) return undefined;
      if (stamp !== last.stamp) last = { stamp, at: performance.now() };
      if (existsSync(this.at(JOURNAL))) {
        if (performance.now() - last.at > STUCK_MS)
          throw new Error('a write to it is unfinished, and does not go on');
        await this.recover();
        continue;
      }
      const wasAtRest = (): boolean => !existsSync(this.at(JOURNAL)) && this.stamp() === stamp;
      try {
        const result = withoutPackageLock(() => {
          const database = this.connect(stamp);
          return hasTables(database) ? work(database) : undefined;
        });
        if (wasAtRest()) return result;
      } catch (error) {
        if (wasAtRest()) throw error;
      }
      this.disconnect();
      await sleep(1);
    }
  }

  close(): void {
    this.disconnect();
    if (this.open) closeSync(this.open.fd);
    this.open = undefined;
  }

  /** Each commit changes the counter, and a rollback at least the time. */
  private stamp(): string | null {
    const stats = statSync(this.at(DATABASE), { bigint: true, throwIfNoEntry: false });
    if (!stats) return null;
    if (!stats.isFile()) throw new Error(`${DATABASE} is not a regular file`);
    if (this.open?.inode !== stats.ino) this.close();
    this.open ??= { fd: openSync(this.at(DATABASE), constants.O_NONBLOCK), inode: stats.ino };
    const counter = Buffer.alloc(4);
    readSync(this.open.fd, counter, 0, counter.length, CHANGE_COUNTER_AT);
    return [stats.ino, stats.size, stats.ctimeNs, counter.readUInt32BE()].join();
  }

  private connect(stamp: string): Database {
    if (this.connection?.stamp === stamp) return this.connection.database;
    this.disconnect();
    // Under this name SQLite finds no journal, and so leaves a writer's alone.
    const database = new sqlite.Database(`/proc/self/fd/${this.open?.fd}`, { readOnly: true });
    this.connection = { database, stamp };
    return database;
  }

  private disconnect(): void {
    this.connection?.database.close();
    this.connection = undefined;
  }

  /** Rolls back the journal if its writer is dead, and otherwise waits a moment. */
  private async recover(): Promise<void> {
    await withLock(this.at(FILING_LOCK), 1, () => {
      new Table(this.at(DATABASE)).close();
      // SQLite leaves one that was begun but never needed.
      rmSync(this.at(JOURNAL), { force: true });
      return Promise.resolve();
    }).catch((error: unknown) => {
      // A sandbox may let this process only read, and the writer is most likely alive.
      if (codeOf(error) !== 'EROFS') throw error;
      return sleep(RETRY_MS);
    });
  }
}
