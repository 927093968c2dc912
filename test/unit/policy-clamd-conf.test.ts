import { spawnSync } from 'node:child_process';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import fc from 'fast-check';
import { afterAll, expect, test } from 'vitest';
import {
  clamdAddress,
  ClamdOptions,
  clamdSettings,
  findClamdConf,
} from '../../src/policy/clamd-conf.js';
import { inspectText } from '../../src/policy/load.js';
import { GiB, MiB } from '../../src/policy/values.js';

const directory = mkdtempSync(join(tmpdir(), 'fangate-conf-'));
const file = join(directory, 'clamd.conf');
afterAll(() => rmSync(directory, { recursive: true }));

async function scannerFor(conf: string, keys = '') {
  writeFileSync(file, conf);
  const text = `version: 1\nwatch: [{ path: /srv }]\nscanner: { clamd_conf: ${file}, ${keys} }`;
  const { policy, findings } = await inspectText('p', text);
  return { ...policy.scanner, notes: findings.notes };
}

test("clamd's user, database and limits are read from its file", async () => {
  const conf =
    'User root\r\nDatabaseDirectory "/a b"\r\nSelfCheck 0\r\nAlertExceedsMax Yes\r\n#MaxThreads 2';
  expect((await scannerFor(conf)).clamd).toMatchObject({
    file,
    user: 'root',
    uid: 0,
    databaseDirectory: '/a b',
    selfCheckSeconds: 0,
    alertExceedsMax: true,
    maxThreads: 10,
  });
  expect((await scannerFor('User no-such-user')).clamd.uid).toBeNull();
});

test.each([
  ['TCPSocket 3310\nLocalSocket /a.sock', '/a.sock'],
  ['LocalSocket /run/x.sock # main', '/run/x.sock'],
  ['LocalSocket "/run/x.sock"\t#main', '/run/x.sock'],
  ['LocalSocket /run/x#1.sock', '/run/x#1.sock'],
  ['LocalSocket "/run/x #1.sock"', '/run/x #1.sock'],
  ['TCPSocket 3310 # usual\nTCPAddr ::1 # only here', 'tcp://[::1]:3310'],
  ['TCPSocket 3310', 'tcp://127.0.0.1:3310'],
  ['TCPSocket 3310\nTCPAddr ::', 'tcp://[::1]:3310'],
  ['TCPSocket 1\nTCPAddr localhost\nTCPAddr ::1', 'tcp://localhost:1'],
  ['', '/run/clamav/clamd.ctl'],
])('the address for %j is %s', async (conf, text) => {
  expect((await scannerFor(conf)).addresses).toMatchObject([{ text }]);
});

test.each([
  ['1.4', 'old.sock # main', 'old.sock # main'],
  ['1.5', 'new.sock#main', 'new.sock'],
])('the socket that a clamd %s made of a line with # is found', async (_, written, made) => {
  writeFileSync(join(directory, made), '');
  const { addresses } = await scannerFor(`LocalSocket ${directory}/${written}`);
  expect(addresses).toMatchObject([{ path: join(directory, made) }]);
});

test("RHEL's file, which names no socket as shipped, gives RHEL's socket", () => {
  expect(clamdAddress(ClamdOptions.parse('/etc/clamd.d/scan.conf', ''))).toBe(
    '/run/clamd.scan/clamd.sock',
  );
});

test('an unusable socket in clamd.conf is a fault only when the policy names none', async () => {
  await expect(scannerFor('LocalSocket a.sock')).rejects.toThrow('scanner.address: set it');
  expect((await scannerFor('LocalSocket a.sock', 'address: /b')).addresses).toHaveLength(1);
});

test('the first of the usual files that exists is the default', async () => {
  writeFileSync(file, '');
  expect(await findClamdConf(['/no/clamd.conf', file, '/etc/passwd'])).toBe(file);
  expect(await findClamdConf(['/no/clamd.conf'])).toBeNull();
});

test.each([
  ['MaxFileSize 1M', '', MiB, 'MaxFileSize in'],
  ['MaxScanSize 2M', 'max_file_size: 3MiB', 2 * MiB, 'MaxScanSize in'],
  ['', 'max_file_size: 1GiB', 100 * MiB, 'default MaxFileSize'],
  ['MaxFileSize 0', 'max_file_size: 1GiB', 400 * MiB, 'default MaxScanSize'],
  ['MaxFileSize 0\nMaxScanSize 0', 'max_file_size: 8GiB', 2 * GiB - 3, 'MaxFileSize in'],
  ['StreamMaxLength 1M\nTCPSocket 3310', '', MiB, 'StreamMaxLength in'],
])('max_file_size is lowered, with a note, under %j', async (conf, keys, bytes, cause) => {
  expect(await scannerFor(conf, keys)).toMatchObject({
    maxFileSizeBytes: bytes,
    notes: [expect.stringContaining(cause)],
  });
});

test("limits within clamd's stand, with no note", async () => {
  expect(
    await scannerFor('StreamMaxLength 1M\nMaxThreads 12', 'max_file_size: 100M, workers: 12'),
  ).toMatchObject({ maxFileSizeBytes: 100 * MiB, workers: 12, notes: [] });
});

test('workers are lowered to MaxThreads, with a note', async () => {
  expect(await scannerFor('MaxThreads 3')).toMatchObject({
    workers: 3,
    notes: [expect.stringContaining('lowered to 3')],
  });
});

test('a value that clamd would refuse gets a note and its default', async () => {
  expect(await scannerFor('\nMaxThreads many')).toMatchObject({
    workers: 10,
    notes: [expect.stringContaining(`${file}:2: cannot read MaxThreads "many"`)],
  });
});

const NAMES = ['MaxFileSize', 'MaxScanSize', 'StreamMaxLength', 'MaxThreads', 'SelfCheck', 'User'];

test('any text gives usable limits', () => {
  const value = fc.oneof(
    fc.string({ unit: 'binary' }),
    fc.stringMatching(/^"?-?\d{0,400}[kMg]?"?$/),
  );
  const lines = fc.array(fc.tuple(fc.oneof(fc.constantFrom(...NAMES), fc.string()), value));
  const property = fc.property(lines, (each) => {
    const settings = clamdSettings(
      ClamdOptions.parse(file, each.map((line) => line.join(' ')).join('\n')),
    );
    const { maxThreads, maxFileSizeBytes, maxScanSizeBytes, streamMaxLengthBytes } = settings;
    for (const limit of [maxThreads, maxFileSizeBytes, maxScanSizeBytes, streamMaxLengthBytes]) {
      expect(Number.isSafeInteger(limit) && limit >= 1).toBe(true);
    }
    expect(maxFileSizeBytes).toBeLessThan(2 * GiB);
  });
  fc.assert(property, { seed: 1, numRuns: 1000 });
});

test("any layout is read as ClamAV's own clamconf reads it", () => {
  const size = fc.stringMatching(/^(0|0[1-7]{1,2}|[1-9]\d{0,3})[kKmM]?$/);
  const option = fc.oneof(
    fc.tuple(fc.constantFrom('MaxFileSize', 'MaxScanSize', 'StreamMaxLength'), size),
    fc.tuple(fc.constantFrom('MaxThreads', 'SelfCheck'), fc.stringMatching(/^0?[1-9]\d{0,2}$/)),
    fc.tuple(fc.constant('User'), fc.stringMatching(/^[a-z][a-z #]{0,6}[a-z]$/)),
  );
  const start = fc.constantFrom('', '', ' \t', '#', '  # ', '\n');
  const gap = fc.constantFrom(' ', '\t', '  \t ');
  const line = fc
    .tuple(start, option, gap, fc.constantFrom('', '"'), fc.constantFrom('', ' \t'))
    .map(
      ([before, [name, value], between, quote, after]) =>
        `${before}${name}${between}${quote}${value}${quote}${after}\n`,
    );
  const property = fc.property(fc.array(line, { minLength: 6 }), (lines) => {
    writeFileSync(file, lines.join(''));
    const { stdout, error } = spawnSync('clamconf', ['-c', directory], { encoding: 'utf8' });
    expect(error).toBeUndefined();
    const theirs = (name: string) => new RegExp(`^${name} = "(.*)"$`, 'm').exec(stdout)?.[1];
    const capped = (name: string, cap = 4 * GiB - 1) => Math.min(Number(theirs(name)), cap);
    const conf = ClamdOptions.parse(file, lines.join(''));
    const [user] = conf.all('User');
    // Which reading of a # is theirs depends on the installed release.
    expect(user?.readings ? Object.values(user.readings) : [user?.value]).toContain(theirs('User'));
    expect(clamdSettings(conf)).toMatchObject({
      maxThreads: capped('MaxThreads'),
      selfCheckSeconds: capped('SelfCheck'),
      maxFileSizeBytes: capped('MaxFileSize', 2 * GiB - 3),
      maxScanSizeBytes: capped('MaxScanSize'),
      streamMaxLengthBytes: capped('StreamMaxLength'),
    });
  });
  fc.assert(property, { seed: 1, numRuns: 40 });
});
