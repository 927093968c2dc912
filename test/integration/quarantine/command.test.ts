// `fangate quarantine`, with no daemon.
import * as fs from 'node:fs';
import { relative } from 'node:path';
import { expect, test } from 'vitest';
import { parse } from 'yaml';
import { fangate } from '../../support/daemon.js';
import { USER } from '../../support/opener.js';
import { OPENER, setUp, tree } from './support.js';

function withCommand() {
  const context = setUp();
  const { box, directory } = context;
  const policy = {
    version: 1,
    watch: [{ path: box.root }],
    scanner: { clamd_conf: null, address: `${box.aside}/no-clamd.sock` },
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

test.each([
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
