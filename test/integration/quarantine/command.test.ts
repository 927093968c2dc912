// `fangate quarantine`, with no daemon.
import * as fs from 'node:fs';
import { relative } from 'node:path';
import { expect, test } from 'vitest';
import { parse } from 'yaml';
import { fangate } from '../../support/daemon.js';
import { USER } from '../../support/opener.js';
import { amend, daysAgo, detection, OPENER, setUp, tree } from './support.js';

function withCommand() {
  const context = setUp();
  const { box, directory } = context;
  const policy = {
    version: 1,
    watch: [{ path: box.root }],
    scanner: { clamd_conf: null, address: `${box.aside}/no-clamd.sock` },
    control: { socket: `${box.aside}/control.sock` },
    state: { directory: `${box.aside}/state` },
    quarantine: { directory },
  };
  const config = box.write(`${box.aside}/policy.yaml`, JSON.stringify(policy));
  const cli = (...args: string[]) => fangate('quarantine', ...args, '--config', config);
  return { ...context, cli };
}

test('a quarantine that was never used is empty, and is not created by looking', async () => {
  const { cli, directory } = withCommand();
  expect(await cli('list')).toMatchObject({ code: 0, stdout: 'The quarantine is empty.\n' });
  expect(await cli('list', '--json')).toMatchObject({ code: 0, stdout: '[]\n' });
  expect(fs.existsSync(directory)).toBe(false);
});

test('list and show describe an entry, and a name cannot reach the terminal raw', async () => {
  const { box, scan, cli } = withCommand();
  const { id } = await scan(box.write('a\n\x1b[2Jb', 'bad', { uid: USER })).take();
  const path = `${box.root}/a\\x0a\\x1b[2Jb`;
  const listed = JSON.parse((await cli('list', '--json')).stdout);
  expect(listed).toMatchObject([{ id, path, size: 3, uid: USER, opener: OPENER }]);
  expect(JSON.parse((await cli('show', id.slice(0, 4), '--json')).stdout)).toEqual(listed[0]);
  for (const { stdout } of [await cli('list'), await cli('show', id)]) {
    for (const part of [id, path, 'Test.Signature']) expect(stdout).toContain(part);
    expect(stdout).not.toContain('\x1b');
  }
});

test("show gives the signatures' version, where the detection had one", async () => {
  const { box, store, cli } = withCommand();
  const path = box.write('file', 'bad');
  const fd = fs.openSync(path, 'r');
  const idle = { unchanged: async () => true, hasWriter: async () => false, postpone() {} };
  const { id } = await store
    .take({ ...detection(path), signaturesVersion: '27431' }, { fd, sizeBytes: 3, ...idle })
    .finally(() => fs.closeSync(fd));
  expect((await cli('show', id)).stdout).toMatch(/^Signatures version +27431$/m);
  expect(JSON.parse((await cli('list', '--json')).stdout)).toMatchObject([
    { signatures_version: '27431' },
  ]);
});

test('restore says, as a policy, how to allow the file', async () => {
  const { box, store, scan, cli } = withCommand();
  const file = box.write('file', 'bad');
  const { id } = await scan(file).take();
  const { sha256 } = (await store.show(id)).record;
  const { code, stdout } = await cli('restore', id);
  expect([code, fs.readFileSync(file, 'utf8')]).toEqual([0, 'bad']);
  expect(parse(stdout.slice(stdout.indexOf('  allow:')))).toEqual({
    allow: { sha256: [sha256], signatures: ['Test.Signature'] },
  });
});

test('restore --to gets round a name that is taken', async () => {
  const { box, scan, cli } = withCommand();
  const { id } = await scan(box.write('file', 'bad')).take();
  box.write('file', 'newer');
  expect(await cli('restore', id)).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/--to/),
  });
  const { stdout } = await cli('restore', id, '--to', relative('.', box.path('other')), '--json');
  expect(JSON.parse(stdout)).toMatchObject({ id, path: box.path('other'), kept: false });
  expect(fs.readFileSync(box.path('other'), 'utf8')).toBe('bad');
});

test('a damaged entry fails list without hiding the rest, until it is deleted', async () => {
  const { box, directory, scan, cli } = withCommand();
  const good = await scan(box.write('good', 'bad')).take();
  const { id } = await scan(box.write('damaged', 'bad')).take();
  fs.unlinkSync(`${directory}/${id}/record.json`);
  const { code, stdout, stderr } = await cli('list', '--json');
  expect([code, stderr]).toEqual([1, expect.stringContaining(id)]);
  expect(JSON.parse(stdout)).toMatchObject([{ id: good.id }]);
  expect(await cli('delete', id)).toMatchObject({ code: 0, stdout: `Deleted ${id}.\n` });
  expect([fs.readdirSync(directory), tree(box.root)]).toEqual([[good.id], []]);
});

test('delete --older-than deletes what is older, and leaves what has no known age', async () => {
  const { box, directory, scan, cli } = withCommand();
  const held: string[] = [];
  for (const days of [40, 31, 29, 50]) {
    const { id } = await scan(box.write(`${days}`, 'bad')).take();
    amend(directory, id, { time: daysAgo(days) });
    held.push(id);
  }
  const [oldest, old, young, newer] = held;
  const { code, stdout } = await cli('delete', '--older-than', '60d');
  expect([code, stdout]).toEqual([0, 'Deleted 0 entries.\n']);
  amend(directory, newer, { version: 2 });
  const result = await cli('delete', '--older-than', '30d', '--json');
  expect(result).toMatchObject({ code: 1, stderr: expect.stringContaining(newer) });
  expect(JSON.parse(result.stdout)).toEqual([
    { id: oldest, deleted: true, path: box.path('40') },
    { id: old, deleted: true, path: box.path('31') },
  ]);
  expect(fs.readdirSync(directory).sort()).toEqual([young, newer].sort());
});

test.each([
  [['delete', 'abc', '--older-than', '1d'], 'not both'],
  [['list', '--older-than', '1d'], 'only with delete'],
  [['delete', '--older-than', '30'], 'write 30d'],
  [['delete', '--older-than', ''], '--older-than: '],
  [['purge'], 'use list, show, restore or delete'],
  [['delete'], 'needs an id'],
  [['list', 'abc'], 'takes no id'],
  [['show', 'abc'], 'has the id "abc"'],
  [['delete', 'abc', '--to', 'file'], 'only with restore'],
  [['restore', 'abc', '--to', 'directory/'], 'name of a file'],
])('%j exits 1 with one line', async (args, sentence) => {
  const { code, stdout, stderr } = await withCommand().cli(...args);
  expect([code, stdout, stderr.trim().split('\n')]).toEqual([
    1,
    '',
    [expect.stringContaining(sentence)],
  ]);
});
