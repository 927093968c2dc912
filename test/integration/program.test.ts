// What report-notify.test.ts cannot see through a shell.
import { chmodSync, readFileSync, writeFileSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { runProgram } from '../../src/sys/program.js';
import { testSandbox } from '../support/fixtures.js';
import { mountFuse } from '../support/fuse.js';
import { threadsNamed, until } from '../support/project.js';

const outputOf = async (...command: string[]) =>
  String((await runProgram(command, { limitMs: 50_000, keep: 'stdout' })).output);

test('a program has no signal blocked', async () => {
  expect(await outputOf('grep', 'SigBlk', '/proc/self/status')).toMatch(/^SigBlk:\t0+\n$/);
});

test("a program's standing with the OOM killer is reset, and its parent's is not", async () => {
  const file = '/proc/self/oom_score_adj';
  const before = readFileSync(file);
  writeFileSync(file, '123');
  onTestFinished(() => writeFileSync(file, before));
  expect([await outputOf('cat', file), readFileSync(file, 'utf8')]).toEqual(['0\n', '123\n']);
});

test('a script with no #! line runs', async () => {
  expect(await outputOf(testSandbox().write('script', 'echo $1', { mode: 0o755 }), 'a')).toBe(
    'a\n',
  );
});

test('a program that is stuck before its execve is killed, and leaves no thread', async () => {
  const box = testSandbox();
  const backing = box.scratch();
  chmodSync(box.write(`${backing}/program`, '#!/bin/sh\n'), 0o755);
  const fuse = mountFuse(box, 'fuse', backing);
  await fuse.freeze();
  const outcome = await runProgram([`${fuse.point}/program`], { limitMs: 300, keep: 'stderr' });
  expect(outcome).toMatchObject({ problem: 'was ended after 0.3 s', overstayed: true });
  await until('its thread to end', () => threadsNamed(process.pid, 'fangate-child').length === 0);
});
