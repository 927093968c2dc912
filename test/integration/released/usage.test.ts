// The released commands and flags, and the exit status of a usage error.
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { execute, FANGATE } from '../../support/commands.js';
import { fangate } from '../../support/daemon.js';
import { suiteSandbox } from '../../support/fixtures.js';
import { exits } from './support.js';

const box = suiteSandbox();
const absent = join(box.aside, 'absent');
const config = ['-c', absent, '--config', absent];
const client = [...config, '--socket', absent, '--json'];

test.each([
  ['run', 1, [...config, '-w', box.root, '--watch', box.root]],
  ['demo', 1, ['--json']],
  ['check', 2, [...config, '--json']],
  ['status', 1, client],
  ['reload', 1, client],
  ['doctor', 1, [...config, '--json']],
  ['explain', 1, [absent, ...client]],
  ['top', 1, client],
  ['trace', 1, [absent, ...client]],
  ['scan', 2, [absent, ...client]],
  ['quarantine', 1, ['restore', '0', ...config, '--json', '--to', absent]],
  ['import-clamonacc', 2, [absent, '--json']],
])('%s takes its flags, and exits with %i at one that it lacks', async (name, code, words) => {
  // Only the first unknown flag is named, so all before it were accepted.
  const result = await execute(box, [...FANGATE, name, ...words, '--never-a-flag']);
  expect(result).toMatchObject({ code, stderr: expect.stringContaining('--never-a-flag') });
});

test('an unknown command exits with 2', async () => {
  await exits(2, fangate('never-a-command'));
});

test.each([
  ['--version', /^\d+\.\d+\.\d+/],
  ['-V', /^\d+\.\d+\.\d+/],
  ['--help', /^Usage: fangate/],
  ['-h', /^Usage: fangate/],
  ['help scan', /^Usage: fangate scan/],
  ['scan --help', /^Usage: fangate scan/],
])('%s exits with 0', async (words, output) => {
  expect(await exits(0, fangate(...words.split(' ')))).toMatch(output);
});
