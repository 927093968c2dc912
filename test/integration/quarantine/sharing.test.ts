// One stored copy for identical content.
import { randomBytes } from 'node:crypto';
import * as fs from 'node:fs';
import { expect, test } from 'vitest';
import { Quarantine } from '../../../src/quarantine/store.js';
import { USER } from '../../support/opener.js';
import { run } from '../../support/project.js';
import { numbered } from '../../support/protect.js';
import { copiesIn, holdForWriting, setUp, tree } from './support.js';

const CONTENT = randomBytes(300_000);
const isWhole = (path: string) => fs.readFileSync(path).equals(CONTENT);

test('each entry is restored or deleted alone, and the content goes with the last', async () => {
  const { box, directory, store, scan } = setUp();
  const files = numbered(3, (index) => box.write(`${index}`, CONTENT, { uid: USER + index }));
  const [first, second] = await Promise.all(files.slice(0, 2).map((file) => scan(file).take()));
  const afterRestart = await scan(files[2]).take(new Quarantine(directory));
  expect([fs.readdirSync(directory).length, copiesIn(directory)]).toEqual([3, 1]);
  await store.delete(first.id);
  for (const { id } of [afterRestart, second]) await store.restore(id);
  expect(files.slice(1).map((file) => [isWhole(file), fs.statSync(file).uid])).toEqual([
    [true, USER + 1],
    [true, USER + 2],
  ]);
  expect([tree(box.root), tree(directory)]).toEqual([['1', '2'], []]);
});

test('a copy is still shared after a command has deleted its latest entry', async () => {
  const { box, directory, scan } = setUp();
  await scan(box.write('first', CONTENT)).take();
  await new Quarantine(directory).delete((await scan(box.write('second', CONTENT)).take()).id);
  await scan(box.write('third', CONTENT)).take();
  expect(copiesIn(directory)).toBe(1);
});

test('the copy of a file that is left to its writer is shared too', async () => {
  const { box, directory, store, scan } = setUp();
  await scan(box.write('first', CONTENT)).take();
  await holdForWriting(box, box.write('live', CONTENT), 'descriptor', { uid: 0 });
  const { id, removed } = await scan(box.path('live')).take();
  expect([removed, copiesIn(directory)]).toEqual([false, 1]);
  await store.restore(id, Buffer.from(box.path('copy')));
  expect(isWhole(box.path('copy'))).toBe(true);
});

const DAMAGES = Object.entries({
  altered: (content: string) => fs.writeFileSync(content, 'xxxxxxxx', { flag: 'r+' }),
  'cut short': (content: string) => fs.truncateSync(content, 1000),
  missing: (content: string) => fs.unlinkSync(content),
});

test.each(DAMAGES)('a copy that is %s is not shared, and the next one is', async (_, damage) => {
  const { box, directory, store, scan } = setUp();
  const first = await scan(box.write('first', CONTENT)).take();
  damage(`${directory}/${first.id}/content`);
  const second = await scan(box.write('second', CONTENT)).take();
  await scan(box.write('third', CONTENT)).take();
  await store.delete(first.id);
  expect(copiesIn(directory)).toBe(1);
  await store.restore(second.id);
  expect(isWhole(box.path('second'))).toBe(true);
});

test.each(DAMAGES)(
  "a file's own copy that is %s is mended before its last link goes",
  async (_, damage) => {
    const { box, directory, store, scan } = setUp();
    fs.linkSync(box.write('first', CONTENT), box.path('second'));
    const { id } = await scan(box.path('first')).take();
    damage(`${directory}/${id}/content`);
    expect(await scan(box.path('second')).take()).toMatchObject({ id, removed: true });
    await store.restore(id);
    expect(isWhole(box.path('first'))).toBe(true);
  },
);

test("at ext4's limit on links a second copy is made, and shared from then on", async () => {
  const { box, scan } = setUp();
  const disk = box.mountImage(box.image('ext4', 32 * 2 ** 20), 'disk');
  const directory = `${disk}/quarantine`;
  const store = new Quarantine(directory);
  const { id } = await scan(box.write('first', CONTENT)).take(store);
  expect(() => {
    for (let link = 0; ; link++) fs.linkSync(`${directory}/${id}/content`, `${disk}/${link}`);
  }).toThrow(/EMLINK/);
  const second = await scan(box.write('second', CONTENT)).take(store);
  await scan(box.write('third', CONTENT)).take(store);
  expect(copiesIn(directory)).toBe(2);
  await store.restore(second.id);
  expect(isWhole(box.path('second'))).toBe(true);
});

test('on a full disk, content that is held needs room only for its record', async () => {
  const { box, scan } = setUp();
  const disk = box.mountWith('small', (at) =>
    run('mount', '-t', 'tmpfs', '-o', 'size=4m', 'q', at),
  );
  const store = new Quarantine(`${disk}/quarantine`);
  const take = (name: string, content: Buffer) => scan(box.write(name, content)).take(store);
  const leave = (bytes: number) => {
    const { bavail, bsize } = fs.statfsSync(disk);
    fs.appendFileSync(`${disk}/filler`, Buffer.alloc(bavail * bsize - bytes));
  };
  await take('first', CONTENT);
  leave(100_000);
  await expect(take('other', randomBytes(CONTENT.length))).rejects.toThrow(/too little space/);
  expect(await take('second', CONTENT)).toMatchObject({ removed: true });
  // Not even records may fill the disk.
  leave(40_000);
  await expect(take('third', CONTENT)).rejects.toThrow(/too little space/);
});
