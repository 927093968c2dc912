// A user who changes the tree at the worst moment, and a disk that fills. The calls are the real
// ones: the test only chooses when the user acts.
import * as fs from 'node:fs';
import { beforeEach, expect, test, vi } from 'vitest';
import { Quarantine } from '../../../src/quarantine/store.js';
import { USER } from '../../support/opener.js';
import { run } from '../../support/project.js';
import { amend, copiesIn, daysAgo, setUp, tree } from './support.js';

/** Each acts once, just before the first call of that name on a path that matches. */
const ambushes = vi.hoisted(() => [] as { call: string; path: RegExp; act(): unknown }[]);

const ambushed = vi.hoisted(() => (calls: string[]) => async (original) => {
  const real = await original();
  const wrap = (call: string) => {
    return (...args: unknown[]) => {
      const [next] = ambushes;
      const due = next?.call === call && next.path.test(String(args[0]));
      const acted = due && ambushes.shift()!.act();
      return acted instanceof Promise ? acted.then(() => real[call](...args)) : real[call](...args);
    };
  };
  return { ...real, ...Object.fromEntries(calls.map((call) => [call, wrap(call)])) };
});

vi.mock('node:fs/promises', ambushed(['rename', 'link', 'unlink', 'open', 'lstat']));
vi.mock('node:fs', ambushed(['open']));

function before(call: string, path: RegExp, act: () => unknown): void {
  ambushes.push({ call, path, act });
}

beforeEach(() => () => expect(ambushes.splice(0), 'moments that never came').toEqual([]));

const read = (path: string) => fs.readFileSync(path, 'utf8');

const impostors = {
  file: (path: string) => fs.writeFileSync(path, 'innocent'),
  'symbolic link': (path: string) => fs.symlinkSync('moved', path),
  directory: (path: string) => fs.mkdirSync(path),
};

test.each(Object.entries(impostors))('a %s swapped in at the last is put back', async (_, make) => {
  const { box, scan } = setUp();
  const file = box.write('file', 'bad');
  let impostor = 0;
  before('rename', /\/file$/, () => {
    fs.renameSync(file, box.path('moved'));
    make(file);
    impostor = fs.lstatSync(file).ino;
  });
  const { take } = scan(file);
  const { id, removed, note } = await take();
  expect([removed, note]).toEqual([false, expect.stringContaining('another file')]);
  expect([tree(box.root), fs.lstatSync(file).ino]).toEqual([['file', 'moved'], impostor]);
  expect(await take()).toEqual({ id, removed: true, note: null });
  expect(tree(box.root)).toEqual(['file']);
});

test('a file that is renamed while it is being copied is asked for again', async () => {
  const { box, scan } = setUp();
  const file = box.write('file', 'bad');
  before('rename', /\/file$/, () => fs.renameSync(file, box.path('moved')));
  const { take, postpone } = scan(file);
  expect(await take()).toMatchObject({ removed: false });
  expect(postpone).toHaveBeenCalledOnce();
  expect(await take()).toMatchObject({ removed: true });
  expect(postpone).toHaveBeenCalledOnce();
});

test('when the name is taken yet again, both newcomers survive', async () => {
  const { box, scan } = setUp();
  const file = box.write('file', 'bad');
  before('rename', /\/file$/, () => {
    fs.renameSync(file, `${box.root}/moved`);
    fs.writeFileSync(file, 'first');
  });
  before('link', /\/file$/, () => fs.writeFileSync(file, 'second'));
  const { note } = await scan(file).take();
  const [spare] = /fangate-displaced-\w+/.exec(note!)!;
  expect([read(box.path(spare)), read(file)]).toEqual(['first', 'second']);
});

test('a directory swapped for a symbolic link does not redirect the removal', async () => {
  const { box, scan } = setUp();
  const victim = box.write('victim/file', 'innocent');
  before('rename', /\/file$/, () => {
    fs.renameSync(box.path('home'), box.path('moved'));
    fs.symlinkSync('victim', box.path('home'));
  });
  expect(await scan(box.write('home/file', 'bad')).take()).toMatchObject({ removed: true });
  expect([read(victim), tree(box.path('moved'))]).toEqual(['innocent', []]);
});

test("a user's own directory is not taken for the private one", async () => {
  const { box, scan } = setUp();
  before('open', /\.fangate-/, () => {
    const room = box.path(tree(box.root).find((name) => name.startsWith('.fangate-'))!);
    fs.rmdirSync(room);
    fs.mkdirSync(room, 0o700);
    fs.chownSync(room, USER, USER);
  });
  expect(await scan(box.write('file', 'bad')).take()).toMatchObject({ removed: false });
  expect(tree(box.root)).toEqual(['file']);
});

test('a file that changes before or during the copy is left alone, and not stored', async () => {
  const { box, directory, scan } = setUp();
  const file = box.write('file', 'bad');
  const { take } = scan(file);
  before('open', /content$/, () => fs.appendFileSync(file, ' no more'));
  await expect(take()).rejects.toThrow(/changed after it was scanned/);
  await expect(take()).rejects.toThrow(/changed after it was scanned/);
  expect([read(file), tree(directory)]).toEqual(['bad no more', []]);
});

test('what is written after the copy is not lost', async () => {
  const { box, scan } = setUp();
  const file = box.write('file', 'bad');
  before('rename', /\/file$/, () => fs.appendFileSync(file, ' and more'));
  expect(await scan(file).take()).toMatchObject({ removed: false });
  expect([read(file), tree(box.root)]).toEqual(['bad and more', ['file']]);
});

test('a file that appears during a restore is not overwritten', async () => {
  const { box, store, scan, ids } = setUp();
  const file = box.write('file', 'bad');
  const { id } = await scan(file).take();
  before('link', /\/file$/, () => fs.writeFileSync(file, 'newer'));
  await expect(store.restore(id)).rejects.toThrow(/never overwritten/);
  expect([read(file), tree(box.root), await ids()]).toEqual(['newer', ['file'], [id]]);
});

/** What another process's limits delete, which leave a place for nothing. */
async function trimAll(directory: string): Promise<string[]> {
  const gone: string[] = [];
  await new Quarantine(directory).trim(
    { maxAgeMs: null, maxSizeBytes: 1 },
    ({ quarantine_id }) => gone.push(quarantine_id),
    new AbortController().signal,
  );
  return gone;
}

test.each(['new', 'held already'])(
  'no limit deletes an entry (%s) while it is taken',
  async (age) => {
    const { box, directory, store, scan } = setUp();
    const file = box.write('file', 'bad');
    if (age !== 'new') {
      fs.linkSync(file, box.path('link'));
      amend(directory, (await scan(box.path('link')).take()).id, { time: daysAgo(9) });
    }
    let gone: string[] | undefined;
    before('rename', /\/file$/, async () => (gone = await trimAll(directory)));
    const { id, removed } = await scan(file).take();
    expect([gone, removed]).toEqual([[], true]);
    expect((await store.show(id)).record.time > daysAgo(1)).toBe(true);
    expect(await trimAll(directory)).toEqual([id]);
  },
);

test('no limit deletes an entry while it is restored, nor another in its place', async () => {
  const { box, directory, store, scan, ids } = setUp();
  const old = await scan(box.write('file', 'a'.repeat(10_000))).take();
  const other = await scan(box.write('other', 'b'.repeat(10_000))).take();
  const gone = vi.fn();
  before('link', /\/file$/, async () => {
    const limits = { maxAgeMs: null, maxSizeBytes: 15_000 };
    const trimmed = await store.trim(limits, gone, new AbortController().signal);
    expect(trimmed).toMatchObject({ putOff: true, faults: [] });
  });
  await new Quarantine(directory).restore(old.id);
  expect([gone.mock.calls, await ids()]).toEqual([[], [other.id]]);
});

test.each([
  ['before', 'link', /content$/],
  ['after', 'open', /unfinished-.*content$/],
])("a copy's last entry may be deleted just %s it is shared", async (_, call, path) => {
  const { box, directory, store, scan } = setUp();
  const first = await scan(box.write('first', 'bad')).take();
  before(call, path, () => new Quarantine(directory).delete(first.id));
  await store.restore((await scan(box.write('second', 'bad')).take()).id);
  expect([read(box.path('second')), tree(directory)]).toEqual(['bad', []]);
});

test('an entry that a command deletes while it is measured is not called damaged', async () => {
  const { box, directory, store, scan } = setUp();
  const { id } = await scan(box.write('file', 'bad')).take();
  before('lstat', /record\.json$/, () => store.delete(id));
  const limits = { maxAgeMs: null, maxSizeBytes: 1 };
  expect(
    await new Quarantine(directory).trim(limits, () => {}, new AbortController().signal),
  ).toMatchObject({ unreadable: [], faults: [] });
});

test('a filesystem without hard links gives each entry a copy', async () => {
  const { box, directory, store, scan, ids } = setUp();
  await scan(box.write('first', 'bad')).take();
  before('link', /content$/, () => Promise.reject(Object.assign(new Error(), { code: 'EPERM' })));
  await scan(box.write('second', 'bad')).take();
  expect(copiesIn(directory)).toBe(2);
  for (const id of await ids()) await store.restore(id);
  expect([read(box.path('first')), read(box.path('second'))]).toEqual(['bad', 'bad']);
});

function smallDisk(point: string): void {
  run('mount', '-t', 'tmpfs', '-o', 'size=1m,mode=755', 'small', point);
}

function fill(disk: string): void {
  expect(() => fs.writeFileSync(`${disk}/filler`, Buffer.alloc(2 ** 21))).toThrow(/ENOSPC/);
}

test.each(['content', 'record.json'])('a disk that fills at the %s loses nothing', async (name) => {
  const { box, scan } = setUp();
  const disk = box.mountWith('small', smallDisk);
  const store = new Quarantine(`${disk}/quarantine`);
  const { take } = scan(box.write('file', 'bad'));
  before('open', new RegExp(`unfinished-.*/${name}$`), () => fill(disk));
  await expect(take(store)).rejects.toThrow(/no space left/);
  expect([read(box.path('file')), tree(`${disk}/quarantine`)]).toEqual(['bad', []]);
  fs.unlinkSync(`${disk}/filler`);
  expect(await take(store)).toMatchObject({ removed: true });
});

test('the quarantine never takes the last of a disk', async () => {
  const { box, scan } = setUp();
  const store = new Quarantine(`${box.mountWith('small', smallDisk)}/quarantine`);
  const file = box.write('file', Buffer.alloc(1_020_000));
  await expect(scan(file).take(store)).rejects.toThrow(/too little space/);
  expect(fs.existsSync(file)).toBe(true);
});

test('a restore to a full disk leaves no part of the file, and keeps the entry', async () => {
  const { box, store, scan, ids } = setUp();
  const disk = box.mountWith('small', smallDisk);
  const { id } = await scan(box.write('small/file', 'bad')).take();
  fill(disk);
  await expect(store.restore(id)).rejects.toThrow(/no space left/);
  expect([tree(disk), await ids()]).toEqual([['filler'], [id]]);
});

test.each([
  ['during the copy', 'open', /content$/],
  ['just as the name is moved aside', 'rename', /\/file$/],
])('a writer that comes %s keeps its file', async (_, call, path) => {
  const { box, scan } = setUp();
  const file = box.write('file', 'bad');
  let writer = -1;
  before(call, path, () => (writer = fs.openSync(file, 'a')));
  const { take, postpone } = scan(file);
  const { removed, note } = await take();
  fs.writeSync(writer, ' and more');
  fs.closeSync(writer);
  expect([removed, note]).toEqual([false, expect.stringContaining('open for writing')]);
  expect([read(file), tree(box.root)]).toEqual(['bad and more', ['file']]);
  expect(postpone).toHaveBeenCalled();
});

test('a live file that shrinks during the copy is postponed, and its copy can be restored', async () => {
  const { box, store, scan } = setUp();
  const file = box.write('file', 'bad and more');
  let writer = -1;
  before('open', /content$/, () => fs.writeSync((writer = fs.openSync(file, 'a')), '!'));
  before('open', /content$/, () => fs.ftruncateSync(writer, 3));
  const { take, postpone } = scan(file);
  const { id, removed, note } = await take();
  fs.closeSync(writer);
  expect([removed, note]).toEqual([false, expect.stringContaining('may differ')]);
  expect(postpone).toHaveBeenCalled();
  const { record } = await store.restore(id, Buffer.from(box.path('copy')));
  expect([record.size, read(box.path('copy'))]).toEqual([3, 'bad']);
});
