// clamd answers OK for a descriptor whose reads fail. Only a file that was read may be called clean.
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { eicar } from '../../src/demo/samples.js';
import { MIB, startPool, TRANSPORTS, unix } from '../support/clamd.js';
import { idlePolicy } from '../support/commands.js';
import { fangate } from '../support/daemon.js';
import { failingDisk } from '../support/failing-disk.js';
import { testSandbox } from '../support/fixtures.js';
import { mountFuse } from '../support/fuse.js';
import { tryOpen } from '../support/opener.js';
import { run } from '../support/project.js';
import { clean, protect, startClamd, suiteClamd } from '../support/protect.js';

const clamd = suiteClamd();
const UNREADABLE = { kind: 'error', detail: 'cannot read the file (EIO)' };

test('a file on a failing disk gets the error fallback, and is denied once it is readable', async () => {
  const box = testSandbox();
  const { file, fail, heal } = failingDisk(box, 0);
  const daemon = await protect(box, clamd);
  fail();
  expect(await tryOpen(file)).toBe('ok');
  for (const config of [daemon.policyFile, idlePolicy(box, clamd)]) {
    const { code, stdout } = await fangate('scan', file, '--json', '--config', config);
    expect([code, JSON.parse(stdout).results]).toMatchObject([
      2,
      [{ verdict: 'error', detail: UNREADABLE.detail }],
    ]);
  }
  await daemon.waitForLog({ event: 'fallback', reason: 'error', path: file });
  heal();
  expect(await tryOpen(file)).toBe('EPERM');
});

test('in monitor mode it is logged as an error, and found once it is readable', async () => {
  const box = testSandbox();
  const { file, fail, heal } = failingDisk(box, 4096);
  const daemon = await protect(box, clamd, { mode: 'monitor' });
  fail();
  await tryOpen(file);
  await daemon.waitForLog({ event: 'fallback', reason: 'error', path: file });
  heal();
  await tryOpen(file);
  await daemon.waitForLog({ event: 'detection', path: file });
});

test.each(TRANSPORTS)(
  'over %s, one bad block in a large file is an error',
  async (_, addressOf) => {
    const box = testSandbox();
    const { file, fail, heal } = failingDisk(box, 2 * MIB);
    const { scanFile } = await startPool(box, [addressOf(clamd)]);
    fail();
    expect(await scanFile(file)).toEqual(UNREADABLE);
    heal();
    expect((await scanFile(file)).kind).toBe('infected');
  },
);

test.each([
  ['infected', 25 * MIB],
  ['error', 1024],
])('a failure that only clamd met gives %s, if %d bytes can be streamed', async (kind, limit) => {
  const box = testSandbox();
  const { file, fail, heal } = failingDisk(box, 4096);
  const single = await startClamd(box, { conf: { MaxThreads: '1' } });
  const { scanFile } = await startPool(box, [unix(single)], {
    clamd: { streamMaxLengthBytes: limit },
  });
  readFileSync(file);
  single.freeze();
  const outcome = scanFile(file);
  // The pool is in this process, and sees nothing until these steps are over.
  run('dd', `if=${file}`, 'iflag=nocache', 'count=0');
  fail();
  single.thaw();
  // Once it has told its version, clamd has our request. Only a scan in a session queues behind it.
  const clamdscan = (...args: string[]) =>
    run('clamdscan', '--config-file', single.confFile, ...args);
  clamdscan('--version');
  clamdscan('--fdpass', '--multiscan', box.write('next-in-line', clean()));
  heal();
  expect((await outcome).kind).toBe(kind);
});

test('a file whose reads end before its size is an error', async () => {
  const box = testSandbox();
  const backing = box.scratch();
  writeFileSync(join(backing, 'uncached'), Buffer.concat([Buffer.alloc(8192), eicar()]));
  writeFileSync(join(backing, 'ends-at'), '8192');
  const { point } = mountFuse(box, 'fuse', backing);
  const { scanFile } = await startPool(box, [unix(clamd)]);
  expect(await scanFile(join(point, 'uncached'), { remote: true })).toEqual({
    kind: 'error',
    detail: 'cannot read the file (ENODATA)',
  });
});

test('a file that has shrunk, and one with holes too large to stream, are clean', async () => {
  const box = testSandbox();
  const { scan, scanFile } = await startPool(box, [unix(clamd)], {
    clamd: { streamMaxLengthBytes: MIB },
  });
  expect((await scan(clean(), { sizeBytes: 8192, remote: true })).kind).toBe('clean');
  const sparse = box.write('sparse', clean());
  run('truncate', '--size', '2M', sparse);
  expect((await scanFile(sparse)).kind).toBe('clean');
});
