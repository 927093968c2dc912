import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { copyFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import type { Finding } from '../../../src/doctor/finding.js';
import { signatureFinding } from '../../../src/doctor/scanner.js';
import { execute, FANGATE, fangateAsUser, idlePolicy, inShell } from '../../support/commands.js';
import { fangate, type TestPolicy } from '../../support/daemon.js';
import { testSandbox } from '../../support/fixtures.js';
import { compiled } from '../../support/project.js';
import { startClamd, suiteClamd } from '../../support/protect.js';
import type { Sandbox } from '../../support/sandbox.js';

const clamd = suiteClamd();

interface Setting {
  policy?: Partial<TestPolicy>;
  command?: string[];
  env?: NodeJS.ProcessEnv;
}

/** `about` gives what one check found, a line each. */
async function doctor(box: Sandbox, { policy, command = FANGATE, env }: Setting = {}) {
  const args = ['doctor', '--json', '--config', idlePolicy(box, clamd, policy)];
  const { code, stdout } = await execute(box, [...command, ...args], env);
  const findings: Finding[] = JSON.parse(stdout).findings;
  for (const { result, remedy } of findings) expect(remedy === null).toBe(result === 'ok');
  const about = (name: string) =>
    findings
      .filter(({ check }) => check === name)
      .map(({ result, message, remedy }) => `${result}: ${message} ${remedy}`)
      .join('\n');
  return { code, about };
}

test('warnings alone exit with 0, each above its remedy', async () => {
  const { code, stdout } = await fangate('doctor', '--config', idlePolicy(testSandbox(), clamd));
  expect(code).toBe(0);
  expect(stdout).toMatch(/^ok +fanotify /m);
  expect(stdout).toMatch(/^ok +clamd .*ClamAV/m);
  expect(stdout).toMatch(/^warning +signatures .*\n +Remedy: Run freshclam/m);
  expect(stdout).toMatch(/^warning +size limit .*25 ?MiB.*\n +Remedy: Set fallback\.oversize/m);
  expect(stdout).toMatch(/^warning +clamd limits .*\n +Remedy: Set "AlertExceedsMax yes"/m);
  expect(stdout).toMatch(/\n0 failures, \d+ warnings\n$/);
});

test('the remedies for the limits end their warnings, and a low StreamMaxLength has its own', async () => {
  const box = testSandbox();
  const strict = await startClamd(box, { conf: { AlertExceedsMax: 'yes', StreamMaxLength: '1M' } });
  const scanner = { clamd_conf: strict.confFile, address: strict.socket };
  const { about } = await doctor(box, { policy: { scanner, fallback: { oversize: 'deny' } } });
  expect(about('size limit')).toMatch(/^ok/);
  expect(about('clamd limits')).toMatch(/^warning.*1 ?MiB.*StreamMaxLength 25M/m);
  expect(about('clamd limits')).not.toContain('AlertExceedsMax');
});

test('each clamd is asked, and one that is gone or frozen is a failure', async () => {
  const box = testSandbox();
  const frozen = await startClamd(box);
  frozen.freeze();
  const address = [`tcp://127.0.0.1:${clamd.port}`, join(box.aside, 'gone.sock'), frozen.socket];
  const { code, about } = await doctor(box, { policy: { scanner: { address } } });
  expect(code).toBe(1);
  expect(about('clamd')).toMatch(/^ok.*tcp.*\nfailure.*gone\.sock.*\nfailure.*does not answer/);
});

test.each([
  ['ClamAV 1.4.3/27800/Mon Oct 20 09:00:00 2025', 'ok', 'under 3 days'],
  ['ClamAV 1.4.3/27788/Wed Oct  8 09:00:00 2025', 'warning', '13 days old'],
  ['ClamAV 1.4.3', 'warning', 'not loaded the official'],
  [null, 'warning', 'does not tell'],
])('the age of signatures is read from the version %j', (version, result, message) => {
  const finding = signatureFinding('here', version, Date.parse('Oct 21 12:00:00 2025'));
  expect(finding).toMatchObject({ result, message: expect.stringContaining(message) });
});

test.each([
  ['SYS_ADMIN', 'failure', 1],
  ['DAC_READ_SEARCH', 'failure', 1],
  ['LEASE', 'warning', 0],
  ['SYS_PTRACE', 'warning', 0],
])('a missing CAP_%s is named, as a %s', async (name, result, status) => {
  const command = ['setpriv', `--bounding-set=-${name.toLowerCase()}`, ...FANGATE];
  const { code, about } = await doctor(testSandbox(), { command });
  expect(about('privileges')).toMatch(new RegExp(`^${result}: CAP_${name} .*--cap-add ${name}.*$`));
  expect(code).toBe(status);
});

test('an ordinary user is told to use sudo', async () => {
  const box = testSandbox();
  const { code, about } = await doctor(box, { command: fangateAsUser(box) });
  expect([code, about('privileges')]).toEqual([1, expect.stringMatching(/^failure.*sudo\.$/)]);
});

test('no fanotify is a failure, and a missing optional feature a warning', async () => {
  const box = testSandbox();
  const without = await doctor(box, { command: [compiled('no-fanotify'), ...FANGATE] });
  expect([without.code, without.about('fanotify')]).toEqual([1, expect.stringMatching(/^failure/)]);
  const old = await doctor(box, { env: { FANGATE_DISABLE: 'evictable_marks' } });
  expect(old.code).toBe(0);
  expect(old.about('kernel features')).toMatch(/^warning: Without evictable_marks.*5\.19/);
});

test("a PID namespace that is not the host's is named", async () => {
  const command = ['unshare', '--pid', '--fork', '--mount-proc', ...FANGATE];
  const { about } = await doctor(testSandbox(), { command });
  expect(about('pid namespace')).toMatch(/^warning.*--pid=host/);
});

test('a watch is named where its propagation would hide later mounts', async () => {
  const box = testSandbox();
  const volume = box.mount('tmpfs', 'volume');
  const policy = { watch: [{ path: box.mkdir('volume/data') }] };
  const inContainer = (propagation: string) => {
    const script = `mount --make-shared ${volume} && unshare -m --propagation ${propagation} "$@"`;
    return doctor(box, { policy, command: inShell(script, ...FANGATE) });
  };
  expect((await inContainer('private')).about('watch')).toMatch(/^warning.*volume\/data.*rslave/);
  expect((await inContainer('slave')).about('watch')).toMatch(/^ok/);
});

test('a missing watch is a warning, and a bad policy a failure', async () => {
  const box = testSandbox();
  const missing = await doctor(box, { policy: { watch: [{ path: box.path('later') }] } });
  expect([missing.code, missing.about('watch')]).toEqual([
    0,
    expect.stringMatching(/^warning.*later/),
  ]);
  const bad = await doctor(box, { policy: { mode: 'enfroce' } });
  expect([bad.code, bad.about('policy')]).toEqual([
    1,
    expect.stringMatching(/^failure.*:\d+:\d+: /),
  ]);
});

test('a running clamonacc is named by its pid', async () => {
  const box = testSandbox();
  copyFileSync('/bin/bash', join(box.aside, 'clamonacc'));
  const rival = spawn(join(box.aside, 'clamonacc'), ['--norc', '-c', 'read -t 50']);
  box.defer(() => rival.kill());
  await once(rival, 'spawn');
  expect((await doctor(box)).about('clamonacc')).toMatch(
    new RegExp(`^warning.*\\b${rival.pid}\\b`),
  );
});
