// What the quarantine cannot take at once waits in the background queue.
import * as fs from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { eicar, infectedProgram } from '../../src/demo/samples.js';
import { checkpointOf, detected, heldBelow, LONG, withoutClamd } from '../support/background.js';
import { testSandbox } from '../support/fixtures.js';
import { crowd, Opener, tally, tryOpen } from '../support/opener.js';
import { run, until } from '../support/project.js';
import { numbered, protect, startClamd, suiteClamd, untilIdle } from '../support/protect.js';
import type { Sandbox } from '../support/sandbox.js';

const clamd = suiteClamd();
const on_detect = 'quarantine';

function fullDisk(box: Sandbox): string {
  const point = box.mountWith(`${box.aside}/small`, (at) =>
    run('mount', '-t', 'tmpfs', '-o', 'size=32m', 'small', at),
  );
  fs.writeFileSync(`${point}/filler`, Buffer.alloc(31 * 2 ** 20));
  return point;
}

test('all of 1,000 infected files that are opened are taken, and each is reported once', async () => {
  const box = testSandbox();
  const files = numbered(1000, (index) => box.write(`${index}`, eicar()));
  const daemon = await protect(box, clamd, { on_detect });
  expect(tally(await crowd('open', files, { processes: 1, repeat: 1000 }))).toEqual({
    EPERM: 1000,
  });
  await expect
    .poll(
      () =>
        daemon.lines({ event: 'quarantined' }).length +
        daemon.lines({ event: 'quarantine_failed' }).length,
      LONG,
    )
    .toBe(1000);
  expect(fs.readdirSync(box.root)).toEqual([]);
  expect(detected(daemon)).toEqual(files.sort());
}, 280_000);

test('a full quarantine is degraded, reads no file in vain, and takes it once there is room', async () => {
  const box = testSandbox();
  const size = 20 * 2 ** 20;
  const file = box.write('large', Buffer.concat([infectedProgram(), Buffer.alloc(size)]));
  const disk = fullDisk(box);
  const daemon = await protect(box, clamd, {
    on_detect,
    quarantine: { directory: `${disk}/held` },
  });
  const bytesRead = () =>
    Number(/^rchar: (\d+)/.exec(fs.readFileSync(`/proc/${daemon.pid}/io`, 'latin1'))![1]);
  expect(await tryOpen(file)).toBe('EPERM');
  await daemon.waitForLog({ event: 'quarantine_failed', path: file });
  const before = bytesRead();
  for (let tries = 0; tries < 6; tries++)
    await sleep(250, expect(await tryOpen(file)).toBe('EPERM'));
  expect(bytesRead() - before).toBeLessThan(size);
  expect(daemon.lines({ event: 'quarantine_failed' })).toHaveLength(1);
  expect((await daemon.status()).problems).toEqual([expect.stringContaining('is full')]);

  fs.rmSync(`${disk}/filler`);
  await daemon.waitForLog({ event: 'quarantined', path: file, removed: true }, { limitMs: 40_000 });
  await untilIdle(daemon);
  expect((await daemon.status()).state).toBe('protecting');
});

test('files that wait for a slow quarantine hold up no scan, and are all taken in the end', async () => {
  const box = testSandbox();
  const files = numbered(24, (index) => box.write(`taken/${index}`, eicar()));
  const disk = box.mountImage(box.image('ext4', 16 * 2 ** 20), `${box.aside}/slow`);
  const { bfree, bsize } = fs.statfsSync(disk);
  run('sh', '-c', 'head -c "$1" /dev/zero >"$2" || true', 'sh', `${bfree * bsize}`, `${disk}/fill`);
  const daemon = await protect(box, clamd, {
    watch: [
      { path: box.path('taken'), on_detect },
      { path: box.mkdir('uploads'), events: ['write'] },
    ],
    quarantine: { directory: `${disk}/held` },
  });
  for (const file of files) await tryOpen(file);
  await until('refusals', () => daemon.lines({ event: 'quarantine_failed' }).length === 24);

  run('fsfreeze', '--freeze', disk);
  try {
    await until('the next try', () => heldBelow(daemon, box.path('taken')).length > 0);
    await sleep(2500);
    const path = box.write('uploads/file', eicar());
    // In line behind them it would wait for over 20 s.
    await daemon.waitForLog({ event: 'detection', path }, { limitMs: 10_000 });
  } finally {
    run('fsfreeze', '--unfreeze', disk);
  }
  fs.rmSync(`${disk}/fill`);
  await expect.poll(() => fs.readdirSync(box.path('taken')), LONG).toEqual([]);
}, 120_000);

test("the quarantine's backlog outlasts a crash, and is judged by the policy that follows", async () => {
  const box = testSandbox();
  const [taken, spared] = [box.write('a/file', eicar()), box.write('b/file', eicar())];
  const disk = fullDisk(box);
  const watch = [{ path: box.path('a') }, { path: box.path('b') }];
  const first = await protect(box, clamd, {
    on_detect,
    watch,
    quarantine: { directory: `${disk}/held` },
  });
  for (const file of [spared, taken]) await tryOpen(file);
  await until('a checkpoint', () => checkpointOf(first).files.length === 2);
  await first.stop('SIGKILL');
  fs.rmSync(`${disk}/filler`);
  first.writePolicy({ ...first.policy, watch: [watch[0]!, { ...watch[1]!, on_detect: 'deny' }] });
  const second = await first.again();
  await second.waitForLog({ event: 'quarantined', path: taken, removed: true });
  await untilIdle(second);
  expect(fs.existsSync(spared)).toBe(true);
});

test.each(['restart', 'reload'])(
  'an upload that had left the watch, and waits for room or for a writer, is taken after a %s',
  async (change) => {
    const box = testSandbox();
    const disk = fullDisk(box);
    const own = await startClamd(box);
    let daemon = await protect(box, own, {
      on_detect,
      watch: [{ path: box.mkdir('w'), events: ['write'] }],
      quarantine: { directory: `${disk}/held` },
    });
    await withoutClamd(daemon, own);
    const [large, live] = [`${box.mkdir('out')}/large`, box.path('out/live')];
    const content = Buffer.concat([infectedProgram(), Buffer.alloc(2 * 2 ** 20)]);
    fs.renameSync(box.write('w/large', content), large);
    fs.renameSync(box.write('w/live', content), live);
    await own.start();
    for (const path of [large, live]) await daemon.waitForLog({ event: 'quarantine_failed', path });
    const writer = Opener.start(box, { uid: 0 });
    await writer.must('hold-write', live);
    await until('a wait for the writer', () =>
      checkpointOf(daemon).files.some(({ afterWriters }) => afterWriters),
    );

    if (change === 'restart') await daemon.stop();
    else await daemon.reload(daemon.policy);
    fs.rmSync(`${disk}/filler`);
    if (change === 'restart') daemon = await daemon.again();
    await writer.must('close');
    for (const path of [large, live])
      await daemon.waitForLog({ event: 'quarantined', path, removed: true }, { limitMs: 40_000 });
  },
  90_000,
);

test('on an overlay, a file that is renamed while it waits for the quarantine is logged', async () => {
  const box = testSandbox();
  const { merged } = box.overlay('fs');
  const file = box.write('fs/file', eicar());
  const quarantine = { directory: `${fullDisk(box)}/held` };
  const daemon = await protect(box, clamd, { on_detect, watch: [{ path: merged }], quarantine });
  await tryOpen(file);
  await daemon.waitForLog({ event: 'quarantine_failed', path: file });
  fs.renameSync(file, `${file}-moved`);
  await daemon.waitForLog({ event: 'quarantine_failed', path: file, detail: 'it has gone' });
});

test('a file that is too large to scan is stored, listed and restored', async () => {
  const box = testSandbox();
  const watch = [{ path: box.mkdir('w'), events: ['write'] }];
  const daemon = await protect(box, clamd, {
    watch,
    on_unscannable: 'quarantine',
    scanner: { max_file_size: '1KiB' },
  });
  const content = Buffer.alloc(5000, 'large');
  const path = box.write('w/large', content);
  const id = String((await daemon.waitForLog({ event: 'quarantined', path })).quarantine_id);
  expect(await daemon.json('quarantine', 'list')).toMatchObject([
    { id, signature: '', reason: 'oversize' },
  ]);
  expect((await daemon.cli('quarantine', 'list')).stdout).toContain('(oversize)');
  const { stdout } = await daemon.cli('quarantine', 'restore', id, '--to', box.path('back'));
  expect(stdout).toContain('outside every watch');
  expect(fs.readFileSync(box.path('back'))).toEqual(content);
});
