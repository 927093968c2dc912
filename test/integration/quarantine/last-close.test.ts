// A file that a process is writing stays until its last close, through the real daemon.
import * as fs from 'node:fs';
import { expect, test } from 'vitest';
import { marker } from '../../../src/demo/samples.js';
import { testSandbox } from '../../support/fixtures.js';
import { Opener, tryOpen, USER } from '../../support/opener.js';
import { until } from '../../support/project.js';
import { protect, suiteClamd } from '../../support/protect.js';
import { holdForWriting, tree, WRITERS } from './support.js';

const clamd = suiteClamd();
const on_detect = 'quarantine';

async function detectWhileWritten(how: (typeof WRITERS)[number]) {
  const box = testSandbox();
  const path = box.write('file', marker(), { uid: USER });
  const writer = await holdForWriting(box, path, how);
  const daemon = await protect(box, clamd, { on_detect });
  expect(await tryOpen(path)).toBe('EPERM');
  expect(await daemon.waitForLog({ event: 'quarantined', path })).toMatchObject({
    removed: false,
    note: expect.stringContaining('open for writing'),
  });
  return { box, path, writer, daemon };
}

test.each(WRITERS)('a file with a writing %s is copied, left and still denied', async (how) => {
  const { box, path, daemon } = await detectWhileWritten(how);
  expect([await tryOpen(path), tree(box.root)]).toEqual(['EPERM', ['file']]);
  expect(await daemon.json('quarantine', 'list')).toMatchObject([{ path }]);
});

test.each(WRITERS)('a file is taken at the last close of a %s', async (how) => {
  const { box, path, writer, daemon } = await detectWhileWritten(how);
  await writer.release();
  await daemon.waitForLog({ event: 'quarantined', path, removed: true, access: 'write' });
  expect(tree(box.root)).toEqual([]);
  expect(await daemon.json('quarantine', 'list')).toMatchObject([{ path }]);
});

test('an opener that wanted to write, and was denied, does not keep the file', async () => {
  const box = testSandbox();
  const path = box.write('file', marker());
  await protect(box, clamd, { on_detect });
  expect((await Opener.start(box).try('open-both', path)).result).toBe('EPERM');
  await until('the file to go', () => !fs.existsSync(path));
});
