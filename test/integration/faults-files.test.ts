// Files that are not what they seem, floods of opens, and a log that nobody reads.
import { once } from 'node:events';
import * as fs from 'node:fs';
import { createServer, Socket } from 'node:net';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { eicar } from '../../src/demo/samples.js';
import type { Daemon } from '../support/daemon.js';
import { testSandbox } from '../support/fixtures.js';
import { crowd, Opener, tally, tryOpen, USER } from '../support/opener.js';
import { run, until } from '../support/project.js';
import {
  clean,
  decisions,
  missesOf,
  numbered,
  PATIENTLY,
  protect,
  startClamd,
  suiteClamd,
} from '../support/protect.js';
import { Relay } from '../support/relay.js';

const clamd = suiteClamd();

/** The size of the fullest descriptor table among the daemon's threads. */
function descriptors(daemon: Daemon): number {
  const tasks = `/proc/${daemon.pid}/task`;
  const sizes = fs.readdirSync(tasks).map((task) => fs.readdirSync(join(tasks, task, 'fd')).length);
  return Math.max(...sizes);
}

test('on 256 descriptors, 1,000 openers at once and 50,000 opens meet no stray denial, and leak none', async () => {
  const box = testSandbox();
  const files = numbered(2000, (n) => box.write(`file-${n}`, clean(), { uid: USER }));
  const workers = 4;
  const daemon = await protect(box, clamd, { scanner: { workers } }, { descriptors: 256 });
  const baseline = descriptors(daemon);

  // The kernel wakes every waiter at each answer, so the largest crowd makes few of the opens.
  expect(tally(await crowd('open', files, { processes: 1000 }))).toEqual({ ok: 1000 });
  expect(tally(await crowd('open', files, { processes: 10, repeat: 4900 }))).toEqual({
    ok: 49_000,
  });
  const counters = async () => (await daemon.status()).counters;
  await expect.poll(counters, PATIENTLY).toMatchObject({ held_descriptors: 0, lost_events: 0 });
  expect(await decisions(daemon)).toMatchObject({
    'clean allow': expect.any(Number),
    'overload allow': expect.any(Number),
  });
  // Each worker keeps its connection to clamd.
  await expect.poll(() => descriptors(daemon), PATIENTLY).toBeLessThanOrEqual(baseline + workers);
  expect(await tryOpen(box.write('infected', eicar()))).toBe('EPERM');
}, 180_000);

test('moves into a watch, scan and explain open no FIFO, and scan no socket or device', async () => {
  const box = testSandbox();
  // An open for reading, however brief, would end the wait of a FIFO's writer.
  const fifos = ['in/fifo', 'in/tree/fifo'].map((name) => box.path(name));
  for (const name of ['in/last', 'in/tree/below/last']) box.write(name, eicar());
  run('mkfifo', ...fifos);
  run('mknod', box.path('in/tree/zero'), 'c', '1', '5');
  const server = createServer().listen(box.path('in/tree/socket'));
  box.defer(() => server.close());
  await once(server, 'listening');
  const writers = fifos.map((fifo) => {
    const opener = Opener.start(box);
    opener.try('write', fifo, 'hello').catch(() => {}); // What it wrote is read below.
    return opener;
  });
  // The call in which they sleep is openat, known by its AT_FDCWD.
  const waiting = () =>
    writers.map(({ pid }) => /^\d+ 0xf+9c /.test(fs.readFileSync(`/proc/${pid}/syscall`, 'utf8')));
  await expect.poll(waiting, PATIENTLY).toEqual([true, true]);
  const daemon = await protect(box, clamd, {
    watch: [{ path: box.mkdir('w'), events: ['write'] }],
  });

  // Each infected file has its turn after a FIFO.
  for (const name of ['fifo', 'last', 'tree']) {
    fs.renameSync(box.path('in', name), box.path('w', name));
  }
  for (const name of ['w/last', 'w/tree/below/last']) {
    await daemon.waitForLog({ event: 'detection', path: box.path(name) });
  }
  expect(waiting(), 'after the moves').toEqual([true, true]);

  const named = ['fifo', 'zero', 'socket'].map((name) => box.path('w/tree', name));
  const report = await daemon.json('scan', box.path('w'), ...named);
  expect(waiting(), 'after scan').toEqual([true, true]);
  expect(report).toMatchObject({ totals: { clean: 0, infected: 2, skipped: 4, error: 3 } });
  expect(await daemon.json('explain', box.path('w/fifo'))).toMatchObject({ exists: true });
  expect(waiting(), 'after explain').toEqual([true, true]);

  // Each infected file twice, and nothing else.
  expect(await missesOf(daemon)).toBe(4);
  expect(run('cat', box.path('w/fifo'), box.path('w/tree/fifo'))).toBe('hellohello');
});

describe('a file that changes during its scan', () => {
  const changes: [string, (user: Opener, file: string) => Promise<unknown>][] = [
    ['renamed', (user, file) => user.must('rename', file, `${file}.moved`)],
    ['unlinked', (user, file) => user.must('unlink', file)],
    ['truncated', (user, file) => user.must('truncate', file, 0)],
  ];

  test.each(changes)(
    '%s after clamd read it: one answer, one line, and nothing wrong cached',
    async (how, change) => {
      const box = testSandbox();
      const relay = await Relay.start(box, clamd.port);
      const file = box.write('file', eicar(), { uid: USER });
      const daemon = await protect(box, clamd, { scanner: { address: relay.address } });

      relay.hold();
      const opening = tryOpen(file);
      await relay.untilHeld();
      await change(Opener.start(box, { uid: USER }), file);
      relay.release();
      expect(await opening).toBe('EPERM');
      expect(await decisions(daemon)).toEqual({ 'infected deny': 1 });
      await daemon.waitForLog({ event: 'detection' });

      expect(await tryOpen(box.write('file', clean(), { uid: USER }))).toBe('ok');
      expect(
        daemon.lines(({ event }) => event === 'detection' || event === 'fallback'),
      ).toHaveLength(1);
      if (how === 'renamed') expect(await tryOpen(`${file}.moved`)).toBe('EPERM');
    },
  );

  test('truncated before clamd read it: the verdict is not kept for the content that comes back', async () => {
    const box = testSandbox();
    const frozen = await startClamd(box);
    const file = box.write('file', eicar(), { uid: USER });
    // Or clamd would get a copy.
    const daemon = await protect(box, frozen, { cache: { stored: 0 } });

    frozen.freeze();
    const opening = tryOpen(file);
    await until('the scan', async () => (await daemon.status()).scanner.scans > 0);
    const user = Opener.start(box, { uid: USER });
    await user.must('truncate', file, 20);
    frozen.thaw();
    expect(await opening).toBe('ok');
    await user.must('overwrite', file, eicar());
    expect(await tryOpen(file)).toBe('EPERM');
  });
});

test("when the log's reader stops, decisions go on, and the dropped lines are counted and reported", async () => {
  const box = testSandbox();
  const fifo = join(box.scratch(), 'log');
  run('mkfifo', fifo);
  const stdout = fs.openSync(fifo, 'r+');
  box.defer(() => fs.closeSync(stdout));
  // Long names fill the log's backlog with few opens.
  const directory = numbered(14, () => 'd'.repeat(250)).join('/');
  const files = numbered(1000, (n) => box.write(`${directory}/${n}`, eicar()));
  const daemon = await protect(box, clamd, {}, { stdout });

  expect(tally(await crowd('open', files, { processes: 4, repeat: 250 }))).toEqual({ EPERM: 1000 });
  expect(await tryOpen(box.write('clean', clean()))).toBe('ok');
  await until('dropped lines', async () => (await daemon.status()).dropped_log_lines);

  let log = '';
  const reader = new Socket({ fd: fs.openSync(fifo, 'r'), writable: false });
  box.defer(() => reader.destroy());
  reader.on('data', (data) => (log += data));
  const line = await until('the report', () => /^.*"event":"dropped".*\n/m.exec(log)?.[0]);
  expect(JSON.parse(line).count).toBeGreaterThan(0);
});
