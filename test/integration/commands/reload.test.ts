import { appendFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { ControlClient } from '../../../src/control/client.js';
import { SIGNATURES } from '../../../src/demo/private-clamd.js';
import { eicar } from '../../../src/demo/samples.js';
import { installCopy } from '../../support/commands.js';
import { type Daemon, fangate, type TestPolicy } from '../../support/daemon.js';
import { loopFault } from '../../support/faults.js';
import { testSandbox } from '../../support/fixtures.js';
import { Opener, tally, tryOpen, USER } from '../../support/opener.js';
import { until } from '../../support/project.js';
import { clean, decisions, numbered, protect, suiteClamd } from '../../support/protect.js';
import type { Sandbox } from '../../support/sandbox.js';

const clamd = suiteClamd();

/** As the command, with no process to start and end between one step and the next. */
async function reloadAtOnce(daemon: Daemon, policy: TestPolicy) {
  daemon.writePolicy(policy);
  const result = await new ControlClient(daemon.controlSocket).ask({ command: 'reload' });
  expect(result).toEqual({ ok: true, faults: [], needs_restart: [] });
}

/** Four processes open `files` over and over while `work` runs. Gives the tally of their results. */
async function underLoad(box: Sandbox, files: string[], work: () => Promise<void>) {
  const opener = Opener.start(box, { uid: USER });
  const rounds = [await opener.crowd('open', files, 4, 10)];
  let working = true;
  const load = async () => {
    while (working) rounds.push(await opener.crowd('open', files, 4, 100));
  };
  await Promise.all([load(), work().finally(() => (working = false))]);
  return tally(rounds.flat());
}

test('a reload that bears on verdicts is counted as a flush for the policy, and no other is', async () => {
  const box = testSandbox();
  const daemon = await protect(box, clamd, { log: { level: 'debug' } });
  const flushes = async () => (await daemon.status()).counters.cache_flushes;
  await reloadAtOnce(daemon, { ...daemon.policy, mode: 'monitor' });
  const { mounts, ...others } = await flushes();
  expect(others).toMatchObject({ policy: 0, lost_events: 0 });
  await reloadAtOnce(daemon, { ...daemon.policy, allow: { signatures: [SIGNATURES.eicar] } });
  expect(await flushes()).toMatchObject({ policy: 1, mounts, lost_events: 0 });
  await daemon.waitForLog({ event: 'cache_dropped', cause: 'policy' });
});

test('the new policy decides the very next open, whatever was cached', async () => {
  const box = testSandbox();
  const other = box.mkdir('other');
  const daemon = await protect(box, clamd, { watch: [{ path: box.mkdir('w') }] });
  const strict = daemon.policy;
  const opener = Opener.start(box);
  const bad = box.write('w/bad', eicar());
  const lenient = [
    { exclude: { paths: [bad] } },
    { exclude: { users: [0] } },
    { allow: { signatures: [SIGNATURES.eicar] } },
    { mode: 'monitor' },
    { watch: [{ path: other }] },
    { watch: [{ path: box.path('w'), events: ['exec'] }] },
  ];
  for (const change of [...lenient, ...lenient]) {
    await reloadAtOnce(daemon, { ...strict, ...change });
    expect([await opener.open(bad), await opener.open(bad)], JSON.stringify(change)).toEqual([
      'ok',
      'ok',
    ]);
    await reloadAtOnce(daemon, strict);
    expect(await opener.open(bad), JSON.stringify(change)).toBe('EPERM');
  }
});

test('a filesystem that a reload adds is protected when the command returns', async () => {
  const box = testSandbox();
  const [old, added] = [box.mount('tmpfs', 'old'), box.mount('tmpfs', 'added')];
  const [inOld, inAdded] = [box.write('old/bad', eicar()), box.write('added/bad', eicar())];
  const daemon = await protect(box, clamd, { watch: [{ path: old }] });
  const opener = Opener.start(box);
  daemon.writePolicy({ ...daemon.policy, watch: [{ path: added }] });
  expect(await daemon.cli('reload')).toMatchObject({ code: 0, stderr: '' });
  expect([await opener.open(inAdded), await opener.open(inOld)]).toEqual(['EPERM', 'ok']);
  const { marks, watches } = await daemon.status();
  expect(new Set(marks.map(({ device }) => device))).toEqual(
    new Set([watches[0]!.filesystems[0]!.device]),
  );
});

test('SIGHUP reloads, and a bad policy is logged and kept out', async () => {
  const box = testSandbox();
  const daemon = await protect(box, clamd);
  const bad = box.write('bad', eicar());
  daemon.writePolicy({ ...daemon.policy, mode: 'monitor', cache: { entries: 'many' } });
  daemon.child.kill('SIGHUP');
  expect(JSON.stringify(await daemon.waitForLog({ event: 'reload_failed' }))).toContain('many');
  expect(await tryOpen(bad)).toBe('EPERM');

  daemon.writePolicy({ ...daemon.policy, cache: {} });
  daemon.child.kill('SIGHUP');
  await daemon.waitForLog({ event: 'reloaded' });
  expect(await tryOpen(bad)).toBe('ok');
});

test('with the file broken, reload exits with 2 and the old policy is kept and reported', async () => {
  const box = testSandbox();
  const daemon = await protect(box, clamd);
  const bad = box.write('bad', eicar());
  const socket = ['--socket', daemon.controlSocket];
  for (const [damage, flags] of [
    [() => appendFileSync(daemon.policyFile, 'mode: monitor\nexclued: {}\n'), []],
    [() => appendFileSync(daemon.policyFile, 'allow: [\n\t"'), []],
    [() => writeFileSync(daemon.policyFile, '\0\0\0'), socket],
    [() => rmSync(daemon.policyFile), socket],
  ] as const) {
    damage();
    const { code, stderr } = await daemon.cli('reload', ...flags);
    expect(code).toBe(2);
    expect(stderr).toMatch(new RegExp(`^${daemon.policyFile}:\\d+:\\d+: `));
    expect(stderr).toContain('the old one stays in force');
    expect((await daemon.cli('status', ...flags)).code).toBe(0);
    expect(await tryOpen(bad)).toBe('EPERM');
  }
  await daemon.stop();
  const { code, stderr } = await daemon.cli('reload', ...socket);
  expect([code, stderr]).toEqual([2, expect.stringContaining('Nothing was reloaded')]);
});

test('keys that need a restart are named and keep their value, and the rest applies', async () => {
  const box = testSandbox();
  const daemon = await protect(box, clamd);
  daemon.writePolicy({
    ...daemon.policy,
    mode: 'monitor',
    control: { socket: join(box.aside, 'moved.sock') },
    metrics: { listen: '127.0.0.1:9781' },
  });
  const { code, stdout } = await fangate('reload', '--socket', daemon.controlSocket);
  expect(code).toBe(0);
  expect(stdout).toContain('until a restart: control.socket, metrics.listen');
  expect(await tryOpen(box.write('bad', eicar()))).toBe('ok');
  expect((await fangate('status', '--socket', daemon.controlSocket)).code).toBe(0);
});

test('reloads under load leave no unprotected moment', async () => {
  const box = testSandbox();
  const [inner, second] = [box.mkdir('a/b'), box.mount('tmpfs', 'second')];
  const daemon = await protect(box, clamd);
  const files = numbered(8, (index) => box.write(`a/b/bad${index}`, eicar()));
  // Each policy covers the files, but a mixture of two might not.
  const policies = [
    { watch: [{ path: inner }], exclude: { paths: [`${second}/**`] } },
    { mode: 'monitor', watch: [{ path: box.root }, { path: inner, mode: 'enforce' }] },
    { watch: [{ path: second }, { path: box.path('a'), events: ['open', 'write'] }] },
    { watch: [{ path: box.root }], cache: { entries: 1000, kernel: false } },
  ].map((policy) => ({ ...daemon.policy, ...policy }));
  const results = await underLoad(box, files, async () => {
    for (let round = 0; round < 40; round++) {
      const reloaded = reloadAtOnce(daemon, policies[round % policies.length]!);
      if (round % 3 === 0) daemon.child.kill('SIGHUP');
      await reloaded;
    }
  });
  expect(Object.keys(results)).toEqual(['EPERM']);
});

test("nothing stalls when the policy and the daemon's own code are watched", async () => {
  const box = testSandbox();
  const options = { entry: installCopy(box.mkdir('opt')), policyFile: box.path('policy.yaml') };
  const fallback = { timeout: 'deny', error: 'deny', overload: 'deny' };
  const daemon = await protect(box, clamd, { fallback }, options);
  const files = numbered(8, (index) => box.write(`file${index}`, clean(), { uid: USER }));
  const results = await underLoad(box, [...files, options.entry], async () => {
    // A user's name and the first quarantine make the daemon start a child and load more code.
    const changes = [{ exclude: { users: ['nobody'] } }, { on_detect: 'quarantine' }, {}];
    for (const change of changes) await daemon.reload({ ...daemon.policy, ...change });
    expect(await tryOpen(box.write('bad', eicar()))).toBe('EPERM');
    await daemon.waitForLog({ event: 'quarantined' });
  });
  expect(Object.keys(results)).toEqual(['ok']);
  expect(Object.keys(await decisions(daemon)).join()).not.toMatch(/timeout|error|overload/);
});

test('a reload that fails half-way leaves all of the old policy in force', async () => {
  const box = testSandbox();
  const daemon = await protect(box, clamd, {}, { env: loopFault('unreadable_mounts') });
  const bad = box.write('bad', eicar());
  daemon.writePolicy({
    ...daemon.policy,
    mode: 'monitor',
    allow: { signatures: [SIGNATURES.eicar] },
    scanner: { ...daemon.policy.scanner, address: box.path('no-clamd') },
    log: { level: 'error' },
  });
  daemon.child.kill('SIGUSR2');
  await until('the fault', () => daemon.stderr.includes('armed'));
  const result = await new ControlClient(daemon.controlSocket).ask({ command: 'reload' });
  expect(result).toEqual({ ok: false, faults: ['planted by a test'], needs_restart: [] });

  const { watches, scanner } = await daemon.status();
  expect([watches[0]!.mode, scanner.scanners[0]!.address]).toEqual(['enforce', clamd.socket]);
  expect(await tryOpen(bad)).toBe('EPERM');
  await daemon.stop();
  expect(daemon.lines({ event: 'stopped' })).toHaveLength(1);
});
