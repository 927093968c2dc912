// The verdicts in SQLite. Age is counted in rows written, so that a store with no new verdicts has
// nothing to note about the use of its old ones.
import type * as Sqlite from 'node-sqlite3-wasm';
import type { KnownVerdict } from '../../../model/signatures.js';
import { DamagedError, pragma, sqlite } from '../../../sys/sqlite.js';
import type { Batch } from './protocol.js';
import { decode, encode, fits, keyOf, KEYS, KEYS_IN_SLICE } from './row.js';

/** "fgvs" */
const APPLICATION_ID = 0x66677673;
const VERSION = 1;

const TABLES = `
CREATE TABLE verdicts (key INTEGER PRIMARY KEY, key_check INTEGER, used INTEGER, record BLOB);
CREATE TABLE totals (entries INTEGER, clock INTEGER, sum INTEGER);`;

// Each new row is on a page of its own choosing, and the whole page goes to the log.
const SCHEMA = `
  PRAGMA page_size = 1024;
  PRAGMA auto_vacuum = INCREMENTAL;
  PRAGMA journal_mode = WAL;
  BEGIN;
  PRAGMA application_id = ${APPLICATION_ID};
  PRAGMA user_version = ${VERSION};
  ${TABLES}
  INSERT INTO totals VALUES (0, 0, 0);
  COMMIT`;

/** The remainder by a prime changes with any one byte of the key. */
const KEY_CHECK = '% 32749';

/** The most rows or pages that one step deals with, since look-ups wait meanwhile. */
const STEP = 64;
const MOST_TOUCHED = 4096;
/** Free pages that are kept for the next rows. */
const SPARE_PAGES = 64;

export class Table {
  entries: number;
  private clock: number;
  private readonly database: Sqlite.Database;
  private readonly statements = new Map<string, Sqlite.Statement>();
  /** Keys that were asked for, and whose rows are to be made young again. */
  private readonly touched = new Set<number>();
  /** Where the search for old rows goes on. */
  private hand = Math.floor(Math.random() * KEYS);

  /** After a failure the files stay open, since closing would write to them. End the thread. */
  constructor(
    path: string,
    public capacity: number,
  ) {
    this.database = new sqlite.Database(path);
    // The package has no shared memory, without which a log needs the exclusive mode.
    this.database.exec('PRAGMA locking_mode = EXCLUSIVE');
    const [application, version] = [this.pragma('application_id'), this.pragma('user_version')];
    if (application === APPLICATION_ID && version > VERSION)
      throw new Error(`a newer fangate wrote it, in format ${version}, and it is left as it is`);
    this.database.exec(`
      PRAGMA synchronous = NORMAL;
      PRAGMA cache_size = -640;
      PRAGMA wal_autocheckpoint = 2000;
      PRAGMA cell_size_check = ON;
      PRAGMA journal_size_limit = ${5 * 2 ** 20}`);
    if (application === 0 && this.pragma('schema_version') === 0) this.database.exec(SCHEMA);
    else if (application !== APPLICATION_ID || version !== VERSION)
      throw new DamagedError('it is not a store of verdicts');
    // With one letter wrong it may still parse, and then allow two rows for a key.
    const tables = this.database.all('SELECT sql FROM sqlite_schema').map(({ sql }) => sql);
    if (tables.map((sql) => `\n${sql as string};`).join('') !== TABLES)
      throw new DamagedError('its tables are not as they were made');
    this.database.exec('PRAGMA journal_mode = WAL');

    // Counting a million rows would take too long at a start.
    const [totals] = this.prepared('SELECT entries, clock, sum FROM totals').all();
    this.entries = Number(totals?.['entries']);
    this.clock = Number(totals?.['clock']);
    if (this.entries + this.clock !== totals?.['sum']) throw new DamagedError('its totals differ');
  }

  get(sha256: string): KnownVerdict | null {
    const key = keyOf(sha256);
    const row = this.row(key);
    const verdict = decode(sha256, row?.['record']);
    const isAging = this.clock - Number(row?.['used']) > this.capacity / 4;
    if (verdict && isAging && this.touched.size < MOST_TOUCHED) this.touched.add(key);
    return verdict;
  }

  /** Whether a change to this hash would replace or remove a row. */
  has(sha256: string): boolean {
    return this.row(keyOf(sha256)) !== undefined;
  }

  /** All of it or none. */
  write({ slices, changes }: Pick<Batch, 'slices' | 'changes'>): void {
    this.transaction(() => {
      for (const slice of slices)
        this.remove(slice * KEYS_IN_SLICE, (slice + 1) * KEYS_IN_SLICE - 1);
      for (const [sha256, verdict] of changes) {
        if (verdict && fits(verdict)) this.put(keyOf(sha256), encode(sha256, verdict));
        else this.remove(keyOf(sha256));
      }
      this.renew();
      this.evict();
    });
  }

  /** Throws unless a page can be written. */
  probe(): void {
    this.transaction(() => this.clock++);
  }

  get isUntidy(): boolean {
    return this.touched.size > 0 || this.entries > this.capacity;
  }

  /** One step of noting use, evicting and giving space back. False if nothing was left to do. */
  tidy(): boolean {
    if (this.isUntidy) {
      this.write({ slices: [], changes: [] });
      return true;
    }
    if (this.pragma('freelist_count') <= SPARE_PAGES) return false;
    const pages = this.pragma('page_count');
    this.database.exec(`PRAGMA incremental_vacuum(${STEP})`);
    if (this.pragma('page_count') >= pages) throw new DamagedError('its free pages are lost');
    // The file shrinks only at a checkpoint.
    if (this.pragma('freelist_count') <= SPARE_PAGES)
      this.database.exec('PRAGMA wal_checkpoint(TRUNCATE)');
    return true;
  }

  close(): void {
    this.dropStatements();
    this.database.close();
  }

  private row(key: number): Sqlite.QueryResult | undefined {
    // The package's `get` would leave the statement running, which holds back checkpoints.
    return this.prepared('SELECT used, record FROM verdicts WHERE key = ?').all(key)[0];
  }

  private put(key: number, record: Buffer): void {
    const values = [key, ++this.clock, record];
    const update = this.prepared('UPDATE verdicts SET used = ?2, record = ?3 WHERE key = ?1');
    if (update.run(values).changes) return;
    this.confirmGap(key, key);
    this.prepared(`INSERT INTO verdicts VALUES (?1, ?1 ${KEY_CHECK}, ?2, ?3)`).run(values);
    this.entries++;
  }

  private remove(first: number, last = first): void {
    const remove = this.prepared('DELETE FROM verdicts WHERE key BETWEEN ? AND ?');
    this.entries -= remove.run([first, last]).changes;
    this.confirmGap(first, last);
  }

  /**
   * A garbled key can hide a row from the change that should replace it, and the row may come to
   * light later. SQLite does not notice, but the search that was misled ends beside that key.
   */
  private confirmGap(first: number, last: number): void {
    const isGarbled = `key ${KEY_CHECK} IS NOT key_check`;
    const neighbours = this.prepared(`SELECT
      (SELECT key >= ?1 OR ${isGarbled} FROM verdicts WHERE key < ?1 ORDER BY key DESC LIMIT 1) OR
      (SELECT key <= ?2 OR ${isGarbled} FROM verdicts WHERE key > ?2 ORDER BY key LIMIT 1) AS bad`);
    if (neighbours.all([first, last])[0]?.['bad']) throw new DamagedError('a key is garbled');
  }

  private renew(): void {
    let left = STEP;
    for (const key of this.touched) {
      if (left-- === 0) return;
      this.touched.delete(key);
      this.prepared('UPDATE verdicts SET used = ? WHERE key = ?').run([this.clock, key]);
    }
  }

  /** Keys are random, so neighbours are a fair sample, and they lie on few pages. */
  private evict(): void {
    const excess = this.entries - this.capacity;
    if (excess <= 0) return;
    const count = Math.min(excess, STEP);
    const wanted = Math.max(STEP, count * (excess > this.capacity ? 2 : 8));
    const next = this.prepared('SELECT key, used FROM verdicts WHERE key BETWEEN ? AND ? LIMIT ?');
    const rows = next.all([this.hand, KEYS, wanted]);
    rows.push(...next.all([0, this.hand - 1, wanted - rows.length]));
    this.hand = Number(rows.at(-1)?.['key']) + 1;
    rows.sort((a, b) => Number(a['used']) - Number(b['used']));
    const before = this.entries;
    for (const { key } of rows.slice(0, count)) this.remove(Number(key));
    if (this.entries !== before - count) throw new DamagedError('rows are missing');
  }

  private transaction(work: () => void): void {
    const { entries } = this;
    try {
      this.prepared('BEGIN').run();
      work();
      const totals = this.prepared('UPDATE totals SET entries = ?1, clock = ?2, sum = ?1 + ?2');
      totals.run([this.entries, this.clock]);
      this.prepared('COMMIT').run();
    } catch (error) {
      this.entries = entries;
      // The package cannot run a statement again once it has failed.
      this.dropStatements();
      if (this.database.inTransaction) this.database.exec('ROLLBACK');
      throw error;
    }
  }

  private pragma(name: string): number {
    return pragma(this.database, name);
  }

  private prepared(sql: string): Sqlite.Statement {
    let statement = this.statements.get(sql);
    if (!statement) this.statements.set(sql, (statement = this.database.prepare(sql)));
    return statement;
  }

  private dropStatements(): void {
    for (const statement of this.statements.values()) {
      try {
        statement.finalize();
      } catch {
        // It is finalized all the same, and only repeats its last failure.
      }
    }
    this.statements.clear();
  }
}
