// The addon as this process loads it: which build it is, and what it does with a bad argument.
import {
  closeSync,
  mkdirSync,
  mkdtempSync,
  readFileSync,
  readlinkSync,
  realpathSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { addon } from '../../src/sys/addon.js';
import { expectTheChosenAddon, SHIPPED_ADDON, TEST_ADDON } from '../support/addons.js';
import { PROJECT, run } from '../support/project.js';

test('this process has the build that the run is meant to test, and no other', () => {
  addon();
  expectTheChosenAddon(process.pid);
});

test('FANGATE_FAULT is in the test build, and not in what is shipped', () => {
  expect(readFileSync(TEST_ADDON).includes('FANGATE_FAULT')).toBe(true);
  expect(readFileSync(SHIPPED_ADDON).includes('FANGATE_FAULT')).toBe(false);
  expect(() => run('grep', '-r', 'FANGATE_FAULT', `${PROJECT}/dist`, `${PROJECT}/bin`)).toThrow(
    expect.objectContaining({ status: 1 }),
  );
});

const RULES = {
  watches: [],
  filesystems: [],
  excludedPaths: [],
  sizeForAll: 1,
  allowsHashes: false,
  encryptedPrefix: '',
  noScanner: null,
};
const OPEN = {
  path: '/a',
  mountId: 1,
  laneKind: 'local',
  marked: true,
  monitored: false,
  file: null,
  cached: null,
  signature: '',
};
const NOT_A_DESCRIPTOR = 'must be a whole number from 0 to 2147483647';

test.each([
  ['receive', [], 'receive takes 1 arguments'],
  ['receive', [0, 0], 'receive takes 1 arguments'],
  ...[-1, 1.5, NaN, Infinity, 2 ** 32 + 1, '1', null].map((fd) => [
    'closeInBackground',
    [fd],
    `closeInBackground: argument 1 ${NOT_A_DESCRIPTOR}`,
  ]),
  ['send', [0, 'text', -1], 'send: argument 2 must be a Buffer'],
  ['whenReadable', [0, {}], 'whenReadable: argument 2 must be a function'],
  ['setTimes', [0, 1, 1n], 'setTimes: argument 2 must be a bigint'],
  ['connectUnix', [7], 'connectUnix: argument 1 must be a string'],
  ['startGate', [null], 'startGate: argument 1 must be an object'],
  ['predict', [{ ...RULES, excludedPaths: ['/', 1] }, OPEN], '1.excludedPaths[1] must be a string'],
  ['predict', [RULES, { ...OPEN, path: '/€' }], '2.path must have a character for each byte'],
  ['predict', [RULES, { ...OPEN, laneKind: 'far' }], '2.laneKind cannot be "far"'],
  ['predict', [RULES, { ...OPEN, cached: 'timeout' }], '2.cached must be a verdict'],
  ['predict', [{ ...RULES, noScanner: { reason: 'exempt', text: '' } }, OPEN], 'or a fallback'],
] as [string, unknown[], string][])(
  '%s(%o) throws a TypeError that says why',
  (name, args, why) => {
    const call = () => Reflect.get(addon(), name)(...args);
    expect(call).toThrow(TypeError);
    expect(call).toThrow(why);
  },
);

test.each([
  ['a/b', 'a/b'],
  ['a/link/b', 'a'],
  ['a/b/file', 'a/b'],
  ['a/missing/b', 'a'],
  ['a/b\0/c', 'a'],
])('descend on %j ends at %s', async (path, reached) => {
  const top = realpathSync(mkdtempSync(join(tmpdir(), 'fangate-')));
  onTestFinished(() => rmSync(top, { recursive: true }));
  mkdirSync(`${top}/a/b/c`, { recursive: true });
  symlinkSync('.', `${top}/a/link`);
  writeFileSync(`${top}/a/b/file`, '');
  const namesOf = (below: string) => `${top}/${below}`.split('/').slice(1);
  const { fd, steps } = await addon().descend(namesOf(path));
  onTestFinished(() => closeSync(fd));
  expect(readlinkSync(`/proc/self/fd/${fd}`)).toBe(`${top}/${reached}`);
  expect(steps).toBe(namesOf(reached).length);
});
