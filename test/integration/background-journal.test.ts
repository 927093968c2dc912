// The journal outlasts a checkpoint that fails, and gives way on a disk that is full.
import * as fs from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { eicar } from '../../src/demo/samples.js';
import {
  checkpointOf,
  expectFoundOnce,
  queueFile,
  untilLeftAlone,
  withoutClamd,
} from '../support/background.js';
import { testSandbox } from '../support/fixtures.js';
import { run, until } from '../support/project.js';
import { protect, startClamd } from '../support/protect.js';

const uploads = (path: string) => ({ watch: [{ path, events: ['write'] }] });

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
