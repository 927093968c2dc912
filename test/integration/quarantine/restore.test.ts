// Restoring: the file comes back as it was, or nothing changes.
import { randomBytes } from 'node:crypto';
import * as fs from 'node:fs';
import { expect, test } from 'vitest';
import { USER } from '../../support/opener.js';
import { PROJECT, run } from '../../support/project.js';
import { FILESYSTEMS } from '../../support/sandbox.js';
import { setUp, tree } from './support.js';

/** Owner rwx, user 61002 r, group r, mask r, others nothing. */
const ACL =
  '0x0200000001000700ffffffff020004004aee000004000400ffffffff10000400ffffffff20000000ffffffff';
/** cap_net_raw=ep */
const CAPABILITY = '0x0100000200200000000000000000000000000000';

function attributesOf(file: string) {
  const xattrs = run('getfattr', '--absolute-names', '-d', '-m', '-', '-e', 'hex', file);
  return [run('stat', '-c', '%u:%g %a %h %x %y', file), xattrs];
}

test.each(FILESYSTEMS)('content, owner, mode, times and attributes return on %s', async (type) => {
  const { box, store, scan, ids } = setUp();
  const disk = box.mkdir(`${box.mount(type, 'disk')}/home`);
  const content = randomBytes(600_001);
  const file = box.write(`${disk}/file`, content, { uid: USER });
  const xattrs = {
    'trusted.bytes': '0x00ff0a',
    'trusted.größe': '""',
    'system.posix_acl_access': ACL,
    'security.capability': CAPABILITY,
  };
  for (const [name, value] of Object.entries(xattrs))
    run('setfattr', '-n', name, '-v', value, file);
  fs.chmodSync(file, 0o6750);
  run('touch', '-m', '-d', '@1700000000.123456789', file);
  run('touch', '-a', '-d', '@-86400.000000001', file);
  const before = attributesOf(file);

  const { id } = await scan(file).take();
  expect(tree(disk)).toEqual([]);
  expect(await store.restore(id)).toMatchObject({ warnings: [], kept: false });
  expect(attributesOf(file)).toEqual(before);
  expect(fs.readFileSync(file).equals(content)).toBe(true);
  expect([tree(disk), await ids()]).toEqual([['file'], []]);
});

test("a directory's default ACL gives the restored file no new reader", async () => {
  const { box, store, scan } = setUp();
  const file = box.write(`${box.mount('ext4', 'disk')}/file`, 'bad', { mode: 0o640 });
  run('setfattr', '-n', 'system.posix_acl_default', '-v', ACL, box.path('disk'));
  await store.restore((await scan(file).take()).id);
  expect(attributesOf(file)[1]).toBe('');
});

test('attributes that the destination refuses are named, and the entry is kept', async () => {
  const { box, store, scan, ids } = setUp();
  const file = box.write('file', 'bad');
  run('setfattr', '-n', 'trusted.note', '-v', 'text', file);
  const { id } = await scan(file).take();
  const plain = box.mountWith('plain', (point) => run('mount', '-t', 'ramfs', 'plain', point));
  const { warnings, kept } = await store.restore(id, Buffer.from(`${plain}/file`));
  expect([warnings, kept]).toEqual([[expect.stringContaining('trusted.note')], true]);
  expect([fs.readFileSync(`${plain}/file`, 'utf8'), await ids()]).toEqual(['bad', [id]]);
});

test('nothing is overwritten, and no symbolic link is followed', async () => {
  const { box, store, scan, ids } = setUp();
  const file = box.write('home/user/file', 'bad');
  const { id } = await scan(file).take();
  const target = box.mkdir('target/user');

  fs.writeFileSync(file, 'newer');
  await expect(store.restore(id)).rejects.toThrow(/never overwritten/);
  expect(fs.readFileSync(file, 'utf8')).toBe('newer');
  fs.unlinkSync(file);
  fs.symlinkSync(`${target}/file`, file);
  await expect(store.restore(id)).rejects.toThrow(/never overwritten/);
  for (const name of ['home/user', 'home']) {
    fs.rmSync(box.path(name), { recursive: true });
    await expect(store.restore(id)).rejects.toThrow(`${box.path(name)}: no such file`);
    fs.symlinkSync(box.path(name.replace('home', 'target')), box.path(name));
    await expect(store.restore(id)).rejects.toThrow(`${box.path(name)} is a symbolic link`);
  }
  expect([tree(target), await ids()]).toEqual([[], [id]]);
});

test('damaged content is never restored', async () => {
  const { box, directory, store, scan, ids } = setUp();
  const { id } = await scan(box.write('file', 'bad content')).take();
  const stored = fs.readFileSync(`${directory}/${id}/content`);
  for (const damaged of [stored.map((byte) => byte ^ 1), stored.subarray(0, -1)]) {
    fs.writeFileSync(`${directory}/${id}/content`, damaged);
    await expect(store.restore(id)).rejects.toThrow(/SHA-256 differs/);
  }
  expect([tree(box.root), await ids()]).toEqual([[], [id]]);
});

/** The content was made with openssl. If this test fails, mend the reader: never change these. */
const VERSION_1 = {
  id: '5f0c2a9e7b1d4c38',
  record: {
    version: 1,
    time: '2026-01-02T03:04:05.678Z',
    path_base64: 'L3Nydi91cGxvYWRzL25vdGUudHh0',
    path_verified: true,
    other_paths_base64: [],
    file_id: '8:1:131074',
    size: 33,
    sha256: 'ef40fe4a6f46131d89537c4d16aaba775bce5d0fcc069d60df23cb75233d5916',
    uid: 1000,
    gid: 100,
    mode: '0640',
    atime_ns: '1767323045000000000',
    mtime_ns: '1767322800500000000',
    ctime_ns: '1767322800500000000',
    xattrs: [{ name: 'trusted.origin', value_base64: 'dXBsb2Fk' }],
    signature: 'Test.Signature',
    access: 'open',
    opener: { pid: 4242, uid: 33, exe: '/usr/bin/cat', login_uid: -1, cgroup: '/system.slice' },
    key: '000102030405060708090a0b0c0d0e0f101112131415161718191a1b1c1d1e1f',
  },
  content: 'baf56cd20a20f1f0dd9bff4abb4705f3847d05da25cbfa818690f44325a3421304',
};

function plant(directory: string, id: string, record: string): void {
  fs.mkdirSync(`${directory}/${id}`, { recursive: true, mode: 0o700 });
  fs.writeFileSync(`${directory}/${id}/record.json`, record);
  fs.writeFileSync(`${directory}/${id}/content`, Buffer.from(VERSION_1.content, 'hex'));
}

test('an entry of format version 1 is restored', async () => {
  const { box, directory, store } = setUp();
  plant(directory, VERSION_1.id, JSON.stringify(VERSION_1.record));
  expect((await store.list()).entries).toEqual([{ id: VERSION_1.id, record: VERSION_1.record }]);
  const file = box.path('note.txt');
  await store.restore(VERSION_1.id, Buffer.from(file));
  expect(fs.statSync(file)).toMatchObject({ uid: 1000, gid: 100, mtimeMs: 1767322800500 });
  expect(fs.statSync(file).mode & 0o7777).toBe(0o640);
  expect(run('getfattr', '--only-values', '-n', 'trusted.origin', file)).toBe('upload');
  expect(fs.readFileSync(file, 'utf8')).toBe('Held in the first stored format.\n');
});

test('the manual names every field of the record', async () => {
  const { box, store, scan } = setUp();
  const { record } = await store.show((await scan(box.write('file', 'bad')).take()).id);
  const manual = fs.readFileSync(`${PROJECT}/docs/operating.md`, 'utf8');
  expect(Object.keys(record).filter((field) => !manual.includes(`\`${field}\``))).toEqual([]);
});

test('a damaged or newer record is named, hides no other, and can be deleted', async () => {
  const { directory, store } = setUp();
  plant(directory, VERSION_1.id, JSON.stringify(VERSION_1.record));
  plant(directory, '1'.repeat(16), '{"version": 1, "ti');
  plant(directory, '2'.repeat(16), '{"version": 2}');
  plant(directory, '3'.repeat(16), JSON.stringify({ ...VERSION_1.record, uid: 'root' }));
  const { entries, faults } = await store.list();
  expect(entries).toHaveLength(1);
  expect(faults.sort().join('\n')).toMatch(/1{16}.*\n.*2{16}.*newer fangate\n.*3{16}.*valid uid$/);
  for (const prefix of ['1', '2', '3']) await store.delete(prefix);
  expect(fs.readdirSync(directory)).toEqual([VERSION_1.id]);
});

test('an id must pick exactly one entry', async () => {
  const { directory, store } = setUp();
  for (const id of ['aa', 'ab']) plant(directory, id.padEnd(16, '0'), '{}');
  await expect(store.delete('a')).rejects.toThrow(/2 ids begin with a/);
  for (const id of ['', '.', '..', '../quarantine', 'c']) {
    await expect(store.delete(id)).rejects.toThrow(/nothing in .* has the id/);
  }
  expect(fs.readdirSync(directory)).toHaveLength(2);
});
