// Real databases that hold a detected row, in a watch that quarantines: no committed row is lost.
import * as fs from 'node:fs';
import { beforeAll, expect, test } from 'vitest';
import { marker } from '../../../src/demo/samples.js';
import type { Finding } from '../../../src/doctor/finding.js';
import type { Daemon } from '../../support/daemon.js';
import { createPostgres, createRedis, privateDirectory, sqlite } from '../../support/databases.js';
import { suiteSandbox, testSandbox } from '../../support/fixtures.js';
import { tryOpen } from '../../support/opener.js';
import { idleClamd, protect } from '../../support/protect.js';
import { pasted, tree } from './support.js';

const clamd = idleClamd(suiteSandbox());
beforeAll(() => {
  // ClamAV's built-in table of file types has it skip SQLite's. Any other table replaces that one.
  fs.mkdirSync(clamd.databaseDirectory, { recursive: true });
  fs.writeFileSync(
    `${clamd.databaseDirectory}/types.ftm`,
    '0:0:4d5a:MZ:CL_TYPE_ANY:CL_TYPE_MSEXE\n',
  );
  return clamd.start();
});

const on_detect = 'quarantine';
const MARKER = marker().toString();
const TABLE = ['CREATE TABLE mail (body text)', "INSERT INTO mail VALUES ('before')"];
const INSERT = `INSERT INTO mail VALUES ('${MARKER}'), ('after')`;
const SELECT = 'SELECT body FROM mail';
const ROWS = `before\n${MARKER}\nafter`;

/** Call while no daemon runs. */
function infectedIn(directory: string): string[] {
  return tree(directory)
    .map((name) => `${directory}/${name}`)
    .filter((path) => fs.lstatSync(path).isFile() && fs.readFileSync(path).includes(MARKER));
}

async function expectLeft(daemon: Daemon, kind: string, paths: string[]): Promise<void> {
  for (const path of paths) {
    expect(await tryOpen(path), path).toBe('EPERM');
    const line = await daemon.waitForLog({ event: 'quarantined', path });
    expect(line).toMatchObject({ removed: false, note: expect.stringContaining(kind) });
  }
}

/** Pastes what `doctor` prints, and gives it. */
async function followDoctor(daemon: Daemon): Promise<string[]> {
  const paths = pasted((await daemon.json<{ findings: Finding[] }>('doctor')).findings);
  await daemon.reload({ ...daemon.policy, exclude: { paths } });
  return paths.sort();
}

test('PostgreSQL recovers every row after a checkpoint met the marker in its WAL', async () => {
  const box = testSandbox();
  const postgres = await createPostgres(box, 'data');
  const crash = await postgres.start();
  await postgres.sql(...TABLE);
  const segment = await postgres.sql('SELECT pg_walfile_name(pg_current_wal_lsn())');
  const daemon = await protect(box, clamd, { on_detect });
  await postgres.sql(INSERT);
  // The checkpointer is denied the segment, unless it has it open already.
  await postgres.sql('CHECKPOINT').catch(() => undefined);
  await crash();
  const path = box.path('data/pg_wal', segment);
  await tryOpen(path);
  await daemon.waitForLog({ event: 'quarantined', path });
  expect(daemon.lines({ event: 'quarantined', removed: true })).toEqual([]);

  expect(await followDoctor(daemon)).toEqual([box.path('data')]);
  await postgres.start();
  expect(await postgres.sql(SELECT)).toBe(ROWS);
});

test('a stopped PostgreSQL keeps its tables, its tablespace and its separate WAL', async () => {
  const box = testSandbox();
  const [wal, space] = [privateDirectory(box, 'wal'), privateDirectory(box, 'space')];
  const postgres = await createPostgres(box, 'data', `--waldir=${wal}`);
  const crash = await postgres.start();
  await postgres.sql(...TABLE, INSERT, `CREATE TABLESPACE far LOCATION '${space}'`);
  await postgres.sql(`CREATE TABLE copy TABLESPACE far AS ${SELECT}`, 'CHECKPOINT');
  await crash();
  const files = [box.path('data/base'), wal, space].map(infectedIn);
  for (const each of files) expect(each).not.toEqual([]);
  const daemon = await protect(box, clamd, { on_detect });
  await expectLeft(daemon, 'PostgreSQL', files.flat());

  expect(await followDoctor(daemon)).toEqual([box.path('data'), `${space}/${tree(space)[0]}`, wal]);
  await postgres.start();
  expect(await postgres.sql(SELECT, 'SELECT body FROM copy')).toBe(`${ROWS}\n${ROWS}`);
});

test.each([
  ['snapshot', 'no', 1],
  ['snapshot and append-only files', 'yes', 3],
])('Redis keeps its %s', async (_, appendOnly, count) => {
  const box = testSandbox();
  const redis = createRedis(box, 'redis', '--appendonly', appendOnly, '--appendfsync', 'always');
  const crash = await redis.start();
  await redis.ask('MSET', 'first', 'before', 'second', MARKER);
  if (appendOnly === 'yes') {
    await redis.ask('BGREWRITEAOF');
    const persistence = () => redis.ask('INFO', 'persistence');
    await expect.poll(persistence, { timeout: 20_000 }).toContain('aof_rewrite_in_progress:0');
  }
  await redis.ask('MSET', 'second', MARKER, 'third', 'after');
  await redis.ask('SAVE');
  await crash();
  const files = infectedIn(box.path('redis'));
  expect(files).toHaveLength(count);
  const daemon = await protect(box, clamd, { on_detect });
  await expectLeft(daemon, 'Redis', files);

  await followDoctor(daemon);
  await redis.start();
  expect(await redis.ask('MGET', 'first', 'second', 'third')).toBe(ROWS);
});

/** The shell's parent is sqlite3. */
const KILL = '.system kill -KILL $PPID';
const SPILL = 'INSERT INTO mail SELECT zeroblob(500000)';

test.each([
  ['no journal', '', [INSERT]],
  ['rows that are only in its WAL', '-wal', ['PRAGMA journal_mode=WAL', INSERT, KILL]],
  [
    'a hot journal',
    '-journal',
    [INSERT, 'PRAGMA cache_size=1', 'BEGIN', 'DELETE FROM mail', SPILL, KILL],
  ],
])('SQLite keeps a database with %s', async (_, suffix, statements) => {
  const box = testSandbox();
  const file = `${privateDirectory(box, 'app')}/mail.db`;
  await sqlite(box, file, ...TABLE, ...statements).catch(() => undefined);
  const files = infectedIn(box.path('app'));
  expect(files).toContain(file + suffix);
  const daemon = await protect(box, clamd, { on_detect });
  await expectLeft(daemon, 'SQLite', files);

  await followDoctor(daemon);
  expect(await sqlite(box, file, SELECT)).toBe(ROWS);
});
