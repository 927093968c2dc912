// An entry that the released daemon wrote still lists, shows and restores whole.
import * as fs from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { execute, FANGATE, inShell } from '../../support/commands.js';
import { testSandbox } from '../../support/fixtures.js';
import { run } from '../../support/project.js';
import { dataFile, recording } from './recording.js';
import { exits, jsonOf, withOwnRun } from './support.js';

const { expectShape, expectValues } = recording('quarantine');
const { id, stored, original } = JSON.parse(
  fs.readFileSync(dataFile('quarantine-entry.json'), 'utf8'),
);

function setUp() {
  const box = testSandbox();
  const directory = join(box.scratch(), 'quarantine');
  for (const [name, base64] of Object.entries(stored)) {
    fs.mkdirSync(dirname(join(directory, name)), { recursive: true, mode: 0o700 });
    fs.writeFileSync(join(directory, name), base64, { encoding: 'base64', mode: 0o600 });
  }
  const own = {
    state: { directory: box.scratch() },
    control: { socket: join(box.aside, 'control.sock') },
  };
  const policy = { version: 1, watch: [{ path: box.root }], ...own, quarantine: { directory } };
  const file = box.write(join(box.aside, 'policy.yaml'), JSON.stringify(policy));
  const command = (...words) => [...FANGATE, 'quarantine', ...words, '--json', '-c', file];
  return { box, command, quarantine: (...words) => execute(box, command(...words)) };
}

/** The one file in `directory`, described as `original` is. */
async function onlyFileIn(box, directory) {
  const names = fs.readdirSync(directory, 'buffer');
  expect(names).toHaveLength(1);
  const path = Buffer.concat([Buffer.from(`${directory}/`), names[0]]);
  // Before the content is read, which sets the access time.
  const { uid, gid, mode, atimeNs, mtimeNs } = fs.lstatSync(path, { bigint: true });
  const dump = inShell('getfattr --dump --match=- --encoding=hex "$1"/*', directory);
  return {
    name_base64: names[0].toString('base64'),
    owner: `${uid}:${gid}`,
    mode: mode.toString(8),
    atime_ns: String(atimeNs),
    mtime_ns: String(mtimeNs),
    // A security module may add a label of its own.
    xattrs: (await exits(0, execute(box, dump))).match(/^(?!security\.selinux)\S+=0x.*/gm)?.sort(),
    content_base64: fs.readFileSync(path, 'base64'),
  };
}

test('it lists and shows as it did', async () => {
  const { quarantine } = setUp();
  expectValues('list', await jsonOf(0, quarantine('list')));
  expectValues('show', await jsonOf(0, quarantine('show', id.slice(0, 6))));
});

test('it restores to its own path, with its bytes, owner, mode, times and attributes', async () => {
  const { box, command, quarantine } = setUp();
  const uploads = box.mkdir(join(box.mount('ext4', 'disk'), 'uploads'));
  const wrapper = withOwnRun('mkdir /run/uploads', `mount --bind ${uploads} /run/uploads`);
  expectValues('restore', await jsonOf(0, execute(box, [...wrapper, ...command('restore', id)])));
  expect(await onlyFileIn(box, uploads)).toEqual(original);
  expect(await jsonOf(0, quarantine('list'))).toEqual([]);
});

test('restored with --to where attributes are refused, it is kept until it is deleted', async () => {
  const { box, quarantine } = setUp();
  const bare = box.mountWith('bare', (point) => run('mount', '-t', 'ramfs', 'ramfs', point));
  const restored = await jsonOf(0, quarantine('restore', id, '--to', join(bare, 'copy')));
  expect(restored.kept).toBe(true);
  expectShape('restore, with warnings', restored);
  expect(fs.readFileSync(join(bare, 'copy'), 'base64')).toBe(original.content_base64);

  expectValues('delete', await jsonOf(0, quarantine('delete', id)));
  for (const action of ['show', 'restore', 'delete']) await exits(1, quarantine(action, id));
});
