// What the journal keeps for a crash between checkpoints, and how it gives way on a disk that is full.
import * as fs from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { eicar } from '../../src/demo/samples.js';
import {
  checkpointOf,
  expectFoundOnce,
  heldBelow,
  queueFile,
  untilLeftAlone,
  withoutClamd,
} from '../support/background.js';
import type { Daemon } from '../support/daemon.js';
import { testSandbox } from '../support/fixtures.js';
import { Opener, tryOpen } from '../support/opener.js';
import { run, until } from '../support/project.js';
import { PATIENTLY, protect, startClamd } from '../support/protect.js';
import type { Sandbox } from '../support/sandbox.js';

const uploads = (path: string) => ({ watch: [{ path, events: ['write'] }] });
const quarantineDisk = (box: Sandbox) =>
  box.mountImage(box.image('ext4', 16 * 2 ** 20), `${box.aside}/slow`);

async function queued(daemon: Daemon): Promise<void> {
  await until('its entry', async () => (await daemon.status()).background.backlog === 1);
}

/** Call while a directory named `draft` makes checkpoints fail: any other would remove the journal. */
async function untilJournaled(daemon: Daemon, path: string): Promise<void> {
  await until(`${path} in the journal`, () =>
    fs
      .readdirSync(queueFile(daemon, '.'))
      .filter((name) => name.startsWith('journal-'))
      .some((name) => fs.readFileSync(queueFile(daemon, name)).includes(path)),
  );
}

/** Kills it once `detect` has led to a detection, with no checkpoint and nothing quarantined. */
async function killAfterDetection(daemon: Daemon, disk: string, detect: () => Promise<unknown>) {
  await untilLeftAlone(daemon);
  fs.mkdirSync(queueFile(daemon, 'draft'));
  run('fsfreeze', '--freeze', disk);
  try {
    await detect();
    const { path } = await daemon.waitForLog({ event: 'detection' });
    await untilJournaled(daemon, String(path));
    process.kill(daemon.pid, 'SIGKILL');
  } finally {
    run('fsfreeze', '--unfreeze', disk);
  }
  await daemon.waitForExit();
  fs.rmdirSync(queueFile(daemon, 'draft'));
}

test('what it heard of just before a kill is found, though no walk would come upon it', async () => {
  const box = testSandbox();
  const read = box.write('monitored/file', eicar());
  const watch = [
    { path: box.mkdir('w'), events: ['write'] },
    { path: box.path('monitored'), mode: 'monitor' },
  ];
  box.write('out/tree/file', eicar());
  const own = await startClamd(box);
  const first = await protect(box, own, { watch });
  const reader = Opener.start(box);
  await withoutClamd(first, own);
  await untilLeftAlone(first);
  fs.mkdirSync(queueFile(first, 'draft'));
  fs.renameSync(box.write('w/file', eicar()), box.path('out/file'));
  await reader.must('read', read);
  await until('the queue', async () => (await first.status()).background.backlog === 2);
  fs.renameSync(box.path('out/tree'), box.path('w/tree'));
  fs.renameSync(box.path('w/tree'), box.path('out/moved'));
  await untilJournaled(first, box.path('w/tree'));
  await first.stop('SIGKILL');
  fs.rmdirSync(queueFile(first, 'draft'));
  await own.start();
  const second = await first.again();
  await expectFoundOnce(second, [read, box.path('out/file'), box.path('out/moved/file')]);
  expect(second.lines({ event: 'detection', path: read })).toMatchObject([{ pid: reader.pid }]);
  await untilLeftAlone(second);
  expect(fs.readdirSync(queueFile(second, '.')).sort()).toEqual([
    'checkpoint',
    'directories',
    'lock',
  ]);
});

test('a file that has left the watch is found after a checkpoint that failed and a kill', async () => {
  const box = testSandbox();
  const own = await startClamd(box);
  const first = await protect(box, own, uploads(box.mkdir('w')));
  await withoutClamd(first, own);
  await untilLeftAlone(first);
  fs.mkdirSync(queueFile(first, 'draft'));
  const moved = `${box.mkdir('out')}/file`;
  fs.renameSync(box.write('w/file', eicar()), moved);
  await first.waitForLog({ event: 'degraded', cause: 'state' });
  await first.stop('SIGKILL');
  fs.rmdirSync(queueFile(first, 'draft'));
  await own.start();
  await expectFoundOnce(await first.again(), [moved]);
});

test('on an overlay, a file that was reported after it had left the watch is taken after a kill', async () => {
  const box = testSandbox();
  const [own, disk] = [await startClamd(box), quarantineDisk(box)];
  box.overlay('fs');
  const first = await protect(box, own, {
    ...uploads(box.mkdir('fs/w')),
    on_detect: 'quarantine',
    quarantine: { directory: `${disk}/held` },
  });
  const moved = `${box.mkdir('fs/out')}/file`;
  await withoutClamd(first, own);
  await killAfterDetection(first, disk, async () => {
    const path = box.write('fs/w/file', eicar());
    await queued(first);
    fs.renameSync(path, moved);
    await own.start();
  });
  expect(fs.existsSync(moved)).toBe(true);
  await first.again();
  await expect.poll(() => fs.existsSync(moved), PATIENTLY).toBe(false);
});

test('a file that was denied just before a kill is taken after it, with no further open', async () => {
  const box = testSandbox();
  const [file, disk] = [box.write('file', eicar()), quarantineDisk(box)];
  const first = await protect(box, await startClamd(box), {
    on_detect: 'quarantine',
    quarantine: { directory: `${disk}/held` },
  });
  await killAfterDetection(first, disk, () => tryOpen(file));
  expect(fs.existsSync(file)).toBe(true);
  await first.again();
  await expect.poll(() => fs.existsSync(file), PATIENTLY).toBe(false);
});

test('on an overlay, a file that left the watch after the last checkpoint is found after a kill', async () => {
  const box = testSandbox();
  const own = await startClamd(box);
  const { merged } = box.overlay('fs');
  const first = await protect(box, own, uploads(box.mkdir('fs/w')));
  const moved = `${box.mkdir('fs/out')}/file`;
  await withoutClamd(first, own);
  const path = box.write('fs/w/file', eicar());
  await until('a checkpoint', () => checkpointOf(first).files.length === 1);
  fs.mkdirSync(queueFile(first, 'draft'));
  fs.renameSync(path, moved);
  await until('the file to be let go', () => heldBelow(first, merged).length === 0);
  await untilJournaled(first, moved);
  await first.stop('SIGKILL');
  fs.rmdirSync(queueFile(first, 'draft'));
  await own.start();
  await expectFoundOnce(await first.again(), [moved]);
});

test('on a disk with room for checkpoints alone, they go on under steady writes', async () => {
  const box = testSandbox();
  const directory = box.mountWith(`${box.aside}/small`, (point) =>
    run('mount', '-t', 'tmpfs', '-o', 'size=64k,mode=700', 'small', point),
  );
  const own = await startClamd(box);
  const daemon = await protect(box, own, { ...uploads(box.mkdir('w')), state: { directory } });
  await withoutClamd(daemon, own);
  for (let round = 0; round < 100; round++) {
    for (let at = 0; at < 20; at++) box.write(`w/${at}`, 'content');
    await sleep(30);
  }
  expect(daemon.lines({ event: 'degraded', cause: 'state' })).toEqual([]);
  await until('a checkpoint', () => checkpointOf(daemon).files.length === 20);
});

test('a checkpoint takes the last page of its disk back from the journal at once', async () => {
  const box = testSandbox();
  const directory = box.mountWith(`${box.aside}/small`, (point) =>
    run('mount', '-t', 'tmpfs', '-o', 'nr_blocks=16,mode=700', 'small', point),
  );
  const own = await startClamd(box);
  const daemon = await protect(box, own, { ...uploads(box.mkdir('w')), state: { directory } });
  await withoutClamd(daemon, own);
  await until('the directories to be known', () => checkpointOf(daemon).areas[0]?.root);
  await untilLeftAlone(daemon);
  const { bfree, bsize } = fs.statfsSync(directory);
  fs.writeFileSync(`${directory}/filler`, Buffer.alloc((bfree - 1) * bsize));
  box.write('w/file', 'content');
  await until('a checkpoint', () => checkpointOf(daemon).files.length === 1);
  expect(daemon.lines({ event: 'degraded', cause: 'state' })).toEqual([]);
});
