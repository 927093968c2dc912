// Drop-ins as the commands and a running daemon meet them.
import { spawnSync } from 'node:child_process';
import { chmodSync, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { dropInDirectoryOf } from '../../src/policy/defaults.js';
import { fangate } from '../support/daemon.js';
import { testSandbox } from '../support/fixtures.js';
import { tryOpen } from '../support/opener.js';
import { PROJECT } from '../support/project.js';
import { infected, protect, suiteClamd } from '../support/protect.js';

const clamd = suiteClamd();

function dropIn(policyFile: string, name: string, text: string) {
  const file = join(dropInDirectoryOf(policyFile), name);
  mkdirSync(dropInDirectoryOf(policyFile), { recursive: true });
  writeFileSync(file, text);
  return file;
}

test('a drop-in takes effect at a reload, and a refused one leaves the old policy in force', async () => {
  const box = testSandbox();
  const daemon = await protect(box, clamd);
  const [spared, other] = [box.write('spared', infected()), box.write('other', infected())];
  const opens = async () => [await tryOpen(spared), await tryOpen(other)];
  expect(await opens()).toEqual(['EPERM', 'EPERM']);

  dropIn(daemon.policyFile, '10.yaml', `exclude: { paths: ${spared}, users: no-such-user }`);
  await daemon.reload();
  expect(await opens()).toEqual(['ok', 'EPERM']);
  const { policy_sha256 } = await daemon.json<{ policy_sha256: string }>('check');

  const bad = dropIn(daemon.policyFile, '20.yaml', 'mode: monitor\nlog: { level: loud }');
  const { code, stderr } = await daemon.cli('reload');
  expect([code, stderr]).toEqual([2, expect.stringContaining(`${bad}:2:15: log.level: "loud"`)]);
  expect(await opens()).toEqual(['ok', 'EPERM']);
  expect(await daemon.status()).toMatchObject({ policy_sha256, policy_file: daemon.policyFile });

  const elsewhere = box.write('elsewhere.yaml', 'control: { socket: /no/socket }');
  dropIn(elsewhere, '1.yaml', 'control: { socket: /no/other }');
  dropIn(elsewhere, '2.yaml', `control:\n  socket: ${daemon.controlSocket}\nlog: [`);
  dropIn(elsewhere, '3.yml', 'control: { socket: /no/third }');
  const { stdout } = await fangate('status', '--json', '-c', elsewhere);
  expect(JSON.parse(stdout)).toMatchObject({ policy_sha256 });
});

test('check names the files, and prints a policy that means the same, with no password', async () => {
  const box = testSandbox();
  const key = box.write('key', 'k'.repeat(32));
  chmodSync(key, 0o600);
  const main = box.write('policy.yaml', 'version: 1\nscanner: { clamd_conf: null }');
  const files = [
    main,
    dropIn(main, 'a.yaml', 'watch: [{ path: /no/uploads, timeout: 1m }]'),
    dropIn(main, 'b.yaml', `cache: { shared: { url: 'redis://:hunter2@c', key_file: ${key} } }`),
  ];
  const checked = JSON.parse((await fangate('check', '--json', '-c', main)).stdout);
  expect(checked).toMatchObject({ files, policy_sha256: expect.stringMatching(/^[\da-f]{64}$/) });
  const { stdout: summary } = await fangate('check', '-c', main);
  for (const part of [...files, checked.policy_sha256, 'timeout 1'])
    expect(summary).toContain(part);

  for (const flags of [[], ['--json']]) {
    const { code, stdout, stderr } = await fangate('check', '--print', ...flags, '-c', main);
    expect([code, stderr]).toEqual([0, `${checked.notes.join('\n')}\n`]);
    expect(stdout).toMatch(/max_entries"?: 1000000/);
    expect(stdout + stderr + JSON.stringify(checked)).not.toContain('hunter2');
    const again = await fangate('check', '--json', '-c', box.write('printed.yaml', stdout));
    const { policy, policy_sha256 } = checked;
    expect(JSON.parse(again.stdout)).toMatchObject({ policy, policy_sha256 });
  }
});

test('a directory of drop-ins that this user may not read is not taken for an empty one', () => {
  const box = testSandbox();
  const main = box.write('policy.yaml', 'version: 1\nwatch: [{ path: /srv }]');
  mkdirSync(dropInDirectoryOf(main), { mode: 0o000 });
  const asUnprivileged = (command: string) => {
    const drop = '--bounding-set=-dac_override,-dac_read_search';
    const words = [drop, process.execPath, join(PROJECT, 'bin/fangate.js'), command, '-c', main];
    return spawnSync('setpriv', words, { encoding: 'utf8', timeout: 50_000 });
  };
  expect(asUnprivileged('check')).toMatchObject({
    status: 2,
    stderr: expect.stringMatching(/policy.d:1:1: cannot read .*: permission denied/),
  });
  expect(asUnprivileged('status').stderr).toMatch(/policy.d: run this with sudo/);
});
