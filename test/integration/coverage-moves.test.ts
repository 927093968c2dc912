// A written file is found wherever it goes next.
import { existsSync, linkSync, readdirSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { eicar } from '../../src/demo/samples.js';
import { expectFoundOnce } from '../support/background.js';
import { testSandbox } from '../support/fixtures.js';
import { numbered, PATIENTLY, protect, suiteClamd, umountWhenIdle } from '../support/protect.js';

const clamd = suiteClamd();
const uploads = (path: string) => ({ watch: [{ path, events: ['write'] }] });

test('an upload that is renamed or linked out of the watch at once is taken under its new name', async () => {
  const box = testSandbox();
  box.mkdir('out');
  const daemon = await protect(box, clamd, { ...uploads(box.mkdir('w')), on_detect: 'quarantine' });
  const paths = numbered(20, (index) => {
    const [draft, path] = [box.path(`w/${index}`), box.path(`out/${index}`)];
    writeFileSync(draft, eicar());
    (index % 2 ? renameSync : linkSync)(draft, path);
    rmSync(draft, { force: true });
    return path;
  });
  for (const path of paths) await daemon.waitForLog({ event: 'quarantined', path, removed: true });
  expect(paths.filter(existsSync)).toEqual([]);
});

test('an upload that is given more names in the watch at once is taken under each', async () => {
  const box = testSandbox();
  const daemon = await protect(box, clamd, { ...uploads(box.mkdir('w')), on_detect: 'quarantine' });
  const [first, ...others] = numbered(3, (index) => box.path(`w/${index}`));
  await daemon.whileStopped(() => {
    writeFileSync(first!, eicar());
    for (const name of others) linkSync(first!, name);
  });
  await expectFoundOnce(daemon, [first!, ...others]);
  await expect.poll(() => readdirSync(box.path('w')), PATIENTLY).toEqual([]);
});

test('a file or a tree that is moved into the watch and on at once is found', async () => {
  const box = testSandbox();
  box.write('staging/file', eicar());
  box.write('staging/tree/file', eicar());
  box.mkdir('done');
  const daemon = await protect(box, clamd, uploads(box.mkdir('w')));
  await daemon.whileStopped(() => {
    for (const name of ['file', 'tree']) {
      renameSync(box.path('staging', name), box.path('w', name));
      renameSync(box.path('w', name), box.path('done', name));
    }
  });
  await expectFoundOnce(daemon, [box.path('done/file'), box.path('done/tree/file')]);
});

test('a watch that is moved into place has its files scanned', async () => {
  const box = testSandbox();
  box.write('staging/file', eicar());
  const elsewhere = box.mount('tmpfs', 'other');
  const watch = [box.path('w'), elsewhere].map((path) => ({ path, events: ['write'] }));
  const daemon = await protect(box, clamd, { watch });
  renameSync(box.path('staging'), box.path('w'));
  await expectFoundOnce(daemon, [box.path('w/file')]);
});

test('a directory that leaves the watch before the close is read has its new files scanned', async () => {
  const box = testSandbox();
  box.write('w/job/old', eicar());
  box.mkdir('w/job/below');
  const daemon = await protect(box, clamd, uploads(box.mkdir('w')));
  await daemon.whileStopped(() => {
    writeFileSync(box.path('w/job/below/new'), eicar());
    renameSync(box.path('w/job'), box.path('done'));
  });
  await expectFoundOnce(daemon, [box.path('done/below/new')]);
});

test('on an overlay, a file is followed through a rename, and is let go afterwards', async () => {
  const box = testSandbox();
  const { merged } = box.overlay('fs');
  const daemon = await protect(box, clamd, uploads(box.mkdir('fs/w')));
  const paths = [`${merged}/w/first`, `${merged}/w/second`];
  for (const path of paths) {
    writeFileSync(`${merged}/w/draft`, eicar());
    renameSync(`${merged}/w/draft`, path);
  }
  await expectFoundOnce(daemon, paths);
  for (const command of ['status', 'doctor'])
    expect((await daemon.cli(command)).stdout).toMatch(/moved\s+out\s+just\s+after/);
  await umountWhenIdle(box, merged);
});
