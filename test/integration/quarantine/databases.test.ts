// Which files count as a database's, by their layout, and how far the doctor's search goes.
import * as fs from 'node:fs';
import { describe, expect, test } from 'vitest';
import { databaseFindings } from '../../../src/doctor/databases.js';
import { loadPolicy } from '../../../src/policy/load.js';
import { Quarantine } from '../../../src/quarantine/store.js';
import { idlePolicy } from '../../support/commands.js';
import { fangate, type TestPolicy } from '../../support/daemon.js';
import { createPostgres } from '../../support/databases.js';
import { testSandbox } from '../../support/fixtures.js';
import { mountFuse } from '../../support/fuse.js';
import { OTHER_USER, USER } from '../../support/opener.js';
import { run } from '../../support/project.js';
import { suiteClamd } from '../../support/protect.js';
import type { Sandbox } from '../../support/sandbox.js';
import { holdForWriting, pasted, setUp } from './support.js';

const clamd = suiteClamd();
const SQLITE = 'SQLite format 3\0';
const SEGMENT = '0'.repeat(23) + '1';
const POSTGRES = ['PG_VERSION', 'global/'];
const MYSQL = ['ibdata1', 'mysql.ibd', 'mysql/'];
const MONGO = ['WiredTiger', '_mdb_catalog.wt'];

/** A name that ends in a slash is a directory. */
function lay(box: Sandbox, directory: string, names: string[], uid = USER): void {
  for (const name of names) {
    if (name.endsWith('/')) fs.chownSync(box.mkdir(`${directory}/${name}`), uid, uid);
    else box.write(`${directory}/${name}`, 'x', { uid });
  }
}

describe('the quarantine', () => {
  test.each([
    ['PostgreSQL', POSTGRES, 'base/pgsql_tmp/set/file', 'bad'],
    ['PostgreSQL', ['PG_17_202406281/'], 'PG_17_202406281/5/16384', 'bad'],
    ['PostgreSQL', ['archive_status/'], SEGMENT, 'bad'],
    ['MySQL', MYSQL, 'shop/orders.MYD', 'bad'],
    ['MariaDB', ['aria_log_control', 'mysql/'], 'aria_log.00000001', 'bad'],
    ['MySQL', [], 'orders.ibd', 'x'.repeat(16384)],
    ['MySQL', [], 'binlog.000007', '\xfebin'],
    ['MongoDB', MONGO, 'shop/collection/7-123.wt', 'bad'],
    ['MongoDB', [], 'WiredTigerLog.0000000001', 'x'.repeat(128)],
    ['Redis', [], 'snapshot', 'REDIS0011'],
    ['Redis', [], 'appendonly.aof', '*2\r\n$6\r\nSELECT\r\n'],
    ['SQLite', [], 'History', SQLITE],
    ['SQLite', ['encrypted'], 'encrypted-wal', '\x37\x7f\x06\x82'],
  ])('leaves a file of %s beside %j: %s', async (kind, signs, name, content) => {
    const { box, scan, ids } = setUp();
    lay(box, 'db', signs);
    const file = box.write(`db/${name}`, Buffer.from(content, 'latin1'), { uid: USER });
    await holdForWriting(box, file, 'descriptor');
    const { take, postpone } = scan(file);
    const { id, removed, note } = await take();
    expect([removed, note]).toEqual([false, expect.stringContaining(kind)]);
    expect([fs.existsSync(file), await ids()]).toEqual([true, [id]]);
    expect(postpone).not.toHaveBeenCalled();
  });

  test.each([
    [
      "another user's signs",
      [...POSTGRES, ...MYSQL, ...MONGO, 'archive_status/'],
      SEGMENT,
      OTHER_USER,
    ],
    ['one sign of each kind', ['PG_VERSION', 'ibdata1', 'WiredTiger'], 'file', USER],
    ['signs that are too far above', [...MYSQL, ...MONGO], 'a/b/c/file', USER],
    ['a WAL directory', ['archive_status/'], 'file', USER],
    ['an empty journal', ['file.db-journal'], 'file.db', USER],
    ['nothing, named like a snapshot', [], 'dump.rdb', USER],
  ])('takes a file beside %s', async (_, signs, name, uid) => {
    const { box, scan } = setUp();
    lay(box, 'tmp', signs, uid);
    const { take } = scan(box.write(`tmp/${name}`, 'bad', { uid: USER }));
    expect(await take()).toMatchObject({ removed: true });
  });

  test('follows no link, waits for no FIFO and moves no access time', async () => {
    const { box, scan } = setUp();
    const real = box.write('real', SQLITE);
    fs.utimesSync(real, 1, 1);
    fs.symlinkSync(real, box.path('link'));
    run('mkfifo', box.path('fifo'), box.path('file-wal'));
    for (const name of ['link-wal', 'fifo-wal', 'file', 'real-wal']) {
      const { removed } = await scan(box.write(name, 'bad')).take();
      expect(removed, name).toBe(name !== 'real-wal');
    }
    expect(fs.statSync(real).atimeMs).toBe(1000);
  });

  test('keeps one copy of a snapshot that is saved again and again', async () => {
    const { box, directory, scan, ids } = setUp();
    for (const round of [1, 2, 3]) {
      fs.renameSync(box.write('temp', `REDIS0011 ${round}`), box.path('dump.rdb'));
      await scan(box.path('dump.rdb')).take(new Quarantine(directory));
    }
    expect(await ids()).toHaveLength(1);
  });

  test('keeps one copy of two dumps that are taken at once', async () => {
    const { box, scan, ids } = setUp();
    const dump = box.write('dump.rdb', 'REDIS0011');
    const taken = await Promise.all([scan(dump).take(), scan(dump).take()]);
    expect([taken[1].id]).toEqual(await ids());
    expect(taken[0].id).toBe(taken[1].id);
  });
});

describe('doctor', () => {
  const LIMITS = { ms: 50_000, names: 100_000, databases: 100 };

  async function findings(box: Sandbox, policy?: Partial<TestPolicy>, limits = {}) {
    return databaseFindings(await loadPolicy(idlePolicy(box, clamd, policy)), {
      ...LIMITS,
      ...limits,
    });
  }

  test('names each database once, unless it is excluded or only monitored', async () => {
    const box = testSandbox();
    lay(box, 'pg', [...POSTGRES, 'pg_wal/archive_status/', `pg_wal/${SEGMENT}`]);
    for (const name of ['mysql', 'excluded', 'monitored']) lay(box, name, MYSQL);
    lay(box, 'a/b/mongo', MONGO);
    lay(box, 'plain', ['Thumbs.db', 'PG_VERSION']);
    const app = box.write('app.db', SQLITE);
    const found = await findings(box, {
      watch: [{ path: box.root }, { path: box.path('monitored'), mode: 'monitor' }],
      exclude: { paths: ['**/excluded/*', '**/*-shm'] },
    });
    expect(found.map(({ result }) => result)).toEqual(Array(4).fill('warning'));
    const directories = ['mysql', 'pg', 'a/b/mongo'].map((name) => box.path(name));
    expect(pasted(found)).toEqual([app, `${app}-journal`, `${app}-wal`, ...directories]);
    expect(found[1]!.message).toMatch(/MySQL.*Other users can write/);
  });

  test('names none that its server can always open, and takes no empty file for one', async () => {
    const box = testSandbox();
    lay(box, 'programs/db', MYSQL);
    lay(box, 'trusted', MYSQL, OTHER_USER);
    box.write('home/empty.ibd', '', { uid: USER });
    const found = await findings(box, {
      watch: [{ path: box.root }, { path: box.path('programs'), events: ['exec'] }],
      exclude: { users: [OTHER_USER] },
    });
    expect(found).toMatchObject([{ result: 'ok' }]);
  });

  test('prints lines that end the warnings when pasted, whatever the names', async () => {
    const box = testSandbox();
    const names = ['a: #"b\\', 'line\n- \x1b[2J', '**', 'space ', '\xff\x80\xe2\x82', '\xc3\xa9'];
    for (const name of names) {
      lay(box, 'draft', MONGO);
      fs.renameSync(box.path('draft'), Buffer.from(box.path(name), 'latin1'));
    }
    const policy = idlePolicy(box, clamd);
    const { stdout } = await fangate('doctor', '--config', policy);
    const lines = stdout.match(/^ {4}- .*\n/gm)!;
    expect([lines.length, stdout.includes('\x1b')]).toEqual([names.length, false]);
    expect(stdout.match(/may exclude other names too/g)).toHaveLength(3);
    fs.appendFileSync(policy, `exclude:\n  paths:\n${lines.join('')}`);
    expect((await fangate('doctor', '--config', policy)).stdout).toMatch(/^ok +databases /m);
    lay(box, 'other', MONGO);
    expect(pasted(await databaseFindings(await loadPolicy(policy), LIMITS))).toEqual([
      box.path('other'),
    ]);
  });

  test.each([{ ms: 0 }, { names: 3 }, { databases: 1 }])(
    'says when it stops at %j',
    async (limit) => {
      const box = testSandbox();
      for (let index = 0; index < 50; index++) lay(box, `db${index}`, MONGO);
      expect((await findings(box, {}, limit)).at(-1)!.message).toContain('cut short');
    },
  );

  test('finds a running server that the walk does not reach', async () => {
    const box = testSandbox();
    for (let index = 0; index < 1000; index++) box.write(`file${index}`, '');
    await (await createPostgres(box, 'deep/data')).start();
    const found = await findings(box, {}, { names: 900 });
    expect(pasted(found)).toEqual([box.path('deep/data')]);
    expect(found.at(-1)!.message).toContain('cut short');
  });

  test('does not wait for a dead file server, and says what it left out', async () => {
    const box = testSandbox();
    lay(box, 'mongo', MONGO);
    const policy = idlePolicy(box, clamd);
    await mountFuse(box, 'share', box.scratch()).freeze();
    const { stdout } = await fangate('doctor', '--config', policy);
    expect(stdout).toMatch(/^warning +databases .*mongo holds a MongoDB/m);
    expect(stdout).toMatch(/^warning +databases .*not searched.*share/m);
  });
});
