// A written file is scanned once its last writer lets go, whether or not that close is heard.
import { renameSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { eicar } from '../../src/demo/samples.js';
import {
  checkpointOf,
  detected,
  expectFoundOnce,
  untilCheckpointAfter,
} from '../support/background.js';
import { testSandbox } from '../support/fixtures.js';
import { Opener, USER } from '../support/opener.js';
import { until } from '../support/project.js';
import { clean, protect, suiteClamd, untilIdle } from '../support/protect.js';

const clamd = suiteClamd();
const uploads = (path: string) => ({ watch: [{ path, events: ['open', 'write'] }] });

test('an upload whose last writer closes it outside the watch is found', async () => {
  const box = testSandbox();
  const daemon = await protect(box, clamd, uploads(box.mkdir('w')));
  const [job, moved] = [Opener.start(box), `${box.mkdir('out')}/file`];
  await job.must('hold-write', box.path('w/file'));
  box.write('w/file', eicar());
  renameSync(box.path('w/file'), moved);
  await until('its turn', () => checkpointOf(daemon).files.length === 1);
  await untilIdle(daemon);
  expect(detected(daemon)).toEqual([]);
  await job.must('close');
  await expectFoundOnce(daemon, [moved]);
});

test.for([
  ['has been written', 0],
  ['was still empty at its turn', 600],
] as const)('a new file that %s, and is closed after a crash, is found', async ([, pauseMs]) => {
  const box = testSandbox();
  const first = await protect(box, clamd, uploads(box.mkdir('w')));
  const [uploader, file] = [Opener.start(box), box.path('w/upload')];
  await uploader.must('hold-write', file);
  await sleep(pauseMs);
  await uploader.must('write-held', eicar());
  await sleep(150);
  box.write('w/other', clean());
  await untilCheckpointAfter(first, file);
  await first.stop('SIGKILL');
  await uploader.must('close');
  await expectFoundOnce(await first.again(), [file]);
});

test('a file that is overwritten before a stop and closed during it is found, unless its writer is excluded', async () => {
  const box = testSandbox();
  const files = [USER, USER + 1].map((uid) => box.write(`w/${uid}`, clean(), { uid }));
  const exclude = { users: [USER + 1] };
  const first = await protect(box, clamd, { ...uploads(box.path('w')), exclude });
  const writers = [USER, USER + 1].map((uid) => Opener.start(box, { uid }));
  for (const [at, writer] of writers.entries()) {
    await writer.must('hold-write', files[at]!);
    await writer.must('write-held', eicar());
  }
  await sleep(150);
  await first.stop();
  for (const writer of writers) await writer.must('close');
  await expectFoundOnce(await first.again(), [files[0]!]);
});
