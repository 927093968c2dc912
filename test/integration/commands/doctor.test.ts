import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { copyFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import type { Finding } from '../../../src/doctor/finding.js';
import { signatureFinding } from '../../../src/doctor/scanner.js';
import { execute, FANGATE, fangateAsUser, idlePolicy, inShell } from '../../support/commands.js';
import { fangate, type TestPolicy } from '../../support/daemon.js';
import { DATABASE_USER, privateDirectory, sqlite } from '../../support/databases.js';
import { testSandbox } from '../../support/fixtures.js';
import { hungMount } from '../../support/places.js';
import { compiled, run } from '../../support/project.js';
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

test("a watch's own size limit is named, and clamd's limits are held to the largest", async () => {
  const box = testSandbox();
  const watch = [
    { path: box.mkdir('small'), max_file_size: '1MiB' },
    { path: box.mkdir('large'), max_file_size: '300MiB' },
  ];
  const { about } = await doctor(box, { policy: { watch } });
  expect(about('size limit')).toMatch(/^warning: A file above 1 ?MiB [^,]*,[^,]*, in \S*small\. /m);
  expect(about('clamd limits')).toMatch(/of the watch \S*large asks for 300 ?MiB/);
  expect(about('clamd.conf')).toContain('StreamMaxLength 300M');
});

test('a watch gets one account, however many matches it has, and an absent optional one gets none', async () => {
  const box = testSandbox();
  for (const name of ['a', 'b']) box.mkdir(`home/${name}/in`);
  const [homes, none, emptied] = [box.path('home/*/in'), box.path('home/*/out'), box.mkdir('srv')];
  const watch = [
    { path: homes },
    { path: none },
    { path: emptied, exclude: { paths: ['**'] } },
    ...['spare', 'home/*/spare'].map((name) => ({ path: box.path(name), optional: true })),
  ];
  run('mount', '--make-shared', box.root);
  const lines = (await doctor(box, { policy: { watch } })).about('watch').split('\n');
  expect(lines).toEqual([
    `ok: ${homes} can be covered. It has 2 matches now. null`,
    expect.stringContaining(`warning: ${none} matches no directory.`),
    expect.stringContaining(`warning: The watch ${emptied} protects nothing`),
  ]);
});

test("a user's hung mount among the matches does not keep doctor from ending", async () => {
  const box = testSandbox();
  box.mkdir('home/a/in');
  const hung = box.path('home/b');
  hungMount(box, hung);
  const { about } = await doctor(box, { policy: { watch: [{ path: box.path('home/*/in') }] } });
  expect(about('watch')).toContain(`${hung} is on a filesystem that does not answer.`);
});

test('databases are sought in each match, but not where their own watch excludes them', async () => {
  const box = testSandbox();
  const [gated] = await Promise.all(
    ['home/a/in/data', 'home/b/in/spared', 'own/data'].map(async (name) => {
      const file = `${privateDirectory(box, name)}/app.db`;
      await sqlite(box, file, 'create table t (a)');
      return file;
    }),
  );
  const watch = [
    { path: box.path('home/*/in'), exclude: { paths: ['**/spared'] } },
    { path: box.path('own'), exclude: { users: [DATABASE_USER] } },
  ];
  const found = (await doctor(box, { policy: { watch } })).about('databases');
  expect(found.match(/^warning: \S+/gm)).toEqual([`warning: ${gated}`]);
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
