// What a daemon keeps in its history, across its stops, its crashes and the faults of its disk.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { eicar } from '../../src/demo/samples.js';
import { ControlClient } from '../../src/control/client.js';
import { recordChanges } from '../../src/cli/audit.js';
import { ecsOf } from '../../src/history/ecs.js';
import { KEPT_EVENTS } from '../../src/history/entry.js';
import type { QuarantineChange } from '../../src/model/audit.js';
import { printable } from '../../src/model/printable.js';
import { sha256, protectKnowing, update } from '../support/content.js';
import { ecsFaults } from '../support/ecs.js';
import { execute, FANGATE, launch } from '../support/commands.js';
import { Daemon } from '../support/daemon.js';
import { testSandbox } from '../support/fixtures.js';
import { detection, parseLines, TestHistory } from '../support/history.js';
import { tryOpen } from '../support/opener.js';
import { run, until } from '../support/project.js';
import {
  clean,
  infected,
  numbered,
  PATIENTLY,
  protect,
  startClamd,
  suiteClamd,
} from '../support/protect.js';
import type { Sandbox } from '../support/sandbox.js';

const clamd = suiteClamd();

const historyOf = (daemon: Daemon) => new TestHistory(daemon.stateDirectory);
const eventsIn = async (history: TestHistory) => (await history.read()).map(({ event }) => event);
const ask = (daemon: Daemon) => new ControlClient(daemon.controlSocket);
const troubleOf = async (daemon: Daemon) =>
  (await daemon.status()).problems.filter((problem) => /history/.test(problem)).join();

function change(index: number, cause: QuarantineChange['cause'] = 'delete'): QuarantineChange {
  const path = printable(Buffer.from(`/srv/${'x'.repeat(200)}/${index}`));
  return { cause, quarantine_id: `q${index}`, path, signature: 'Test', sha256: null, size: 1 };
}

/** A policy and a state directory on which no daemon has run yet. */
function prepare(box: Sandbox, policy = {}) {
  const idle = Daemon.prepare(box, { watch: [{ path: box.root }], ...policy });
  return { idle, history: historyOf(idle) };
}

test('the history has the lines of the log, whatever the level, and shows an unclean end', async () => {
  const box = testSandbox();
  const file = box.write('sample', eicar());
  const quiet = { log: { level: 'error' }, cache: { stored: 0 }, on_detect: 'quarantine' };
  const first = await protect(box, clamd, quiet);
  const history = historyOf(first);
  expect(await tryOpen(file)).toBe('EPERM');
  await expect.poll(() => eventsIn(history), PATIENTLY).toContain('quarantined');
  await ask(first).ask({ command: 'pause', ms: 60_000 });
  await ask(first).ask({ command: 'reload' });
  await first.stop();
  const second = await first.again();
  fs.appendFileSync(first.policyFile, 'watch: [\n');
  await ask(second).ask({ command: 'reload' });
  await expect.poll(() => eventsIn(history), PATIENTLY).toContain('reload_failed');
  await second.stop('SIGKILL');

  // With no daemon, and a policy that is not even YAML.
  const entries = parseLines((await first.cli('history', '--json')).stdout);
  expect(entries.map(({ event }) => event)).toEqual([
    ...['started', 'detection', 'quarantined', 'paused', 'reloaded', 'resumed', 'stopped'],
    ...['started', 'reload_failed'],
  ]);
  for (const line of [...first.log, ...second.log].filter(({ event }) => event !== 'scanner_down'))
    expect(entries).toContainEqual({ ...line, id: expect.any(String) });

  first.writePolicy(first.policy);
  await (await second.again()).stop();
  const all = await history.read();
  expect(all.slice(0, entries.length)).toEqual(entries);
  expect(new Set(all.map(({ id }) => id)).size).toBe(all.length);
  const starts = all.filter(({ event }) => event === 'started');
  expect(starts.map((entry) => entry['after_unclean_end'])).toEqual([undefined, undefined, true]);
  const { stdout } = await first.cli('history');
  expect(stdout.match(/ended uncleanly/g)).toHaveLength(1);
  expect(stdout).toContain(`as ${entries[2]!['quarantine_id']}`);
  for (const name of ['.', 'recent.jsonl'])
    expect(fs.statSync(join(history.path, name)).mode & 0o077).toBe(0);
});

test('every kind of entry is a document of the Elastic Common Schema, and a file can be followed', async () => {
  const box = testSandbox();
  const own = await startClamd(box);
  const content = infected();
  const [restored, deleted] = [box.write('a\n', content), box.write('b', infected())];
  const big = box.write('big', Buffer.alloc(4096, 1));
  const policy = { on_detect: 'quarantine', scanner: { max_file_size: '2KiB' } };
  const daemon = await protectKnowing(box, own, policy);
  const reload = (changes: object) => {
    daemon.writePolicy({ ...daemon.policy, ...changes });
    return ask(daemon).ask({ command: 'reload' });
  };
  const quarantine = async (file: string, event = 'quarantined') => {
    const since = daemon.log.length;
    expect(await tryOpen(file)).toBe('EPERM');
    return String((await daemon.waitForLog({ event }, { since }))['quarantine_id']);
  };
  const ids = [await quarantine(restored), await quarantine(deleted)];
  await reload({ allow: { sha256: [sha256(content)] }, cache: { stored: 5 } });
  expect((await daemon.cli('quarantine', 'restore', ids[0]!)).code).toBe(0);
  expect((await daemon.cli('quarantine', 'delete', ids[1]!)).code).toBe(0);
  await tryOpen(big);
  await daemon.cli('sweep');
  await ask(daemon).ask({ command: 'pause', ms: 60_000 });
  await ask(daemon).ask({ command: 'resume' });
  await update(own, clean(), daemon);
  fs.chmodSync(daemon.quarantineDirectory, 0o777);
  await quarantine(box.write('stuck', infected()), 'quarantine_failed');
  await reload({ mode: 'neither' });
  await daemon.stop();

  type Document = { event: { action: string; id: string } };
  const documents = parseLines<Document>((await daemon.cli('history', '--format', 'ecs')).stdout);
  expect([...ecsFaults(documents)]).toEqual([]);
  // The test of a full disk has the last kind.
  expect(new Set([...documents.map(({ event }) => event.action), 'dropped'])).toEqual(
    new Set(KEPT_EVENTS),
  );
  const entries = await historyOf(daemon).read();
  expect(documents.map(({ event }) => event.id)).toEqual(entries.map(({ id }) => id));
  const first = entries.findIndex(({ event }) => event === 'detection');
  expect(documents[first]).toMatchObject({
    '@timestamp': new Date(entries[first]!.time).toISOString(),
    event: { kind: 'alert', type: ['info', 'access', 'denied'] },
    file: { path: box.path('a\\x0a'), name: 'a\\x0a', hash: { sha256: sha256(content) } },
    rule: { name: entries[first]!['signature'] },
    process: { pid: entries[first]!['pid'] },
    user: { id: String(entries[first]!['uid']) },
    fangate: { outcome: 'denied' },
  });
  expect(documents.find(({ event }) => event.action === 'paused')).toMatchObject({
    process: { pid: process.pid },
    user: { id: '0', name: 'root' },
  });

  const lines = (await daemon.cli('history', '--path', restored)).stdout.split('\n').slice(0, 3);
  expect(lines.map((line) => line.split(/ +/)[2])).toEqual(['denied', 'quarantined', 'restored']);
  for (const line of lines) expect(line).toContain(`sha256 ${sha256(content)}`);
  for (const line of lines.slice(1)) expect(line).toContain(ids[0]);
});

test('the limits follow a reload, and a flood does not push the audit entries out', async () => {
  const box = testSandbox();
  const { idle, history } = prepare(box, { history: { max_entries: 20 } });
  const old = detection('/old', { uid: 7, time: Date.now() - 7_200_000 });
  const flood = numbered(100, (index) => detection(`/flood/${index}`, { uid: 9 }));
  await history.append([old, detection('/paused', { event: 'paused' }), ...flood]);
  const daemon = await idle.again();
  const paths = async () => (await history.read()).map(({ path, event }) => path ?? event);
  await expect.poll(async () => (await eventsIn(history)).at(-1), PATIENTLY).toBe('started');
  await expect.poll(paths, PATIENTLY).toHaveLength(20);
  expect(await paths()).toEqual([
    '/old',
    '/paused',
    ...flood.slice(-17).map((e) => e['path']),
    'started',
  ]);

  const reload = async (limits: object) => {
    daemon.writePolicy({ ...daemon.policy, history: limits });
    expect(await ask(daemon).ask({ command: 'reload' })).toMatchObject({ ok: true });
  };
  await reload({ max_age: '1h' });
  await expect.poll(paths, PATIENTLY).not.toContain('/old');
  expect(await paths()).toHaveLength(20);
  await reload({ max_entries: 0 });
  await expect.poll(paths, PATIENTLY).toEqual([]);
  await daemon.stop();
  expect(await paths()).toEqual([]);
});

test('a follower misses and repeats nothing, though it is stopped while the daemon files and restarts', async () => {
  const box = testSandbox();
  const { idle, history } = prepare(box);
  const follow = ['history', '--follow', '--json', '--config', idle.policyFile];
  const { child, output, ended } = launch(box, [...FANGATE, ...follow]);
  const first = await idle.again();
  await until('the first entry', () => output.stdout);
  const pid = Number(run('pgrep', '-P', String(child.pid)));
  const record = (from: number) =>
    recordChanges(
      { config: idle.policyFile },
      numbered(600, (index) => change(from + index)),
    );
  const unfiled = () => fs.statSync(join(history.path, 'recent.jsonl')).size;

  process.kill(pid, 'SIGSTOP');
  try {
    for (const from of [0, 600]) {
      await record(from);
      await expect.poll(unfiled, PATIENTLY).toBeLessThan(256 * 1024);
    }
    await first.stop();
  } finally {
    process.kill(pid, 'SIGCONT');
  }
  const second = await first.again();
  await record(1200);
  await second.stop();
  const all = await history.read();
  expect(all.flatMap((entry) => entry['quarantine_id'] ?? [])).toEqual(
    numbered(1800, (n) => `q${n}`),
  );
  expect(first.lines({ event: 'quarantine_removed' })).toHaveLength(1200);
  await expect.poll(() => parseLines(output.stdout).length, PATIENTLY).toBe(all.length);
  expect(parseLines(output.stdout)).toEqual(all);
  child.kill();
  expect((await ended).code).toBe(0);
});

test('on a full disk the daemon says so, and afterwards counts what it lost', async () => {
  const box = testSandbox();
  const disk = box.mountWith('state', (point) =>
    run('mount', '-t', 'tmpfs', '-o', 'size=40m,mode=700', 'state', point),
  );
  const watch = [{ path: box.mkdir('watched') }];
  const daemon = await Daemon.start(box, {
    watch,
    state: { directory: disk },
    cache: { stored: 0 },
  });
  const history = new TestHistory(disk);
  await expect.poll(() => eventsIn(history), PATIENTLY).toEqual(['started']);
  expect(() => fs.writeFileSync(join(disk, 'filler'), Buffer.alloc(41 * 2 ** 20))).toThrow(
    'ENOSPC',
  );
  const changes = numbered(150, (index) => ({ ...change(index), signature: 'x'.repeat(20_000) }));
  await recordChanges({ config: daemon.policyFile }, changes);
  expect(await troubleOf(daemon)).toMatch(/no space left.* \d+ entries are lost/);

  fs.rmSync(join(disk, 'filler'));
  await ask(daemon).ask({ command: 'reload' });
  await expect.poll(() => eventsIn(history), PATIENTLY).toContain('dropped');
  await expect.poll(() => troubleOf(daemon), PATIENTLY).toBe('');
  const entries = await history.read();
  const kept = entries.flatMap((entry) => entry['quarantine_id'] ?? []);
  expect(kept).toEqual(numbered(kept.length, (index) => `q${index}`));
  const reloads = entries.filter(({ event }) => event === 'reloaded').length;
  const lost = entries.find(({ event }) => event === 'dropped')!['count'] as number;
  expect(kept.length).toBeGreaterThan(50);
  expect(kept.length + reloads + lost).toBe(changes.length + 1);
  expect([...ecsFaults(entries.map((entry) => ecsOf(entry, 'host')))]).toEqual([]);
});

test('a frozen disk holds up neither an opener nor the entries that follow the thaw', async () => {
  const box = testSandbox();
  const disk = box.mount('ext4', 'state');
  const [watched, file] = [box.mkdir('watched'), box.write('watched/sample', eicar())];
  const state = { directory: disk };
  const daemon = await protect(box, clamd, {
    watch: [{ path: watched }],
    state,
    cache: { stored: 0 },
  });
  const history = new TestHistory(disk);
  await expect.poll(() => eventsIn(history), PATIENTLY).toEqual(['started']);
  const thaw = 'timeout 50 head -c1; fsfreeze --unfreeze "$0"';
  const thawer = spawn('sh', ['-c', thaw, disk], { detached: true });
  const thawed = once(thawer, 'exit');
  run('fsfreeze', '--freeze', disk);
  try {
    expect(await tryOpen(file)).toBe('EPERM');
    await expect.poll(() => troubleOf(daemon), PATIENTLY).toContain('does not answer');
    expect(await tryOpen(file)).toBe('EPERM');
  } finally {
    thawer.stdin.end();
    await thawed;
  }
  await expect
    .poll(() => eventsIn(history), PATIENTLY)
    .toEqual(['started', 'detection', 'detection']);
  await expect.poll(() => troubleOf(daemon), PATIENTLY).toBe('');
});

test('a damaged database is set aside whole, and the daemon says so until a reload', async () => {
  const box = testSandbox();
  const { idle, history } = prepare(box);
  await history.append([detection('/filed')]);
  await history.file();
  const database = join(history.path, 'history.db');
  const damaged = fs.readFileSync(database).fill(0xff, 4096);
  fs.writeFileSync(database, damaged);
  await history.append(numbered(2000, (index) => detection(`/recent/${index}`)));
  const before = await execute(box, [...FANGATE, 'history', '--config', idle.policyFile]);
  expect(before).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('history.db cannot be read'),
  });
  expect(before.stdout.match(/\n/g)).toHaveLength(2000);

  const daemon = await idle.again();
  const aside = await until(
    'the trouble',
    async () => /damaged-\S+\.db/.exec(await troubleOf(daemon))?.[0],
  );
  expect(fs.readFileSync(join(history.path, aside)).equals(damaged)).toBe(true);
  await expect.poll(() => history.read(), PATIENTLY).toHaveLength(2001);
  await ask(daemon).ask({ command: 'reload' });
  await expect.poll(() => troubleOf(daemon), PATIENTLY).toBe('');
});

test('with no daemon, changes to the quarantine go to the history directly', async () => {
  const { idle, history } = prepare(testSandbox());
  await recordChanges({ config: idle.policyFile }, [change(1, 'restore'), change(2)]);
  expect(await history.read()).toMatchObject([
    { event: 'quarantine_restored', quarantine_id: 'q1', by_pid: process.pid, by_uid: 0 },
    { event: 'quarantine_removed', quarantine_id: 'q2' },
  ]);

  fs.chmodSync(history.path, 0o777);
  const stderr = vi.spyOn(process.stderr, 'write').mockReturnValue(true);
  onTestFinished(() => stderr.mockRestore());
  await recordChanges({ config: idle.policyFile }, [change(3)]);
  expect(String(stderr.mock.calls)).toMatch(/1 change .* went unrecorded.* users other than root/);
});
