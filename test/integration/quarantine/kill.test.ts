// A kill before any step, or a power cut after the last, loses nothing.
import { spawnSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import * as fs from 'node:fs';
import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { Quarantine } from '../../../src/quarantine/store.js';
import { copiesIn, setUp } from './support.js';

const PROGRAM = fileURLToPath(new URL('interrupted.mjs', import.meta.url));
const CONTENT = randomBytes(1000).toString('hex');

/** The calls that were made, or null if the kill came first. */
function interrupted(action: string, directory: string, target: string, step: number) {
  const args = [PROGRAM, action, directory, target, String(step)];
  const { signal, status, stdout, stderr } = spawnSync(process.execPath, args, { timeout: 30_000 });
  if (signal === 'SIGKILL') return null;
  expect([status, String(stderr)]).toEqual([0, '']);
  return String(stdout).trim().replaceAll('\n', ' ');
}

const read = (path: string) => (fs.existsSync(path) ? fs.readFileSync(path, 'utf8') : null);

/** Restores the only entry, and gives its content. */
async function recover(directory: string, to: string): Promise<string | null> {
  const store = new Quarantine(directory);
  const { entries, faults } = await store.list();
  expect([faults, entries.slice(1)]).toEqual([[], []]);
  if (entries[0]) await store.restore(entries[0].id, Buffer.from(to));
  return read(to);
}

test('a kill at any step of taking leaves the original or a whole entry', async () => {
  const { box, scan } = setUp();
  const survivors = new Set<string>();
  let calls: string | null = null;
  for (let step = 1; calls === null; step++) {
    const [file, directory] = [box.write(`${step}/file`, CONTENT), box.scratch()];
    calls = interrupted('take', directory, file, step);
    survivors.add(read(file) === null ? 'entry' : 'original');
    if (read(file) !== null) await scan(file).take(new Quarantine(directory));
    expect(await recover(directory, file), `step ${step}`).toBe(CONTENT);
    expect(fs.readdirSync(directory), `step ${step}`).toEqual([]);
  }
  expect([...survivors]).toEqual(['original', 'entry']);
  // Content, record, their directory, its name; and only then the original.
  expect(calls).toMatch(/writeFile sync writeFile sync sync rename rm sync mkdir rename unlink/);
}, 180_000);

test('a kill at any step of restoring leaves the whole file or the entry', async () => {
  const { box, scan } = setUp();
  const survivors = new Set<string>();
  let calls: string | null = null;
  for (let step = 1; calls === null; step++) {
    const [file, directory] = [box.write(`${step}/file`, CONTENT), box.scratch()];
    const { id } = await scan(file).take(new Quarantine(directory));
    calls = interrupted('restore', directory, id, step);
    survivors.add(read(file) === null ? 'entry' : 'file');
    expect(read(file) ?? (await recover(directory, file)), `step ${step}`).toBe(CONTENT);
  }
  expect([...survivors]).toEqual(['entry', 'file']);
  // Content, its name; and only then the entry.
  expect(calls).toMatch(/writeFile sync link unlink rmdir sync rename/);
}, 180_000);

test('a kill at any step of sharing a copy loses neither file', async () => {
  const { box, scan } = setUp();
  const survivors = new Set<string>();
  let calls: string | null = null;
  for (let step = 1; calls === null; step++) {
    const [first, second] = ['first', 'second'].map((name) =>
      box.write(`${step}/${name}`, CONTENT),
    );
    const directory = box.scratch();
    const store = new Quarantine(directory);
    const { id } = await scan(first).take(store);
    calls = interrupted('take', directory, second, step);
    survivors.add(read(second) === null ? 'entry' : 'original');
    if (read(second) !== null) await scan(second).take(new Quarantine(directory));
    expect(copiesIn(directory), `step ${step}`).toBe(1);
    await store.restore(id);
    expect([read(first), await recover(directory, second)], `step ${step}`).toEqual([
      CONTENT,
      CONTENT,
    ]);
    expect(fs.readdirSync(directory), `step ${step}`).toEqual([]);
  }
  expect([...survivors]).toEqual(['original', 'entry']);
  expect(calls).toMatch(/link sync writeFile sync sync rename rm sync mkdir rename unlink/);
}, 180_000);

test('a kill at any step of deleting leaves the entry that shares its copy whole', async () => {
  const { box, scan } = setUp();
  let calls: string | null = null;
  for (let step = 1; calls === null; step++) {
    const [first, second] = ['first', 'second'].map((name) =>
      box.write(`${step}/${name}`, CONTENT),
    );
    const directory = box.scratch();
    const store = new Quarantine(directory);
    const [{ id }, other] = [await scan(first).take(store), await scan(second).take(store)];
    calls = interrupted('delete', directory, id, step);
    await store.restore(other.id);
    expect(read(second), `step ${step}`).toBe(CONTENT);
    const limits = { maxAgeMs: null, maxSizeBytes: 1 };
    await new Quarantine(directory).trim(limits, () => {}, new AbortController().signal);
    expect(fs.readdirSync(directory), `step ${step}`).toEqual([]);
  }
  expect(calls).toBe('rename rm');
}, 180_000);

test('the entry is on the disk by the time the original is gone', async () => {
  const { box, scan } = setUp();
  const image = box.image('ext4', 16 * 2 ** 20);
  const disk = box.mountImage(image, 'disk');
  await scan(box.write('file', CONTENT)).take(new Quarantine(`${disk}/var/quarantine`));
  // The image holds what was written to the device and nothing that is only cached above it.
  fs.copyFileSync(image, `${image}.cut`);
  const rebooted = box.mountImage(`${image}.cut`, 'rebooted');
  expect(await recover(`${rebooted}/var/quarantine`, box.path('file'))).toBe(CONTENT);
});
