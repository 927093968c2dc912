// The tree walker, as the scan command and the background queue meet it.
import {
  closeSync,
  mkdirSync,
  openSync,
  renameSync,
  rmdirSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { expect, test } from 'vitest';
import { walk } from '../../src/background/walk.js';
import { eicar } from '../../src/demo/samples.js';
import { gateCalls } from '../../src/gate/native.js';
import { spell, toRaw } from '../../src/model/raw.js';
import { addon } from '../../src/sys/addon.js';
import { testSandbox } from '../support/fixtures.js';
import { run } from '../support/project.js';
import { clean, numbered, protect, startClamd } from '../support/protect.js';

async function entriesBelow(top: string): Promise<string[]> {
  const found: string[] = [];
  for await (const { kind, path } of walk(toRaw(top)))
    found.push(`${kind} ${spell(path).slice(top.length)}`);
  return found;
}

/** As on ISO 9660 and some file servers, its listings do not say what each entry is. */
function sandboxWithUntypedEntries() {
  const box = testSandbox();
  const disk = box.mountImage(box.image('ext4', 2 ** 25, '-O', '^filetype'), 'disk');
  box.write('disk/tree/deep/bad', eicar());
  writeFileSync(Buffer.from(`${disk}/tree/\xff`, 'latin1'), clean());
  symlinkSync('deep', `${disk}/tree/link`);
  run('mkfifo', `${disk}/tree/fifo`);
  return { box, disk };
}

test('entries are told apart where the filesystem does not give their types', async () => {
  const { disk } = sandboxWithUntypedEntries();
  expect(await entriesBelow(`${disk}/tree`)).toEqual([
    'other /fifo',
    'other /link',
    'file /\\xff',
    'file /deep/bad',
  ]);
});

test('a tree that is moved into a watch on such a filesystem is scanned', async () => {
  const { box, disk } = sandboxWithUntypedEntries();
  const watch = [{ path: box.mkdir('disk/watched'), events: ['write'] }];
  const daemon = await protect(box, await startClamd(box), { watch });
  renameSync(`${disk}/tree`, `${disk}/watched/tree`);
  await daemon.waitForLog({ event: 'detection', path: `${disk}/watched/tree/deep/bad` });
});

test('a directory of several batches gives each file once', async () => {
  const { root } = testSandbox();
  const names = numbered(25_000, String);
  for (const name of names) writeFileSync(`${root}/${name}`, '');
  expect((await entriesBelow(root)).sort()).toEqual(names.map((name) => `file /${name}`).sort());
});

test('a directory that has become a link since it was listed is an error, and not followed', async () => {
  const box = testSandbox();
  box.write('tree/file', '');
  box.write('elsewhere/secret', '');
  mkdirSync(box.path('tree/sub'));
  const entries = walk(toRaw(box.path('tree')));
  await entries.next();
  renameSync(box.path('tree/sub'), box.path('gone'));
  symlinkSync(box.path('elsewhere'), box.path('tree/sub'));
  expect((await entries.next()).value).toEqual({
    kind: 'error',
    path: box.path('tree/sub'),
    detail: 'not a directory',
  });
});

test('a directory that is removed while open just ends, and another failure has its errno', async () => {
  const box = testSandbox();
  const [removed, file] = [box.mkdir('removed'), box.write('file', '')].map((path) =>
    openSync(path, 'r'),
  );
  box.defer(() => [removed!, file!].forEach(closeSync));
  rmdirSync(box.path('removed'));
  expect(await addon().listDirectory(removed!, 1)).toMatchObject({ file: [], ended: true });
  await expect(addon().listDirectory(file!, 1)).rejects.toMatchObject({
    code: 'ENOTDIR',
    errno: -20,
  });
});

test.each(['ext4', 'xfs'] as const)(
  'on %s, a survey goes on through another descriptor, though entries have gone',
  async (type) => {
    const box = testSandbox();
    const directory = box.mkdir(`${box.mount(type, 'disk')}/many`);
    const names = numbered(3000, (index) => `${index}`);
    for (const name of names) writeFileSync(`${directory}/${name}`, '');
    const parts: string[][] = [];
    for (let from = 0n, ended = false; !ended;) {
      const fd = openSync(directory, 'r');
      const survey = await gateCalls().surveyDirectory(fd, from, 500, 0, true);
      closeSync(fd);
      parts.push(survey.files.map(({ name }) => spell(name)));
      for (const name of parts.at(-1)!.slice(0, 100)) rmSync(`${directory}/${name}`);
      ({ next: from, ended } = survey);
    }
    expect(parts.length).toBeGreaterThan(2);
    expect(parts.flat().sort()).toEqual(names.sort());
  },
);
