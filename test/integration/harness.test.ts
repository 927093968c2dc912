// The guards that keep a test's daemon off the machine's own filesystems.
import { existsSync, readFileSync, symlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { Daemon, type DaemonOptions } from '../support/daemon.js';
import { testSandbox } from '../support/fixtures.js';
import { attempt, crowd, Opener, tally, tryOpen, USER } from '../support/opener.js';
import { run, until } from '../support/project.js';
import { FILESYSTEMS, Sandbox } from '../support/sandbox.js';

/** Stands in for the daemon, so that nothing is marked even if a guard is broken. */
function standIn(box: Sandbox, script = ''): DaemonOptions {
  const idle = `console.log('{"event":"started"}'); setInterval(() => {}, 1000);`;
  return { entry: box.write(`${box.scratch()}/stand-in.js`, script + idle) };
}

describe('a daemon is refused', () => {
  test('a watch outside the base tmpfs, however it is spelt', () => {
    const box = testSandbox();
    symlinkSync(tmpdir(), box.path('link'));
    symlinkSync(`${tmpdir()}/not-there-yet`, box.path('dangling'));
    const below = ['..', 'link', 'link/new', 'link/..', 'dangling', 'dangling/new', 'new/../..'];
    const paths = ['/', tmpdir(), 'relative', box.aside, `${box.root}x`];
    for (const path of [...paths, ...below.map((name) => `${box.root}/${name}`)]) {
      const policy = { watch: [{ path: box.root }, { path }] };
      expect(() => Daemon.spawn(box, policy, standIn(box)), path).toThrow(/^Refused/);
    }
    expect(box.daemons.size).toBe(0);
  });

  test('a watch with a filesystem below it that the sandbox did not make', () => {
    const [box, other] = [testSandbox(), testSandbox()];
    expect(() => box.bind(other.root, 'bound')).toThrow(/^Refused/);
    expect(() => box.bind('/', 'bound')).toThrow(/^Refused/);
    const bind = (point: string) => run('mount', '--bind', other.root, point);
    expect(() => box.mountWith('deep/bound', bind)).toThrow(/no new filesystem/);
    const policy = { watch: [{ path: box.root }] };
    expect(() => Daemon.spawn(box, policy, standIn(box))).toThrow(/did not make/);
  });

  test('such a watch at a reload, and the policy file stays as it was', async () => {
    const box = testSandbox();
    const daemon = await Daemon.start(box, { watch: [{ path: box.root }] }, standIn(box));
    const before = readFileSync(daemon.policyFile, 'utf8');
    await expect(daemon.reload({ watch: [{ path: box.aside }] })).rejects.toThrow(/^Refused/);
    expect(readFileSync(daemon.policyFile, 'utf8')).toBe(before);
    expect(() => box.umount(box.root)).toThrow(/^Refused/);
  });
});

test('no sandbox is made in the outer mount namespace', () => {
  onTestFinished(() => void vi.unstubAllEnvs());
  for (const outer of ['', run('readlink', '/proc/self/ns/mnt').trim()]) {
    vi.stubEnv('FANGATE_OUTER_MOUNT_NS', outer);
    expect(() => Sandbox.create()).toThrow(/scripts\/isolated/);
  }
});

test('closing stops the daemon before it unmounts, and leaves nothing', async () => {
  const box = testSandbox();
  for (const type of FILESYSTEMS) box.mount(type, type);
  box.overlay('overlay');
  const file = box.write('ext4/file', 'text');
  box.bind('ext4', 'bound');
  const lastWords = `process.on('SIGTERM', () => {
    console.log(JSON.stringify({ mounted: require('fs').existsSync('${file}') }));
    process.exit(0);
  });`;
  const daemon = await Daemon.start(box, { watch: [{ path: box.root }] }, standIn(box, lastWords));
  await box.close();
  expect(daemon.lines({ mounted: true })).toHaveLength(1);
  expect(readFileSync('/proc/self/mountinfo', 'utf8')).not.toContain(box.root);
  expect(existsSync(box.root)).toBe(false);
});

test('a daemon is killed at its time limit, and that fails the test', async () => {
  const box = testSandbox();
  const options = { ...standIn(box), limitSeconds: 0.2 };
  const daemon = Daemon.spawn(box, { watch: [{ path: box.root }] }, options);
  expect(await until('the time limit', () => daemon.exit)).toMatchObject({ signal: 'SIGKILL' });
  await expect(daemon.stop()).rejects.toThrow(/died unasked/);
});

test("a sanitizer's report fails the test", async () => {
  const box = testSandbox();
  const options = standIn(box, `console.error('WARNING: Thread' + 'Sanitizer: made up');`);
  const daemon = await Daemon.start(box, { watch: [{ path: box.root }] }, options);
  await expect(daemon.stop()).rejects.toThrow(/A sanitizer reported/);
});

test('the opener acts as the chosen user and reports each errno', async () => {
  const box = testSandbox();
  const secret = box.write('secret', 'text', { mode: 0o600 });
  expect([await tryOpen(secret), await tryOpen(secret, { uid: USER })]).toEqual(['ok', 'EACCES']);
  const script = box.write('script', '#!/bin/sh\necho noise; exit 7\n');
  expect(await attempt('exec', script)).toMatchObject({ result: 'ok', value: 7 });
  const attempts = await crowd('open', [secret, box.path('absent')], { processes: 5, repeat: 4 });
  expect(tally(attempts)).toEqual({ ok: 10, ENOENT: 10 });

  const user = Opener.start(box, { uid: USER });
  await user.must('write', box.path('own'), 'abcdef');
  await user.must('hold', box.path('own'));
  await user.must('map');
  await user.must('close');
  await user.must('poke', 'XY', 2);
  expect(readFileSync(box.path('own'), 'utf8')).toBe('abXYef');
});
