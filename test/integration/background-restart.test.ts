// What was pending at a stop or a crash, and what came meanwhile, is found after it.
import * as fs from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { gzipSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { eicar } from '../../src/demo/samples.js';
import {
  checkpointOf,
  detected,
  expectFoundOnce,
  queueFile,
  untilCheckpointAfter,
  untilLeftAlone,
  withoutClamd,
} from '../support/background.js';
import { testSandbox } from '../support/fixtures.js';
import { Opener } from '../support/opener.js';
import { run, until } from '../support/project.js';
import {
  clean,
  missesOf,
  numbered,
  PATIENTLY,
  protect,
  startClamd,
  suiteClamd,
  umountWhenIdle,
} from '../support/protect.js';

const clamd = suiteClamd();
const uploads = (path: string) => ({ watch: [{ path, events: ['write'] }] });

test.each(['SIGTERM', 'SIGKILL'] as const)(
  'after %s, all that is new is found, and nothing old is scanned',
  async (signal) => {
    const box = testSandbox();
    const old = ['w/old', 'w/kept/old', 'w/kept/deep/old'].map((name) => box.write(name, eicar()));
    for (const name of ['moved', 'linked', 'tree/a/file', 'touched/file'])
      box.write(`out/${name}`, eicar());
    const own = await startClamd(box);
    const first = await protect(box, own, uploads(box.path('w')));
    await withoutClamd(first, own);
    const pending = numbered(20, (index) => box.write(`w/pending${index}`, eicar()));
    await untilCheckpointAfter(first, pending.at(-1)!);
    await until('the directories to be known', () => checkpointOf(first).areas[0]?.root);
    const last = box.write('w/last', eicar());
    await first.stop(signal);

    const meanwhile = numbered(20, (index) => box.write(`w/kept/new${index}`, eicar()));
    fs.utimesSync(meanwhile[0]!, 1, 1);
    for (const name of ['moved', 'tree', 'touched'])
      fs.renameSync(box.path('out', name), box.path('w', name));
    fs.linkSync(box.path('out/linked'), box.path('w/linked'));
    // After this its times are those of a directory that only got a new entry.
    box.write('w/touched/note', clean());
    await own.start();
    const second = await first.again();
    const arrived = ['moved', 'linked', 'tree/a/file', 'touched/file'].map((name) =>
      box.path('w', name),
    );
    const all = [...pending, last, ...meanwhile, ...arrived];
    await expectFoundOnce(second, all);
    expect(await missesOf(second)).toBe(all.length + 1);
    expect(detected(first, second).filter((path) => old.includes(path))).toEqual([]);

    await second.stop();
    const third = await second.again();
    await expectFoundOnce(third, []);
    expect(await missesOf(third)).toBe(0);
  },
);

test('what is written to a directory or a mount that has come during a stop is found', async () => {
  const box = testSandbox();
  const watch = ['missing', 'w'].map((name) => ({ path: box.path(name), events: ['write'] }));
  box.write('w/old', eicar());
  const first = await protect(box, clamd, { watch });
  await first.stop();
  box.mount('tmpfs', 'w/mount');
  const files = ['missing/file', 'w/mount/file'].map((name) => box.write(name, eicar()));
  await expectFoundOnce(await first.again(), files);
});

test('on an overlay, files that are renamed while the walk after a stop lists them are found', async () => {
  const box = testSandbox();
  const { merged } = box.overlay('fs');
  const first = await protect(box, clamd, uploads(merged));
  await first.stop();
  const files = numbered(1000, (index) => box.write(`fs/${index}`, eicar()));
  const second = await first.again();
  for (const file of files) await sleep(1, fs.renameSync(file, `${file}.done`));
  const unreported = () => {
    const found = new Set(detected(second).map((path) => path.replace(/\.done$/, '')));
    return files.filter((file) => !found.has(file));
  };
  const isIdle = async () => (await second.status()).background.backlog === 0;
  await until('the backlog to drain', isIdle, 100_000);
  await expect.poll(unreported).toEqual([]);
}, 120_000);

test('whenever it is killed, each infected file is reported', async () => {
  const box = testSandbox();
  const daemons = [await protect(box, clamd, uploads(box.root))];
  const files: string[] = [];
  for (const afterMs of [0, 300, 1100]) {
    files.push(...numbered(100, (index) => box.write(`${afterMs}/${index}`, eicar())));
    await sleep(afterMs);
    await daemons.at(-1)!.stop('SIGKILL');
    daemons.push(await daemons.at(-1)!.again());
  }
  await expect.poll(() => [...new Set(detected(...daemons))], PATIENTLY).toEqual(files.sort());
});

test('a line of a journal that was cut short costs no other, and an unknown version costs a walk', async () => {
  const box = testSandbox();
  const old = box.write('w/old', eicar());
  const own = await startClamd(box);
  const first = await protect(box, own, uploads(box.path('w')));
  await withoutClamd(first, own);
  await untilLeftAlone(first);
  const idle = fs.readFileSync(queueFile(first));
  const moved = `${box.mkdir('out')}/file`;
  fs.renameSync(box.write('w/file', eicar()), moved);
  await until('a checkpoint', () => checkpointOf(first).files.length === 1);
  const line = JSON.stringify({ version: 1, file: checkpointOf(first).files[0] });
  await first.stop();
  fs.writeFileSync(queueFile(first), idle);
  fs.writeFileSync(queueFile(first, 'journal-0'), `\n${line.slice(0, 40)}\n${line}\n\0\0`);
  await own.start();
  const second = await first.again();
  await expectFoundOnce(second, [moved]);
  expect(second.lines({ event: 'degraded', cause: 'queue' })).toEqual([]);

  await second.stop();
  fs.writeFileSync(queueFile(first, 'journal-0'), '\n{"version":2}');
  const third = await second.again();
  const { msg } = await third.waitForLog({ event: 'degraded', cause: 'queue' });
  expect(msg).toContain('journal-0 has format version 2');
  await expectFoundOnce(third, [old]);
});

test.each(['ext4', 'xfs'] as const)(
  'on %s, what waits is found though the disk returns as another device',
  async (type) => {
    const box = testSandbox();
    const image = box.attach(box.image(type));
    const point = box.mountImage(image, 'disk');
    const own = await startClamd(box);
    const first = await protect(box, own, {
      mode: 'monitor',
      watch: [{ path: box.mkdir('disk/w') }],
    });
    await withoutClamd(first, own);
    const file = box.write('disk/w/file', eicar());
    const reader = Opener.start(box);
    await reader.must('read', file);
    await until('a checkpoint', () =>
      checkpointOf(first).files.some(({ uses }) =>
        uses.some(({ opener }) => opener.pid === reader.pid),
      ),
    );
    await first.stop('SIGKILL');
    const { dev } = fs.statSync(point);
    await umountWhenIdle(box, point);
    run('cp', '--sparse=always', image, `${image}.copy`);
    box.mountImage(`${image}.copy`, 'disk');
    expect(fs.statSync(point).dev).not.toBe(dev);
    await own.start();
    await (await first.again()).waitForLog({ event: 'detection', path: file, pid: reader.pid });
  },
);

test.each([
  ['is damaged', (bytes: Buffer) => bytes.subarray(0, -9)],
  ['has format version 2', () => gzipSync('{"version":2}')],
])('a checkpoint that %s costs a walk', async (why, spoil) => {
  const box = testSandbox();
  const file = box.write('old', eicar());
  const first = await protect(box, clamd, uploads(box.root));
  await first.stop();
  fs.writeFileSync(queueFile(first), spoil(fs.readFileSync(queueFile(first))));
  const second = await first.again();
  expect((await second.waitForLog({ event: 'degraded' })).msg).toContain(why);
  await expectFoundOnce(second, [file]);
});

test('a state directory inside the watch is private, makes no work, and is left alone when idle', async () => {
  const box = testSandbox();
  const watch = [{ path: box.root, events: ['open', 'write'] }];
  const daemon = await protect(box, clamd, { watch, state: { directory: box.path('state') } });
  await expectFoundOnce(daemon, [box.write('file', eicar())]);
  await untilLeftAlone(daemon, 2500);
  expect(fs.statSync(box.path('state/queue')).mode & 0o777).toBe(0o700);
  expect(await daemon.status()).toMatchObject({ state: 'protecting', scanner: { scans: 1 } });
});

test('where the directory is taken, full or no directory, it scans on and says so', async () => {
  const box = testSandbox();
  const holder = await protect(box, clamd, uploads(box.mkdir('other')));
  const small = box.mountWith(`${box.aside}/small`, (point) =>
    run('mount', '-t', 'tmpfs', '-o', 'size=64k', 'small', point),
  );
  fs.writeFileSync(`${small}/filler`, Buffer.alloc(65_536));
  const cases = {
    'another daemon is using it': holder.stateDirectory,
    ENOTDIR: box.write(`${box.aside}/file`, ''),
    ENOSPC: small,
  };
  for (const [why, directory] of Object.entries(cases)) {
    const daemon = await protect(box, clamd, {
      ...uploads(box.mkdir(why)),
      state: { directory },
      cache: { stored: 0 },
      history: { max_entries: 0 },
    });
    await expectFoundOnce(daemon, [box.write(`${why}/file`, eicar())]);
    expect((await daemon.status()).problems).toEqual([expect.stringContaining(why)]);
    if (directory !== small) continue;
    fs.rmSync(`${small}/filler`);
    await daemon.waitForScanner();
  }
});

test('a policy that stores nothing and gives the queue nothing to do needs no state directory', async () => {
  const box = testSandbox();
  const state = { directory: box.write(`${box.aside}/file`, '') };
  const nothing = { cache: { stored: 0 }, history: { max_entries: 0 } };
  const daemon = await protect(box, clamd, { state, ...nothing });
  expect((await daemon.status()).problems).toEqual([]);
  await daemon.reload({ ...daemon.policy, mode: 'monitor' });
  await daemon.waitForLog({ event: 'degraded', cause: 'state' });
});
