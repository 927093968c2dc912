// With `fallback.stopped: deny`, no infected file opens while the daemon is away, and no other
// open is touched.
import { chmodSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { eicar } from '../../src/demo/samples.js';
import { execute, FANGATE } from '../support/commands.js';
import { datagramReceiver } from '../support/datagrams.js';
import { nativeFault } from '../support/faults.js';
import { testSandbox } from '../support/fixtures.js';
import { mountFuse } from '../support/fuse.js';
import { FAIL_CLOSED, guardedHost, untilGuard, untilHeld } from '../support/guarded.js';
import { Opener, tryOpen, USER } from '../support/opener.js';
import { threadsNamed, until, untilStopped } from '../support/project.js';
import {
  clean,
  idleClamd,
  lease,
  PATIENTLY,
  umountWhenIdle,
  suiteClamd,
  untilLeftToKernel,
} from '../support/protect.js';
import type { Sandbox } from '../support/sandbox.js';

const clamd = suiteClamd();

async function held(box: Sandbox, path: string, uid = USER) {
  const opener = Opener.start(box, { uid });
  const result = opener.open(path);
  await untilHeld(opener);
  return { pid: opener.pid, result };
}

/** Opens a file over and over until `end` is called, which gives the tally. */
function loop(box: Sandbox, path: string) {
  const opener = Opener.start(box, { uid: USER });
  const counts: Record<string, number> = {};
  let going = true;
  const done = (async () => {
    while (going) {
      for (const { result } of await opener.crowd('open', [path], 1, 500))
        counts[result] = (counts[result] ?? 0) + 1;
    }
  })();
  const total = () => Object.values(counts).reduce((a, b) => a + b, 0);
  return { total, end: async () => ((going = false), await done, counts) };
}

test('before the first daemon, openers of that watch alone wait, and then get real verdicts', async () => {
  const box = testSandbox();
  const exclude = { paths: ['**/*.part'], users: [USER + 1] };
  const { host, good, bad, lax, outside } = guardedHost(box, clamd, { exclude });
  const excluded = box.write('shut/a.part', eicar());
  const guard = await host.guard();
  const waiting = [await held(box, good), await held(box, bad)];

  const user = Opener.start(box, { uid: USER });
  for (const path of [lax, outside, excluded]) expect(await user.open(path)).toBe('ok');
  await user.must('write', box.path('shut/upload'), clean());
  await user.must('append', good, 'more');
  expect(await tryOpen(bad, { uid: USER + 1 })).toBe('ok');

  const daemon = await host.again();
  expect(await Promise.all(waiting.map(({ result }) => result))).toEqual(['ok', 'EPERM']);
  await daemon.waitForLog({ event: 'detection', path: bad, pid: waiting[1]!.pid });
  expect(await daemon.status()).toMatchObject({ state: 'protecting', guard: 'present' });
  await untilGuard(guard, 'standing_by');
  expect(guard.lines({ event: 'fallback' })).toEqual([]);
  // It has no part in an open now.
  guard.child.kill('SIGSTOP');
  await untilStopped(guard.pid);
  expect([await user.open(good), await user.open(bad)]).toEqual(['ok', 'EPERM']);
});

test('an opener is denied as stopped if no daemon comes, and let go if the guard is stopped', async () => {
  const box = testSandbox();
  const { host, good } = guardedHost(box, clamd, { scanner: { timeout: '200ms' } });
  const guard = await host.guard();
  const user = Opener.start(box, { uid: USER });
  expect(await user.open(good)).toBe('EPERM');
  const line = await guard.waitForLog({ event: 'fallback' });
  expect(line).toMatchObject({ reason: 'stopped', decision: 'deny', path: good, pid: user.pid });
  box.mount('tmpfs', 'shut/later');
  const later = box.write('shut/later/file', clean());
  await until('the new mount to be shut', async () => (await user.open(later)) === 'EPERM');
  await umountWhenIdle(box, 'shut/later');

  await guard.stop();
  host.writePolicy({ ...host.policy, scanner: { ...host.policy.scanner, timeout: '30s' } });
  const patient = await host.guard();
  const { result } = await held(box, good);
  await patient.stop();
  expect(await result).toBe('ok');
});

test('openers wait for the scanner too, where the daemon would only deny them', async () => {
  const box = testSandbox();
  const late = idleClamd(box);
  await late.prepare();
  const { host, good } = guardedHost(box, late);
  await host.guard();
  const { result } = await held(box, good);
  await host.again();
  await late.start();
  expect(await result).toBe('ok');
});

test('a restart denies no clean file, and a kill at most one open; nothing else is denied or let in', async () => {
  const box = testSandbox();
  const { host, good, bad, lax, outside } = guardedHost(box, clamd);
  const roots = box.write('shut/roots', clean());
  const guard = await host.guard();
  let daemon = await host.again();
  await untilLeftToKernel(daemon, Opener.start(box), roots);
  const through = async (signals: NodeJS.Signals[]) => {
    const loops = [good, roots, bad, lax, outside].map((path) => loop(box, path));
    for (const signal of signals) {
      const before = loops.map(({ total }) => total());
      await until('every loop to go on', () =>
        loops.every(({ total }, at) => total() > before[at]!),
      );
      await daemon.stop(signal);
      daemon = await daemon.again();
    }
    const [first, second, infected, ...others] = await Promise.all(loops.map(({ end }) => end()));
    expect(Object.keys(infected!)).toEqual(['EPERM']);
    expect(others.map(Object.keys)).toEqual([['ok'], ['ok']]);
    return Math.max(first!['EPERM'] ?? 0, second!['EPERM'] ?? 0);
  };
  expect(await through(['SIGTERM', 'SIGTERM'])).toBe(0);
  expect(guard.lines({ event: 'fallback' })).toEqual([]);
  expect(await through(['SIGKILL', 'SIGKILL', 'SIGKILL'])).toBeLessThanOrEqual(3);
}, 120_000);

test.for(['tmpfs', 'overlay'])(
  'on %s, those who wait for a scan when the daemon is killed are denied in that watch alone',
  async (type) => {
    const box = testSandbox();
    if (type === 'overlay') box.overlay('shut');
    const { host, bad, lax } = guardedHost(box, clamd);
    const daemon = await host.again();
    // Until its scanner has answered, it would leave the watch to the guard.
    await until('a scanner', async () => (await daemon.status()).scanner.scanners[0]!.version);
    clamd.freeze();
    onTestFinished(() => clamd.thaw());
    // One from before the guard came, and one that the daemon has not even read.
    const [early, bystander] = [await held(box, bad), await held(box, lax)];
    const guard = await host.guard();
    const scanned = await held(box, bad);
    await until(
      'three waiters',
      async () => (await daemon.status()).counters.held_descriptors >= 5,
    );
    daemon.child.kill('SIGSTOP');
    await untilStopped(daemon.pid);
    const unread = await held(box, bad);
    await daemon.stop('SIGKILL');

    expect(await bystander.result).toBe('ok');
    for (const { pid, result } of [early, scanned, unread]) {
      expect(await result).toBe('EPERM');
      await guard.waitForLog({ event: 'fallback', reason: 'stopped', path: bad, pid });
    }
    await untilGuard(guard, 'standing_in');
    const next = await held(box, bad);
    clamd.thaw();
    await (await daemon.again()).waitForLog({ event: 'detection', pid: next.pid });
    expect(await next.result).toBe('EPERM');
  },
);

test('an opener that is denied at a kill and tries again at once waits for the next daemon', async () => {
  const box = testSandbox();
  const { host, good } = guardedHost(box, clamd);
  const guard = await host.guard();
  const daemon = await host.again();
  await untilGuard(guard, 'standing_by');
  clamd.freeze();
  onTestFinished(() => clamd.thaw());
  const tries = Opener.start(box, { uid: USER }).crowd('open', [good], 1, 2);
  await until('its scan', async () => (await daemon.status()).counters.held_descriptors >= 2);
  await daemon.stop('SIGKILL');
  await guard.waitForLog({ event: 'fallback', reason: 'stopped', path: good });
  clamd.thaw();
  await daemon.again();
  expect((await tries).map(({ result }) => result)).toEqual(['EPERM', 'ok']);
});

test('opens that a killed daemon had read, and not yet looked at, are denied in that watch alone', async () => {
  const box = testSandbox();
  const { host, bad, lax, outside } = guardedHost(box, clamd);
  const stall = box.write('outside/stall', clean());
  const guard = await host.guard();
  const daemon = await host.again({ env: nativeFault('stall_gate') });
  await untilGuard(guard, 'standing_by');
  daemon.child.kill('SIGSTOP');
  await untilStopped(daemon.pid);
  const waiting = [];
  for (const path of [stall, bad, lax, outside]) waiting.push(await held(box, path));
  // It reads all four at once, and gets stuck on the first.
  daemon.child.kill('SIGCONT');
  const [gate] = threadsNamed(daemon.pid, 'fangate-gate');
  await until('the stall', () => /pause|suspend/.test(readFileSync(`/proc/${gate}/wchan`, 'utf8')));
  await daemon.stop('SIGKILL');
  expect(await Promise.all(waiting.map(({ result }) => result))).toEqual([
    'ok',
    'EPERM',
    'ok',
    'ok',
  ]);
  await guard.waitForLog({
    reason: 'stopped',
    path: bad,
    detail: 'it died before it had answered',
  });
});

test('a daemon that is asked to stop first gives the verdicts that it owes in that watch', async () => {
  const box = testSandbox();
  const { host, good } = guardedHost(box, clamd);
  const guard = await host.guard();
  const daemon = await host.again();
  await untilGuard(guard, 'standing_by');
  clamd.freeze();
  onTestFinished(() => clamd.thaw());
  const { result } = await held(box, good);
  const stopped = daemon.stop();
  await untilGuard(guard, 'standing_in');
  clamd.thaw();
  expect(await result).toBe('ok');
  await stopped;
});

test('on a file server that is slow to be marked, the guard holds its openers until that is done', async () => {
  const box = testSandbox();
  const backing = box.scratch();
  box.write(`${backing}/bad`, eicar());
  const fuse = mountFuse(box, 'shut/remote', backing, { checksAccess: true });
  const { host } = guardedHost(box, clamd);
  const manager = `${box.scratch()}/notify`;
  const { received } = await datagramReceiver(manager);
  const guard = await host.guard({ env: { NOTIFY_SOCKET: manager } });
  // Its log line waits only 100 ms for a file server's mark.
  await until('the guard to be ready', () => received.some((text) => text.includes('READY=1')));
  const { result } = await held(box, `${fuse.point}/bad`);
  await fuse.freeze();
  await sleep(1100);
  const daemon = host.spawnAgain();
  await until('its second gate', () => threadsNamed(daemon.pid, 'fangate-gate').length === 2);
  await sleep(700);
  expect(guard.lines({ state: 'standing_by' })).toEqual([]);
  fuse.thaw();
  expect(await result).toBe('EPERM');
  await daemon.waitForLog({ event: 'detection', path: `${fuse.point}/bad` });
});

test("status is degraded without the guard, which follows the daemon's policy and not the file", async () => {
  const box = testSandbox();
  const { host, good, lax } = guardedHost(box, clamd, { scanner: { timeout: '300ms' } });
  const daemon = await host.again();
  const absent = {
    state: 'degraded',
    guard: 'absent',
    problems: [expect.stringContaining('no guard')],
  };
  await expect.poll(() => daemon.status(), PATIENTLY).toMatchObject(absent);
  await (await host.guard()).stop('SIGKILL');
  await expect.poll(() => daemon.status(), PATIENTLY).toMatchObject(absent);

  const guard = await host.guard();
  const second = await execute(box, [...FANGATE, 'guard', '-c', host.policyFile]);
  expect(second).toMatchObject({ code: 1, stderr: expect.stringContaining('already running') });
  const watch = [{ path: box.path('shut') }, { path: box.path('lax'), fallback: FAIL_CLOSED }];
  await daemon.reload({ ...daemon.policy, watch });
  writeFileSync(`${host.policyFile}.new`, 'not a policy');
  renameSync(`${host.policyFile}.new`, host.policyFile);
  await daemon.stop('SIGKILL');
  await untilGuard(guard, 'standing_in');
  const opener = Opener.start(box, { uid: USER });
  expect([await opener.open(good), await opener.open(lax)]).toEqual(['ok', 'EPERM']);
});

test('a daemon finds a guard whose call it has missed', async () => {
  const box = testSandbox();
  const { host, good } = guardedHost(box, clamd);
  const daemon = await host.again();
  rmSync(daemon.controlSocket);
  const guard = await host.guard();
  await untilGuard(guard, 'standing_in');
  // It looks with each look at the mounts.
  box.mount('tmpfs', 'elsewhere');
  await untilGuard(guard, 'standing_by');
  expect(await tryOpen(good)).toBe('ok');
});

test('with --if-needed it ends once the policy in force has no such watch', async () => {
  const box = testSandbox();
  const { host } = guardedHost(box, clamd);
  const daemon = await host.again();
  const guard = await host.guard({ command: ['guard', '--if-needed'] });
  await daemon.reload({ ...daemon.policy, watch: [{ path: box.root }] });
  expect(await guard.waitForExit()).toEqual({ code: 0, signal: null });
  await expect
    .poll(() => daemon.status(), PATIENTLY)
    .toMatchObject({ state: 'protecting', guard: 'unneeded' });
});

test('a lease outside the watch is no reason for a denial while the guard stands in', async () => {
  const box = testSandbox();
  const { host, outside } = guardedHost(box, clamd);
  // As beside any deny fallback, only a directory that nobody but root can move is left alone.
  chmodSync(box.root, 0o755);
  const holder = Opener.start(box);
  await lease(holder, outside);
  await host.guard();
  // What a lease gives an open that does not wait, with no gate. Through one it would be EPERM.
  expect(await tryOpen(outside)).toBe('EAGAIN');
});
