// The search for a renamed file that has no handle finds no other file, and costs little.
import * as fs from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { Renamed } from '../../src/background/renamed.js';
import { toRaw } from '../../src/model/raw.js';
import { testSandbox } from '../support/fixtures.js';
import { PATIENTLY } from '../support/protect.js';
import type { Sandbox } from '../support/sandbox.js';

/** Writes a file and renames it to NAME-1. Gives what the queue would know of it. */
async function upload(box: Sandbox, name: string) {
  const path = box.write(name, 'content');
  const known = [toRaw(path), String(fs.statSync(path).ino), Date.now()] as const;
  fs.renameSync(path, `${path}-1`);
  await sleep(20);
  return known;
}

test('a file that is renamed again after a listing is still found', async () => {
  const box = testSandbox();
  const renamed = new Renamed();
  const [first, second] = [await upload(box, 'first'), await upload(box, 'second')];
  expect(await renamed.find(...first)).toBe(box.path('first-1'));
  fs.renameSync(box.path('second-1'), box.path('second-2'));
  await expect.poll(() => renamed.find(...second), PATIENTLY).toBe(box.path('second-2'));
});

test('a file that was made after the write is not taken for it, whatever its inode', async () => {
  const box = testSandbox();
  const [path, inode, time] = await upload(box, 'file');
  expect(await new Renamed().find(path, inode, time - 6000)).toBeUndefined();
  expect(await new Renamed().find(path, inode, time)).toBe(box.path('file-1'));
});

test('a crowded directory is listed once for many losses, and is then left alone for a while', async () => {
  const box = testSandbox();
  const renamed = new Renamed();
  for (let at = 0; at < 25_000; at++) fs.writeFileSync(box.path(`upload-number-${at}`), '');
  const [gone, time] = [toRaw(box.path('gone')), Date.now() - 1];
  for (const inode of ['-1', '-2']) expect(await renamed.find(gone, inode, time)).toBeUndefined();
  await expect(renamed.find(gone, '-3', Date.now())).rejects.toMatchObject({ code: 'EAGAIN' });
  await expect.poll(() => renamed.find(gone, '-3', Date.now()), PATIENTLY).toBeUndefined();
});
