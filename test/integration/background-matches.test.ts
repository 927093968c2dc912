// What was in a wildcard's match before it was covered is found, and nothing else is walked for that.
import { renameSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { detected, expectFoundOnce } from '../support/background.js';
import { testSandbox } from '../support/fixtures.js';
import { link, rootsDirectory } from '../support/places.js';
import { infected, protect, suiteClamd, untilIdle } from '../support/protect.js';

const clamd = suiteClamd();

test.each([{ events: ['write'] }, { mode: 'monitor' }])(
  'a watch with %o walks each new match',
  async (settings) => {
    const box = testSandbox();
    box.write('home/old/in/file', infected());
    box.mount('tmpfs', 'disk');
    box.write('disk/home/in/file', infected());
    box.write('staging/in/deep/file', infected());
    const daemon = await protect(box, clamd, {
      watch: [{ path: box.path('home/*/in'), ...settings }],
    });
    await daemon.whileStopped(() => {
      box.write('home/new/in/file', infected());
      renameSync(box.path('staging'), box.path('home/renamed'));
      box.bind('disk/home', 'home/mounted');
    });
    const files = ['new/in/file', 'renamed/in/deep/file', 'mounted/in/file'];
    await expectFoundOnce(
      daemon,
      files.map((name) => box.path('home', name)),
    );
  },
);

test('a home that came while the daemon was away is walked, and the others are not', async () => {
  const box = testSandbox();
  box.write('home/old/in/file', infected());
  box.write('staging/in/file', infected());
  await sleep(100);
  const first = await protect(box, clamd, {
    watch: [{ path: box.path('home/*/in'), events: ['write'] }],
  });
  await untilIdle(first);
  await first.stop();
  renameSync(box.path('staging'), box.path('home/new'));
  await expectFoundOnce(await first.again(), [box.path('home/new/in/file')]);
  expect(detected(first)).toEqual([]);
});

test('a sweep takes in each match, and passes over what is excluded through a link', async () => {
  const box = testSandbox();
  const found = box.write('host/var/home/a/in/file', infected());
  box.write('host/var/home/a/in/cache/file', infected());
  const home = link(box, `${rootsDirectory(box, 'host')}/home`, 'var/home');
  const daemon = await protect(box, clamd, {
    watch: [{ path: `${home}/*/in` }, { path: `${home}/*/out`, optional: true }],
    exclude: { paths: [`${home}/*/in/cache`] },
  });
  const { code, stdout } = await daemon.cli('sweep', '--json');
  expect([code, detected(daemon)]).toEqual([1, [found]]);
  expect(stdout).toMatch(/"files": ?1\b/);
});
