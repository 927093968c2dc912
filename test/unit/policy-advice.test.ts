// Settings that pass `check` and cannot take effect, against this host's real files and mounts.
import { chmodSync, mkdirSync, mkdtempSync, readdirSync, readFileSync } from 'node:fs';
import { lchownSync, realpathSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, expect, test } from 'vitest';
import { hostFor } from '../../src/cli/host.js';
import { addAdvice } from '../../src/policy/advice/advice.js';
import { BlockList } from '../../src/policy/block-list.js';
import { inspectText } from '../../src/policy/load.js';
import { PROJECT } from '../support/project.js';

const home = realpathSync(mkdtempSync(join(tmpdir(), 'fangate-advice-')));
afterAll(() => rmSync(home, { recursive: true }));

const at = (name: string) => join(home, name);
for (const name of ['a/in', 'b', 'users/ann/Downloads', 'open', 'odd.yaml.d', 'odd.d']) {
  mkdirSync(at(name), { recursive: true });
}
for (const name of ['open', 'odd.d']) chmodSync(at(name), 0o777);
symlinkSync('a', at('link'));
symlinkSync('../b', at('users/bo'));
lchownSync(at('users/bo'), 1000, 1000);
symlinkSync('../b', at('open/b'));
symlinkSync('busybox', at('tar'));
writeFileSync(at('file'), 'DatabaseMirror localhost\n', { mode: 0o644 });
for (const [name, text] of Object.entries({
  script: '#!/bin/sh\n',
  windows: '#!/bin/sh\r\n',
  orphan: '#!/no/python\n',
  busybox: '\x7fELF',
})) {
  writeFileSync(at(name), text, { mode: 0o755 });
}

async function notesOn(name: string, text: string, dropIns: string[] = []) {
  const named = dropIns.map((each, index) => ({ file: `${index}.yaml`, text: each }));
  const inspection = await inspectText(name, text, [], named);
  const { list } = await BlockList.load(inspection.policy.block);
  await addAdvice(inspection, list, await hostFor(inspection.policy));
  return inspection.findings.notes.map((note) => note.replaceAll(home, '~'));
}

const BASE = `version: 1
scanner: { clamd_conf: null }
state: { directory: ${home}/state }
quarantine: { directory: ${home}/quarantine }
control: { socket: ${home}/socket }
`;

/** `~` is the test's directory. Unless the first drop-in names a watch, `~/a` is one. */
function notesOf(...dropIns: string[]) {
  const watch = dropIns[0]!.includes('watch:') ? '' : `watch: [{ path: ${home}/a }]`;
  const texts = dropIns.map((text) => text.replaceAll('~', home));
  return notesOn(at('p.yaml'), BASE + watch, texts);
}

const watchWith = (keys: string) => `watch: [{ path: ~/b }, { path: ~/a, ${keys} }]`;
const excluding = (key: string, item: string) => `exclude: { ${key}: ['${item}'] }`;
const running = (words: string) => `notify: { command: [${words}] }`;

test.each([
  ['watch: [{ path: ~/none }]', 'add optional: true'],
  ["watch: [{ path: '~/users/a*/none' }]", 'matches no directory'],
  ["watch: [{ path: '~/**/in' }]", 'write "~", which covers all below it'],
  ["watch: [{ path: '~/users/*' }]", '~/users/bo is not followed'],
  ["watch: [{ path: '~/{a,b}', optional: true }]", 'match only themselves'],
  ['watch: [{ path: ~/a }, { path: ~/link }]', 'same place as the watch on line 1'],
  ['watch: [{ path: /proc/sys }]', 'is on proc, which is not watched (a pseudo filesystem)'],
  ['mode: monitor\non_detect: quarantine', 'on_detect: monitor mode quarantines nothing in "~/a"'],
  [watchWith('mode: monitor, on_detect: quarantine'), 'watch[1].on_detect: monitor mode'],
  [watchWith('events: write'), 'is logged and still opens'],
  [watchWith('mode: monitor, recheck: background'), 'nobody waits in monitor mode'],
  [watchWith('mode: monitor, timeout: 1m'), 'watch[1].timeout: this does nothing'],
  [watchWith('events: write, on_detect: quarantine, fallback: { error: deny }'), 'add open'],
  ['mode: monitor\nfallback: { oversize: deny }', 'deny does nothing for any watch'],
  ['mode: enforce\nwatch: [{ path: ~/a, mode: monitor }]', 'mode: every watch overrides this'],
  ['recheck: background\ncache: { entries: 0 }', 'no earlier verdict'],
  ['scanner: { timeout: 5ms }', 'hardly a scan'],
  [watchWith('max_file_size: 25B'), 'hardly a file'],

  [excluding('paths', '~/a/in/.*'), 'write "~/a/in" for any name'],
  [excluding('paths', '~/a/.*/cache'), 'write "~/a/*/cache"'],
  [excluding('paths', '~/a/.*\\.log$'), 'not a regular expression'],
  [excluding('paths', '~/a/donne\u0301es'), 'a letter and its accent are two characters'],
  [excluding('paths', '~/b/*.iso'), 'outside every watch'],
  [excluding('paths', '~/?x/in'), 'outside every watch'],
  ...['**', '/', '/**/*', '~/*', '~/?', '~/a/*', '~/link', '**/a'].map((glob) => [
    excluding('paths', glob),
    'excludes all of the watch "~/a"',
  ]),
  [watchWith('exclude: { paths: ~/b/x }'), 'outside the watch "~/a"'],
  [watchWith('exclude: { paths: ~/a }'), 'excludes all of the watch "~/a"'],
  [
    "watch: [{ path: ~/a/in }, { path: ~/a, exclude: { paths: '~/a/in/**/*.iso' } }]",
    'in the watch "~/a/in", which wins there',
  ],
  [excluding('filesystems', 'tmpsf'), 'did you mean "tmpfs"?'],
  [excluding('filesystems', 'sshfs'), 'did you mean "fuse.sshfs"?'],
  [excluding('filesystems', 'nfs'), 'add nfs4'],
  [excluding('filesystems', 'fuse.*'), 'fuse alone'],
  [excluding('filesystems', '/mnt'), 'under exclude.paths'],
  [excluding('executables', '~/b'), 'is a directory; list each program'],
  [excluding('executables', '~/b/*'), 'takes no wildcards'],
  [excluding('executables', '~/file'), 'is not executable'],
  [excluding('executables', '~/tar'), 'stands for many programs'],
  [watchWith('exclude: { executables: ~/script }'), 'what runs is its interpreter'],

  ["allow: { signatures: 'PUA.*' }", 'takes no wildcards'],
  ['allow: { signatures: Win.Test.X-1 FOUND }', 'without the path and FOUND'],
  [`allow: { signatures: ${'a'.repeat(64)} }`, 'under allow.sha256'],
  ['allow: { signatures: Fangate.Blocklisted }', 'take its hash out of block'],
  ['allow: { signatures: Heuristics.Limits.Exceeded.MaxFiles }', 'set fallback.oversize'],

  ['scanner:\n  clamd_conf:\n', 'left empty, this reads no clamd.conf'],
  ['scanner: { clamd_conf: ~/file }', "freshclam's configuration"],
  ['scanner: { address: ~/b }', 'is a directory; write the path of a socket'],
  ['control: { socket: ~/file }', 'is a file; write the path of a socket'],
  [`control: { socket: /${'s'.repeat(101)} }\nfallback: { stopped: deny }`, "the guard's socket"],
  ["metrics: { listen: '[100::1]:9781' }", 'not an address of this host'],
  ["cache: { shared: { url: 'rediss://c?ca=/no/ca', key_file: /k } }", '"/no/ca" does not exist'],
  ["cache: { shared: { url: 'redis://:***@c', key_file: /k } }", 'write the real one'],
  ['cache: { entries: 0, max_age: 1d }', 'nothing is remembered'],
  ['history: { max_entries: 0, max_age: 1d }', 'nothing is kept'],
  ['history: { max_age: 12m }', 'write 372d for months'],
  ['quarantine: { max_age: 30d }', 'no watch quarantines'],
  ['quarantine: { max_size: 1MiB }\non_detect: quarantine', 'one file of 25MiB'],
  ['state: { directory: ~/file }', 'is a file'],
  ['state: { directory: ~/link }', 'is a symbolic link'],
  ['quarantine: { directory: ~/file/q }', 'is below a file'],
  ['quarantine: { directory: ~/open }', 'users other than root can write'],

  [running('~/file'), 'chmod +x'],
  [running('~/b'), 'is a directory'],
  [running('./alert'), 'where the daemon was started'],
  [running('no-such-program'), "not on a service's PATH"],
  [running('~/windows'), 'Windows line ends'],
  [running('~/orphan'), 'needs "/no/python"'],
  [running("/bin/echo, a, '|', mail"), 'command[2]: this is passed as it is written'],
  [running('/bin/echo, $CLAM_VIRUSEVENT_FILENAME'), 'no shell runs it'],
])('%j gets a note', async (text, advice) => {
  expect(await notesOf(text)).toEqual([expect.stringContaining(advice)]);
});

test.each([
  'watch: [{ path: ~/none, optional: true }]',
  "watch: [{ path: '~/users/a*/none', optional: true }]",
  "watch: [{ path: '~/users/a*/Downloads', exclude: { paths: '~/users/ab/*/x' } }]",
  "watch: [{ path: '~/users/a*' }, { path: ~/users/ann }]",
  `watch: [{ path: ~/link }]\n${excluding('paths', '~/a/in')}`,
  'watch: [{ path: ~/a }, { path: ~/a/in, exclude: { paths: ~/a/in/x } }]',
  "watch: [{ path: ~/a/in }, { path: ~/a, exclude: { paths: '~/a/*/x' } }]",
  ...['~/link/*/x', '**/*.iso', '~/*/in', '~/a/.?*', '~/a/?', '~/a/lost+found', '~/a/x.*'].map(
    (glob) => excluding('paths', glob),
  ),
  'exclude: { filesystems: [NFS, nfs4, fuse, fuse.AppImage, proc] }',
  excluding('executables', '/bin/sh'),
  `fallback: { error: deny }\n${watchWith('mode: monitor')}`,
  watchWith('events: write, on_detect: quarantine, max_file_size: 1MiB'),
  "metrics: { listen: '[0::1]:9781' }",
  running('true'),
  running("/bin/sh, -c, 'echo $CLAM_VIRUSEVENT_FILENAME'"),
  running('~/script, https://localhost/?a=%2f&b'),
])('%j gets none', async (text) => {
  expect(await notesOf(text)).toEqual([]);
});

test('an exclusion through a link that anyone can change gets a note', async () => {
  const notes = await notesOf(`watch: [{ path: ~/open/b }]\n${excluding('paths', '~/open/b/x')}`);
  expect(notes).toEqual([
    expect.stringContaining('does not follow the symbolic link ~/open/b'),
    expect.stringContaining('outside every watch'),
  ]);
});

test('a watch on an excluded type of filesystem gets a note', async () => {
  expect(await notesOf('watch: [{ path: /dev/shm }]\nexclude: { filesystems: TMPFS }')).toEqual([
    expect.stringContaining('its type is in exclude.filesystems'),
  ]);
});

test('a drop-in is told what it does not undo, and what it undoes by a blank', async () => {
  const first = `${excluding('paths', '~/a/in')}\nlog: { level: warn }\nmetrics: { listen: 'localhost:1' }`;
  expect(await notesOf(first, 'exclude: { paths: [] }\nlog: null\nmetrics:\n  listen:\n')).toEqual([
    expect.stringMatching(/^1.yaml:1:.*not undo line 1 of 0.yaml, since lists are appended/),
    expect.stringMatching(/^1.yaml:2:.*not undo line 2 of 0.yaml, since sections are merged/),
    expect.stringMatching(/^1.yaml:4:.*left empty, this undoes line 3 of 0.yaml/),
  ]);
  expect(await notesOf(first, 'exclude:\n  paths:\nlog:\nmetrics: { listen: null }')).toEqual([]);
});

test('a misnamed directory of drop-ins gets a note, and so does one that anyone can write', async () => {
  expect(await notesOn(at('odd.yaml'), `${BASE}watch: [{ path: ${home} }]`)).toEqual([
    expect.stringContaining('~/odd.yaml.d is not read; rename it to ~/odd.d'),
    expect.stringContaining('chmod o-w on ~/odd.d'),
  ]);
});

const examples = readdirSync(join(PROJECT, 'config/examples')).map(
  (name) => `config/examples/${name}`,
);

test.each(['config/policy.yaml', 'deploy/policy.yaml', ...examples])(
  '%s gets no note but on what this host lacks',
  async (name) => {
    const notes = await notesOn(name, readFileSync(join(PROJECT, name), 'utf8'), [BASE]);
    expect(notes.filter((note) => !/does not exist|lowered to/.test(note))).toEqual([]);
  },
);
