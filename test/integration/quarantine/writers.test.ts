// Finding a file's writers, and what the quarantine does about one.
import { createHash, randomUUID } from 'node:crypto';
import { EventEmitter, once } from 'node:events';
import * as fs from 'node:fs';
import { describe, expect, test } from 'vitest';
import { Quarantining } from '../../../src/detections/quarantining.js';
import { hasWriter } from '../../../src/detections/writers.js';
import type { Events } from '../../../src/model/events.js';
import type { Policy } from '../../../src/policy/policy.js';
import { Quarantine } from '../../../src/quarantine/store.js';
import { mountFuse } from '../../support/fuse.js';
import { Opener } from '../../support/opener.js';
import { run } from '../../support/project.js';
import { detection, holdForWriting, setUp, tree, WRITERS } from './support.js';

/**
 * A mapping anywhere on the host counts if it has the file's name and inode number. Every new tmpfs
 * gives out the same numbers, and other runs of the tests map files too.
 */
const NAME = randomUUID();

describe.each(WRITERS)('a writing %s', (how) => {
  test.each(['tmpfs', 'ext4', 'overlay'] as const)('keeps a file on %s untouched', async (type) => {
    const { box, scan, ids } = setUp();
    const disk = type === 'overlay' ? box.overlay('disk').merged : box.mount(type, 'disk');
    const file = box.write(`disk/${NAME}`, 'bad');
    const writer = await holdForWriting(box, file, how);
    const changeTimes = () =>
      [disk, file].map((path) => fs.statSync(path, { bigint: true }).ctimeNs);
    const before = changeTimes();
    const { take, postpone } = scan(file);
    const { id, removed, note } = await take();
    expect([removed, note]).toEqual([false, expect.stringContaining('open for writing')]);
    expect(changeTimes()).toEqual(before);
    expect(postpone).toHaveBeenCalled();

    await writer.release();
    expect(await take()).toEqual({ id, removed: true, note: null });
    expect([await ids(), fs.existsSync(file)]).toEqual([[id], false]);
  });

  test('is found without a lease, by whatever name it reached the file', async () => {
    const { box, scan } = setUp();
    const file = box.write(`real/${NAME}`, 'bad');
    const { fd } = scan(file);
    const script = `mount --bind ${box.path('real')} ${box.mkdir('view')} && exec "$@"`;
    const expectFound = async (path: string, wrap?: string[]) => {
      const writer = await holdForWriting(box, path, how, { wrap });
      expect(await hasWriter(fd, true), path).toBe(true);
      await writer.release();
      expect(await hasWriter(fd, true), path).toBe(false);
    };
    await expectFound(file);
    await expectFound(box.path('view', NAME), ['unshare', '-m', 'sh', '-c', script, 'sh']);
    fs.linkSync(file, box.path('link'));
    await expectFound(box.path('link'));
  });
});

test('neither a reader nor the writer of a namesake counts, and a hung server is not asked', async () => {
  const { box, scan } = setUp();
  const file = box.write(NAME, 'bad');
  await Opener.start(box).must('hold-read', file);
  for (const how of WRITERS) await holdForWriting(box, box.write(`${how}/${NAME}`, 'good'), how);
  const backing = box.scratch();
  box.write(`${backing}/${NAME}`, 'good');
  const fuse = mountFuse(box, 'fuse', backing);
  await holdForWriting(box, `${fuse.point}/${NAME}`, 'descriptor');
  await fuse.freeze();
  // Longer than the kernel remembers the file's attributes.
  await new Promise((resolve) => setTimeout(resolve, 1100));
  expect(await hasWriter(scan(file).fd, true)).toBe(false);
});

test('a file that is written to again and again has one copy, and its last state another', async () => {
  const { box, directory, store, scan, ids } = setUp();
  const file = box.write('log', 'bad');
  const writer = await holdForWriting(box, file, 'descriptor');
  const { id } = await scan(file).take();
  for (const line of ['1', '2', '3']) {
    fs.appendFileSync(file, line);
    const { take, postpone } = scan(file);
    const note = expect.stringContaining('The copy is from');
    expect(await take(new Quarantine(directory))).toEqual({ id, removed: false, note });
    expect(postpone).toHaveBeenCalled();
  }
  await writer.release();
  const last = await scan(file).take();
  expect([last.removed, await ids()]).toEqual([true, expect.objectContaining({ length: 2 })]);
  await store.restore(last.id);
  expect(fs.readFileSync(file, 'utf8')).toBe('bad123');
});

test('one that is renamed and given its mode before the last close is restored as it was then', async () => {
  const { box, store, scan } = setUp();
  const [draft, final] = [box.write('upload.part', 'bad', { mode: 0o600 }), box.path('upload')];
  const writer = await holdForWriting(box, draft, 'descriptor');
  const { id } = await scan(draft).take();
  fs.chmodSync(draft, 0o644);
  fs.renameSync(draft, final);
  await writer.release();
  expect(await scan(final).take()).toEqual({ id, removed: true, note: null });
  await store.restore(id);
  expect([tree(box.root), fs.statSync(final).mode & 0o777]).toEqual([['upload'], 0o644]);
});

test('a growing file that cannot be removed has one copy', async () => {
  const { box, scan, ids } = setUp();
  box.mount('ext4', 'disk');
  const file = box.write('disk/log', 'bad');
  run('chattr', '+a', file);
  for (const line of ['1', '2', '3']) {
    fs.appendFileSync(file, line);
    const { id, removed } = await scan(file).take();
    expect([removed, await ids()]).toEqual([false, [id]]);
  }
});

test('a live file that has changed since the scan is copied as it is, but no further', async () => {
  const { box, store, scan } = setUp();
  const file = box.write('log', 'bad');
  await holdForWriting(box, file, 'descriptor');
  const { take, postpone } = scan(file);
  fs.writeFileSync(file, 'BAD and more');
  const { id, note } = await take();
  expect(note).toMatch(/open for writing.*may differ/);
  expect(postpone).toHaveBeenCalled();
  const sha256 = createHash('sha256').update('BAD').digest('hex');
  expect((await store.show(id)).record).toMatchObject({ size: 3, sha256 });
});

test('a postponement is published after the copy, while the descriptor is still open', async () => {
  const { box, directory } = setUp();
  const file = box.write('log', 'bad');
  await holdForWriting(box, file, 'descriptor');
  const events: Events = new EventEmitter();
  new Quarantining(events, () => ({ quarantine: { directory } }) as Policy);
  const seen: unknown[] = [];
  events.on('quarantined', (_, { removed }) => seen.push({ removed }));
  events.on('quarantine_postponed', (_, fd) => seen.push(fs.readlinkSync(`/proc/self/fd/${fd}`)));
  const modifiedNs = fs.statSync(file, { bigint: true }).mtimeNs;
  const fd = fs.openSync(file, 'r');
  events.emit('threat', detection(file), { fd, remote: false, size: 3, modifiedNs });
  await once(events, 'threat_handled');
  expect(seen).toEqual([{ removed: false }, file]);
});

test('a live file is postponed even when it cannot be copied', async () => {
  const { box, scan } = setUp();
  const file = box.write('log', 'bad');
  await holdForWriting(box, file, 'descriptor');
  const { take, postpone } = scan(file);
  await expect(take(new Quarantine(box.aside))).rejects.toThrow(/other than root/);
  expect(postpone).toHaveBeenCalled();
});
