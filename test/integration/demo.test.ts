// `fangate demo`: it shows the real thing, says so only if it did, and leaves nothing behind.
import { spawn } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import * as fs from 'node:fs';
import { text } from 'node:stream/consumers';
import { expect, onTestFinished, test } from 'vitest';
import { SIGNATURES } from '../../src/demo/private-clamd.js';
import { ENTRY } from '../support/daemon.js';
import { testSandbox } from '../support/fixtures.js';
import { run, until } from '../support/project.js';

function procFile(pid: string, name: string): string {
  try {
    return fs.readFileSync(`/proc/${pid}/${name}`, 'latin1');
  } catch {
    return '';
  }
}

function startDemo(args: string[] = [], wrap: string[] = [], env = {}) {
  const box = testSandbox();
  const tag = randomUUID();
  const [command, ...rest] = [...wrap, process.execPath, ENTRY, 'demo', ...args];
  const child = spawn(command!, rest, {
    env: { ...process.env, NO_COLOR: '1', TMPDIR: box.root, DEMO_TAG: tag, ...env },
  });
  onTestFinished(() => void child.kill('SIGKILL'));
  const ended = Promise.all([text(child.stdout), text(child.stderr), once(child, 'close')]).then(
    ([stdout, stderr]) => ({ code: child.exitCode, stdout, stderr }),
  );
  /** The demo's living processes, known by the variable that they inherit. */
  const processes = () =>
    fs
      .readdirSync('/proc')
      .filter((pid) => /^\d/.test(pid) && procFile(pid, 'environ').includes(tag));
  const leftovers = () => [
    ...processes(),
    ...fs.readdirSync(box.root),
    ...(procFile('self', 'mountinfo').match(/fangate-demo/g) ?? []),
  ];
  return { child, ended, processes, leftovers };
}

test('the demo shows an open, two denials and a fallback, and leaves nothing', async () => {
  const { ended, leftovers } = startDemo();
  const { code, stdout, stderr } = await ended;
  expect([code, stderr]).toEqual([0, '']);
  expect(stdout.split('\n').filter((line) => line.includes('✓'))).toEqual([
    expect.stringMatching(/clean file +allowed +clean/),
    expect.stringMatching(`EICAR.* denied +${SIGNATURES.eicar}`),
    expect.stringMatching(`infected program +denied +${SIGNATURES.program}`),
    expect.stringMatching(/clamd frozen +allowed +fallback/),
  ]);
  expect(leftovers()).toEqual([]);
});

test('the demo fails when clamd finds nothing, and --json shows where', async () => {
  // The real clamd, less the signatures that the demo gives it.
  const box = testSandbox();
  const blind = `#!/bin/sh
echo Other:0:*:0123456789abcdef0123 > "$(dirname "$2")/database/samples.ndb"
exec ${box.path('real')} "$@"`;
  fs.copyFileSync(
    run('sh', '-c', 'PATH=$PATH:/usr/sbin command -v clamd').trim(),
    box.path('real'),
  );
  box.write('clamd', blind);
  const env = { PATH: `${box.root}:${process.env['PATH']}` };
  const { code, stdout } = await startDemo(['--json'], [], env).ended;
  expect(code).toBe(1);
  const missed = { ok: false, result: 'allowed', signature: null };
  expect(JSON.parse(stdout)).toMatchObject({
    ok: false,
    steps: [{ ok: true, reason: 'clean' }, missed, missed, { ok: true, reason: 'timeout' }],
  });
});

test.each(['SIGINT', 'SIGKILL'] as const)('%s in mid-run leaves nothing', async (signal) => {
  const { child, ended, processes, leftovers } = startDemo();
  await until('the frozen clamd', () =>
    processes().some((pid) => procFile(pid, 'stat').includes('(clamd) T')),
  );
  child.kill(signal);
  expect(await ended).toEqual({ code: signal === 'SIGINT' ? 130 : null, stdout: '', stderr: '' });
  if (signal === 'SIGKILL') await until('the others to die', () => processes().length === 0);
  expect(leftovers()).toEqual([]);
});

test('without the privilege, the demo says so in one line', async () => {
  const wrap = ['setpriv', '--bounding-set', '-sys_admin', '--inh-caps', '-sys_admin'];
  const { code, stderr } = await startDemo([], wrap).ended;
  expect([code, stderr]).toEqual([1, expect.stringMatching(/^fangate: .*(root|SYS_ADMIN).*\n$/)]);
});

test('without clamd, the demo names the package in one line', async () => {
  const hide = 'mount -t tmpfs empty "$(dirname "$(PATH=$PATH:/usr/sbin command -v clamd)")"';
  const { ended, leftovers } = startDemo(
    [],
    ['unshare', '-m', 'sh', '-c', `${hide} && exec "$@"`, 'sh'],
  );
  const { code, stderr } = await ended;
  expect([code, stderr]).toEqual([1, expect.stringMatching(/^fangate: .*clamav-daemon.*\n$/)]);
  expect(leftovers()).toEqual([]);
});
