// A queued file that cannot be had or scanned is tried again, or else counted, and holds up no other.
import * as fs from 'node:fs';
import { expect, test } from 'vitest';
import { eicar } from '../../src/demo/samples.js';
import { expectFoundOnce, heldBelow, withoutClamd } from '../support/background.js';
import { FakeClamd, relayTo } from '../support/fake-clamd.js';
import { testSandbox } from '../support/fixtures.js';
import { mountFuse } from '../support/fuse.js';
import { crowd } from '../support/opener.js';
import { until } from '../support/project.js';
import {
  clean,
  infected,
  numbered,
  PATIENTLY,
  protect,
  startClamd,
  suiteClamd,
  untilIdle,
} from '../support/protect.js';

const clamd = suiteClamd();
const uploads = (path: string) => ({ watch: [{ path, events: ['write'] }] });

test('each file that ends without a verdict is counted under one reason', async () => {
  const box = testSandbox();
  const daemon = await protect(box, clamd, {
    ...uploads(box.root),
    scanner: { max_file_size: '1KiB' },
  });
  await daemon.whileStopped(() => {
    box.write('large', Buffer.alloc(2000));
    fs.rmSync(box.write('deleted', clean()));
    box.write('empty', '');
    box.write('clean', clean());
    fs.symlinkSync('clean', box.path('link'));
  });
  await daemon.waitForLog({ event: 'fallback', reason: 'oversize' });
  await untilIdle(daemon);
  const counts = Object.entries((await daemon.status()).background.unscanned);
  expect(Object.fromEntries(counts.filter(([, count]) => count > 0))).toEqual({
    oversize: 1,
    gone: 1,
  });
});

test('on an overlay, no descriptor is held for long, and a file is found in its directory or logged', async () => {
  const box = testSandbox();
  const { merged } = box.overlay('fs');
  const own = await startClamd(box);
  const daemon = await protect(box, own, uploads(merged));
  await withoutClamd(daemon, own);
  const [early, replaced, relinked, far] = ['early', 'replaced', 'relinked', 'far'].map((name) =>
    box.write(`fs/${name}`, eicar()),
  );
  await until('the backlog', async () => (await daemon.status()).background.backlog === 4);
  const other = box.mkdir('fs/other');
  fs.renameSync(early, `${other}/early`);
  fs.linkSync(relinked, `${relinked}-moved`);
  fs.unlinkSync(relinked);
  await expect.poll(() => heldBelow(daemon, merged), PATIENTLY).toEqual([]);
  fs.renameSync(replaced, `${replaced}-moved`);
  box.write('fs/replaced', clean());
  fs.renameSync(far, `${other}/far`);
  await own.start();
  await expectFoundOnce(daemon, [`${other}/early`, `${replaced}-moved`, `${relinked}-moved`]);
  await daemon.waitForLog({ event: 'missed', path: far });
  expect((await daemon.status()).background.unscanned.gone).toBe(1);
});

test('on an overlay, it holds no more descriptors than its share of the budget', async () => {
  const box = testSandbox();
  const { merged } = box.overlay('fs');
  const own = await startClamd(box);
  const daemon = await protect(box, own, uploads(merged), { descriptors: 256 });
  await withoutClamd(daemon, own);
  const files: string[] = [];
  while (files.length < 60) {
    files.push(box.write(`fs/${files.length}`, eicar()));
    await until(
      'its place',
      async () => (await daemon.status()).background.backlog === files.length,
    );
    expect(heldBelow(daemon, merged).length).toBeLessThanOrEqual(256 / 8);
  }
  await own.start();
  await expectFoundOnce(daemon, files);
});

test('four large files at most are in hand at once, and a small one passes those that wait', async () => {
  const box = testSandbox();
  const fake = await FakeClamd.start(box);
  const scanner = { address: `tcp://127.0.0.1:${fake.port}`, workers: 40 };
  const daemon = await protect(box, clamd, { ...uploads(box.root), scanner });
  const held = [];
  fake.onScan = (request) => held.push(request);
  numbered(8, (index) => box.write(`large-${index}`, Buffer.alloc(2 * 2 ** 20, index + 1)));
  await until('four scans', () => held.length >= 4);
  fake.onScan = (request) => request.reply(`${request.prefix}stream: Small FOUND\0`);
  await daemon.waitForLog({ event: 'detection', path: box.write('small', clean()) });
  expect(held).toHaveLength(4);
  expect(daemon.lines({ event: 'detection' })).toHaveLength(1);

  for (const request of held) request.reply(`${request.prefix}stream: Large FOUND\0`);
  await until('all', () => daemon.lines({ event: 'detection' }).length === 9);
});

test('a scan that fails is tried again, and counted once if it keeps failing', async () => {
  const box = testSandbox();
  const fake = await FakeClamd.start(box);
  const scanner = { address: `tcp://127.0.0.1:${fake.port}` };
  const daemon = await protect(box, clamd, { ...uploads(box.root), scanner });
  let failures = 2;
  fake.onScan = (request) =>
    failures-- > 0 ? request.reply(`${request.prefix}No memory ERROR\0`) : relayTo(clamd, request);
  await expectFoundOnce(daemon, [box.write('first', eicar())]);
  expect((await daemon.status()).background.unscanned.error).toBe(0);

  failures = Infinity;
  await daemon.waitForLog({
    event: 'fallback',
    reason: 'error',
    path: box.write('next', infected()),
  });
  await untilIdle(daemon);
  expect((await daemon.status()).background.unscanned.error).toBe(1);
});

test('scans that hang on a file server hold up no local file', async () => {
  const box = testSandbox();
  const backing = box.scratch();
  const names = numbered(6, (index) => `hangs-on-read-${index}`);
  for (const name of names) box.write(`${backing}/${name}`, clean());
  const fuse = mountFuse(box, 'fuse', backing);
  const own = await startClamd(box);
  const watch = [{ path: fuse.point, mode: 'monitor' }, ...uploads(box.mkdir('w')).watch];
  const daemon = await protect(box, own, { watch, scanner: { workers: 16 } });
  await withoutClamd(daemon, own);
  await crowd(
    'open',
    names.map((name) => `${fuse.point}/${name}`),
    { processes: 1, repeat: 6 },
  );
  await until('the backlog', async () => (await daemon.status()).background.backlog === 6);
  await own.start();
  await fuse.untilHanging();
  await daemon.waitForLog({ event: 'detection', path: box.write('w/file', eicar()) });
});
