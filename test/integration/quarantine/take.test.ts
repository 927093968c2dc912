// Taking a file: what is stored, what is removed, and what is said about the rest.
import { createHash, randomBytes } from 'node:crypto';
import * as fs from 'node:fs';
import { describe, expect, test } from 'vitest';
import { eicar, infectedProgram } from '../../../src/demo/samples.js';
import { sha256Of } from '../../../src/sys/digest.js';
import { Quarantine } from '../../../src/quarantine/store.js';
import { Opener, tryOpen, USER } from '../../support/opener.js';
import { run } from '../../support/project.js';
import { startClamd } from '../../support/protect.js';
import { detection, OPENER, setUp, tree } from './support.js';

test('the record describes the file, the signature and the opener', async () => {
  const { box, store, scan } = setUp();
  const content = randomBytes(700_000);
  const file = box.write('file', content, { uid: USER, mode: 0o640 });
  const { fd, take } = scan(file);
  fs.readSync(fd, Buffer.alloc(10));
  const descriptors = fs.readdirSync('/proc/self/fd').length;
  const { id, ...outcome } = await take();
  expect(fs.readdirSync('/proc/self/fd')).toHaveLength(descriptors);
  expect(outcome).toEqual({ removed: true, note: null });
  expect(tree(box.root)).toEqual([]);
  const sha256 = createHash('sha256').update(content).digest('hex');
  expect((await store.show(id)).record).toMatchObject({
    ...{ version: 1, size: 700_000, sha256, uid: USER, gid: USER, mode: '0640' },
    ...{ path_base64: btoa(file), signature: 'Test.Signature', opener: OPENER },
  });
  expect(await sha256Of(fd)).toBe(sha256);
  expect(fs.readFileSync(`/proc/self/fdinfo/${fd}`, 'utf8')).toMatch(/^pos:\s+10$/m);
});

test('what is stored cannot run, be read by a user, or be detected by clamd', async () => {
  const { box, directory, scan } = setUp();
  const clamd = await startClamd(box);
  const samples = [
    eicar(),
    infectedProgram(),
    fs.readFileSync('/usr/share/clamav-testfiles/clam.zip'),
  ];
  for (const sample of samples) {
    const file = box.write('sample', sample);
    run('setfattr', '-n', 'trusted.copy', '-v', `0x${eicar().toString('hex')}`, file);
    expect(await clamd.ask(`SCAN ${file}`)).toMatch(/FOUND$/);
    const { id } = await scan(file).take();
    for (const stored of [`${directory}/${id}/content`, `${directory}/${id}/record.json`]) {
      expect(await clamd.ask(`SCAN ${stored}`)).toBe(`${stored}: OK`);
      expect(fs.statSync(stored).mode & 0o7777).toBe(0o600);
      expect(fs.readFileSync(stored).includes(sample.subarray(0, 8))).toBe(false);
      expect(await tryOpen(stored, { uid: USER })).toBe('EACCES');
    }
  }
  expect(fs.statSync(directory).mode & 0o7777).toBe(0o700);
});

describe('the inode that was scanned is the one that goes', () => {
  test('after it was renamed and another file took its name', async () => {
    const { box, store, scan } = setUp();
    const { take } = scan(box.write('a/file', 'bad'));
    fs.renameSync(box.path('a'), box.path('b'));
    box.write('a/file', 'innocent');
    const { id, removed } = await take();
    expect([removed, tree(box.root)]).toEqual([true, ['a', 'a/file', 'b']]);
    expect(atob((await store.show(id)).record.path_base64)).toBe(box.path('b/file'));
  });

  test('when it was deleted, and a file is named as the kernel then spells it', async () => {
    const { box, scan, ids } = setUp();
    const { take } = scan(box.write('file', 'bad'));
    fs.unlinkSync(box.path('file'));
    box.write('file', 'innocent');
    box.write('file (deleted)', 'innocent');
    const taken = await take();
    expect(taken).toMatchObject({ removed: true, note: 'it had already been deleted.' });
    expect(await take()).toEqual(taken);
    expect([await ids(), tree(box.root)]).toEqual([[taken.id], ['file', 'file (deleted)']]);
  });

  test('when its path in another mount namespace means another file here', async () => {
    const { box, store, scan } = setUp();
    const [real, decoy] = [box.write('real/file', 'bad'), box.write('decoy/file', 'innocent')];
    const script = `mount --bind ${box.path('real')} ${box.path('decoy')} && exec "$@"`;
    const other = Opener.start(box, { wrap: ['unshare', '-m', 'sh', '-c', script, 'sh'] });
    await other.must('open', decoy);
    const theirs = `/proc/${other.pid}/root${decoy}`;

    const lost = scan(theirs, decoy);
    expect(fs.readlinkSync(`/proc/self/fd/${lost.fd}`)).toBe(decoy);
    const { id, removed, note } = await lost.take();
    expect([removed, note]).toEqual([false, expect.stringContaining('mount namespace')]);
    await expect(store.restore(id)).rejects.toThrow(/did not lead to the file/);

    expect(await scan(theirs, real).take()).toEqual({ id, removed: true, note: null });
    expect(tree(box.root)).toEqual(['decoy', 'decoy/file', 'real']);
    expect((await store.restore(id)).path.toString()).toBe(real);
  });

  test('from the lower layer of an overlay', async () => {
    const { box, scan } = setUp();
    const lower = box.scratch();
    box.write(`${lower}/file`, 'bad');
    const { merged } = box.overlay('overlay', lower);
    expect(await scan(`${merged}/file`).take()).toMatchObject({ removed: true });
    expect(tree(merged)).toEqual([]);
  });
});

test('a name of any bytes is taken and restored', async () => {
  const { box, store, scan } = setUp();
  for (const name of ['line\nbreak', '\xff\xfe', 'x (deleted)', 'n'.repeat(255)]) {
    const path = Buffer.from(`${box.root}/${name}/${name}`, 'latin1');
    fs.mkdirSync(Buffer.from(`${box.root}/${name}`, 'latin1'));
    fs.writeFileSync(path, 'bad');
    const { id } = await scan(path).take();
    expect(fs.existsSync(path)).toBe(false);
    await store.restore(id);
    expect(fs.readFileSync(path, 'utf8')).toBe('bad');
  }
});

test('a 5,000-byte path is taken and restored; with only its tail known, it is copied', async () => {
  const { box, store, scan } = setUp();
  const half = Array(10).fill('d'.repeat(250)).join('/');
  fs.symlinkSync(box.mkdir(half), box.path('shortcut'));
  const near = box.write(`shortcut/${half}/file`, 'bad');
  expect(await scan(near, '.../file').take()).toMatchObject({
    removed: false,
    note: expect.stringContaining('too long'),
  });
  const { id } = await scan(near, box.path(half, half, 'file')).take();
  expect(fs.existsSync(near)).toBe(false);
  await store.restore(id);
  expect(fs.readFileSync(near, 'utf8')).toBe('bad');
});

test('other hard links are counted, and join the same entry when detected', async () => {
  const { box, store, scan, ids } = setUp();
  const first = scan(box.write('first', 'bad'));
  fs.linkSync(box.path('first'), box.path('second'));
  const { id, removed, note } = await first.take();
  expect([removed, note]).toEqual([true, expect.stringContaining('1 other hard link remains')]);
  expect(await first.take()).toEqual({ id, removed, note });
  expect(await scan(box.path('second')).take()).toEqual({ id, removed: true, note: null });
  expect(await ids()).toEqual([id]);
  expect((await store.show(id)).record.other_paths_base64).toEqual([btoa(box.path('second'))]);
});

test('a file on a read-only filesystem is held once, and said to stay', async () => {
  const { box, directory, scan, ids } = setUp();
  const disk = box.mount('tmpfs', 'disk');
  const { take } = scan(box.write('disk/file', 'bad'));
  run('mount', '-o', 'remount,ro', disk);
  const taken = await take();
  expect([taken.removed, taken.note]).toEqual([false, expect.stringContaining('read-only')]);
  expect(await take(new Quarantine(directory))).toEqual(taken);
  expect([await ids(), tree(disk)]).toEqual([[taken.id], ['file']]);
});

test('the same content in a reused inode gets an entry of its own', async () => {
  const { box, store, ids } = setUp();
  const file = `${box.mount('ext4', 'disk')}/file`;
  const inodes = new Set<number>();
  for (const uid of [USER, USER + 1]) {
    box.write(file, 'bad', { uid });
    fs.utimesSync(file, uid, uid);
    const fd = fs.openSync(file, 'r');
    inodes.add(fs.fstatSync(fd).ino);
    const idle = {
      sizeBytes: Infinity,
      unchanged: async () => true,
      hasWriter: async () => false,
      postpone() {},
    };
    await store.take(detection(file), { fd, ...idle });
    fs.closeSync(fd);
  }
  expect([inodes.size, (await ids()).length]).toEqual([1, 2]);
});

describe('a quarantine directory is refused', () => {
  const spoilers = {
    'that all can write': (path: string) => fs.chmodSync(path, 0o1777),
    'that a group can write': (path: string) => fs.chmodSync(path, 0o770),
    'that a user owns': (path: string) => fs.chownSync(path, USER, USER),
    'that is a symbolic link': (path: string) => {
      fs.renameSync(path, `${path}.real`);
      fs.symlinkSync(`${path}.real`, path);
    },
  };
  test.each(Object.entries(spoilers))('%s', async (_, spoil) => {
    const { box, directory, store, scan } = setUp();
    fs.mkdirSync(directory, 0o700);
    spoil(directory);
    const refusal = /other than root can write|symbolic link/;
    await expect(scan(box.write('file', 'bad')).take()).rejects.toThrow(refusal);
    await expect(store.restore('0')).rejects.toThrow(refusal);
    expect([tree(box.root), tree(directory)]).toEqual([['file'], []]);
  });
});
