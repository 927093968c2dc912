// The history's files and the command that reads them, with no daemon.
import { spawnSync } from 'node:child_process';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { Appender } from '../../src/history/appender.js';
import type { Entry } from '../../src/history/entry.js';
import { EVERYTHING, type Filter } from '../../src/history/filter.js';
import { Reader } from '../../src/history/reader.js';
import { Snapshot } from '../../src/history/snapshot.js';
import { type Printable, printable } from '../../src/model/printable.js';
import { sqlite } from '../../src/sys/sqlite.js';
import { execute, FANGATE, fangateAsUser, inShell, launch } from '../support/commands.js';
import { fangate } from '../support/daemon.js';
import { testSandbox } from '../support/fixtures.js';
import { detection, parseLines, TestHistory } from '../support/history.js';
import { PROJECT } from '../support/project.js';
import { numbered } from '../support/protect.js';

function fresh() {
  const box = testSandbox();
  const history = new TestHistory(box.scratch('state'));
  const at = (name: string) => join(history.path, name);
  return { box, history, at };
}

const many = (count: number) => numbered(count, (index) => detection(`/srv/${index}`));
const idsOf = (entries: Entry[]) => entries.map(({ id }) => id).join();
const under = (...paths: string[]) => ({ paths: paths as Printable[] });

describe('a query', () => {
  test('takes a path as it is, and gives the same before and after filing', async () => {
    const { history } = fresh();
    const names = [
      '/a',
      '/a/b',
      '/a/b/c',
      '/ab',
      '/a.b',
      '/a0',
      '/A',
      '/%',
      '/_',
      '/*',
      "/'--",
      '/é/😀',
    ];
    const entries = names.map((name, index) => detection(name, { time: Date.now() + index }));
    const restore = { event: 'quarantine_restored', restored_to: '/elsewhere/x', time: 2 ** 41 };
    await history.append([...entries, detection('/was', restore)]);
    for (const step of [() => undefined, () => history.file()]) {
      await step();
      const found = async (filter: Partial<Filter>) =>
        (await history.read(filter)).map((entry) => entry['path']);
      expect(await found(under('/a'))).toEqual(['/a', '/a/b', '/a/b/c']);
      expect(await found(under('/a/b', '/a'))).toEqual(['/a', '/a/b', '/a/b/c']);
      for (const name of names.slice(2)) expect(await found(under(name))).toEqual([name]);
      expect(await found(under('/é'))).toEqual(['/é/😀']);
      expect(await found(under('/'))).toEqual([...names, '/was']);
      expect(await found(under('/elsewhere'))).toEqual(['/was']);
      const times = { since: entries[2]!.time, until: entries[4]!.time };
      expect(await found(times)).toEqual(names.slice(2, 5));
      expect(await found({ ...times, ...under('/a') })).toEqual(['/a/b/c']);
    }
  });

  test('with more matches than it lists gives them all, in order', async () => {
    const { history } = fresh();
    const entries = numbered(56_000, (index) =>
      detection(index % 20 ? `/srv/${index % 7}` : '/home/x', { time: 2 ** 41 + index, msg: '' }),
    );
    await history.append(entries);
    await history.file();
    const wanted = entries.slice(100, -100).filter(({ path }) => path !== '/home/x');
    const times = { since: entries.at(100)!.time, until: entries.at(-101)!.time };
    expect(idsOf(await history.read({ ...times, ...under('/srv') })) === idsOf(wanted)).toBe(true);
  });

  test('is run again if the database changed under it, and holds up no writer', async () => {
    const { history, at } = fresh();
    await history.append(many(10));
    await history.file();
    await history.append(many(5));
    const snapshot = new Snapshot(at);
    const counts: unknown[] = [];
    const count = await snapshot.read((database) => {
      database.exec('BEGIN');
      counts.push(database.get('SELECT count(*) AS n FROM entries')!['n']);
      const job = { path: history.path, limits: { maxAgeMs: 1e9, maxEntries: 100 } };
      const program = join(PROJECT, 'dist/history/filing-process.js');
      if (counts.length === 1)
        spawnSync(process.execPath, [program, JSON.stringify(job)], { timeout: 30_000 });
      return counts.at(-1);
    });
    snapshot.close();
    expect([count, counts]).toEqual([15, [10, 15]]);
  });
});

describe('the files', () => {
  test('lose and repeat nothing when a crash follows the filing', async () => {
    const { history, at } = fresh();
    const entries = many(30);
    await history.append(entries.slice(0, 20));
    const unfiled = fs.readFileSync(at('recent.jsonl'));
    await history.file();
    fs.writeFileSync(at('recent.jsonl'), unfiled);
    await history.append(entries.slice(20));
    expect(await history.read()).toEqual(entries);
    await history.file();
    expect(await history.read()).toEqual(entries);
  });

  test('are rolled back by a reader when a crash has cut a transaction short', async () => {
    const { history, at } = fresh();
    const entries = many(1000);
    await history.append(entries);
    await history.file();
    const whole = fs.readFileSync(at('history.db'));
    const script = `const { sqlite, withoutPackageLock } = await import(process.argv[1]);
      withoutPackageLock(() => new sqlite.Database(process.argv[2]).exec(
        'PRAGMA cache_size = 1; BEGIN; DELETE FROM entries WHERE position % 2'));
      process.kill(process.pid, 'SIGKILL');`;
    const words = ['--input-type=module', '-e', script, join(PROJECT, 'dist/sys/sqlite.js')];
    spawnSync(process.execPath, [...words, at('history.db')], { timeout: 30_000 });
    expect(fs.readFileSync(at('history.db')).equals(whole)).toBe(false);
    expect(await history.read()).toEqual(entries);
    expect(fs.readdirSync(history.path)).toEqual(['history.db', 'recent.jsonl']);
  });

  test('pass over a line that was cut short, and set a garbled one aside', async () => {
    const { history, at } = fresh();
    const entries = many(3);
    await history.append(entries.slice(0, 1));
    fs.appendFileSync(at('recent.jsonl'), JSON.stringify(detection('/cut')));
    await history.append(entries.slice(1));
    expect(await history.read()).toEqual(entries);
    fs.appendFileSync(at('recent.jsonl'), 'garbled\n');
    await expect(history.read()).rejects.toThrow('lines that are no entries');
    let aside = '';
    await history.file({}, (sentence) => (aside = sentence.split(' ').at(-1)!));
    expect(fs.readFileSync(at(aside), 'utf8')).toBe('garbled\n');
    expect(await history.read()).toEqual(entries);
  });

  test('go on after a recent file without a header, and so does a follower', async () => {
    const { history, at } = fresh();
    const entries = many(3);
    await history.append(entries.slice(0, 1));
    await history.file();
    const reader = new Reader(history.path, EVERYTHING, expect.unreachable);
    const followed: Entry[] = [];
    const follow = async () => {
      for await (const some of reader.news()) followed.push(...some);
    };
    await follow();
    fs.writeFileSync(at('recent.jsonl'), 'lost');
    let aside = '';
    const appender = new Appender(
      history.path,
      (sentence) => (aside = sentence.split(' ').at(-1)!),
    );
    for (const entry of entries.slice(1)) {
      appender.add(entry);
      await appender.write();
      await history.file();
    }
    await follow();
    await reader.close();
    expect(fs.readFileSync(at(aside), 'utf8')).toBe('lost');
    expect([followed, await history.read()]).toEqual([entries, entries]);
  });

  test('are left as they are if a newer fangate wrote them', async () => {
    const { history, at } = fresh();
    await history.append(many(3));
    await history.file();
    const database = new sqlite.Database(at('history.db'));
    database.exec('PRAGMA user_version = 2');
    database.close();
    const contents = () =>
      fs.readdirSync(history.path).map((name) => fs.readFileSync(at(name), 'hex'));
    let before = contents();
    await expect(history.file()).rejects.toThrow('newer fangate wrote history.db, in format 2');
    await expect(history.read()).rejects.toThrow('newer fangate');
    expect(contents()).toEqual(before);
    fs.writeFileSync(at('recent.jsonl'), '{"format":2}\n');
    before = contents();
    await expect(history.append(many(1))).rejects.toThrow('newer fangate wrote recent.jsonl');
    await expect(history.read()).rejects.toThrow('newer fangate');
    expect(contents()).toEqual(before);
  });

  test('are not written where another user could forge them', async () => {
    const { history } = fresh();
    fs.mkdirSync(history.path);
    fs.chmodSync(history.path, 0o777);
    await expect(history.append(many(1))).rejects.toThrow('users other than root');
  });
});

describe('the command', () => {
  test('finds a file that is gone by its exact bytes, through a link', async () => {
    const { box, history } = fresh();
    const directory = box.scratch('real');
    fs.symlinkSync(directory, join(box.aside, 'link'));
    const name = (byte: number) =>
      printable(Buffer.concat([Buffer.from(`${directory}/\n`), Buffer.of(byte)]));
    const entries = [detection(name(0xfe)), detection(name(0xff))];
    await history.append(entries);
    const command = [...FANGATE, 'history', '--json', '-c', history.policyFile()];
    const { stdout } = await execute(box, inShell(`"$@" --path link/$'\\n\\xff'`, ...command));
    expect(parseLines(stdout)).toEqual([entries[1]]);
  });

  test('ends a follow when its reader has gone, with nothing more to print', async () => {
    const { box, history } = fresh();
    await history.append(many(1));
    const command = [...FANGATE, 'history', '--follow', '-c', history.policyFile()];
    const piped = await execute(
      box,
      inShell('set -o pipefail; timeout 30 "$@" | head -1', ...command),
    );
    expect(piped).toMatchObject({ code: 0, stdout: expect.stringContaining('/srv/0'), stderr: '' });
    const { child, ended } = launch(box, command);
    child.stdout.once('data', () => child.stdout.destroy());
    expect((await ended).code).toBe(0);
  });

  test('finds the state directory in a drop-in that is not even YAML', async () => {
    const { box, history } = fresh();
    const entries = many(1);
    await history.append(entries);
    const home = box.scratch('policy');
    fs.mkdirSync(join(home, 'policy.d'));
    fs.writeFileSync(join(home, 'policy.yaml'), `state: { directory: ${home} }\n`);
    const text = `watch: [{\nstate:\n  # moved\n  directory: "${history.stateDirectory}"\n`;
    fs.writeFileSync(
      join(home, 'policy.d/state.yaml'),
      `${text}quarantine:\n  directory: ${home}\n`,
    );
    const { stdout } = await fangate('history', '--json', '-c', join(home, 'policy.yaml'));
    expect(parseLines(stdout)).toEqual(entries);
  });

  test('tells an ordinary user to use sudo', async () => {
    const { box, history } = fresh();
    await history.append(many(1));
    const result = await execute(box, [
      ...fangateAsUser(box),
      'history',
      '-c',
      history.policyFile(),
    ]);
    expect(result).toMatchObject({ code: 1, stdout: '' });
    expect(result.stderr).toMatch(/^fangate: Only root may read the history .* sudo\.\n$/);
  });

  test('names the option that is at fault', async () => {
    const { code, stderr } = await fangate('history', '--until', '2027-02-30');
    expect([code, stderr]).toEqual([1, 'fangate: --until: there is no day 2027-02-30.\n']);
  });
});
