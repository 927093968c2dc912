// Clean files that only root can write are left to the kernel, and taken back when that ends.
import { chmodSync, chownSync, linkSync, writeFileSync } from 'node:fs';
import { beforeAll, describe, expect, test } from 'vitest';
import { eicar } from '../../src/demo/samples.js';
import type { Daemon } from '../support/daemon.js';
import { suiteSandbox, testSandbox } from '../support/fixtures.js';
import { Opener, USER } from '../support/opener.js';
import { run, until } from '../support/project.js';
import {
  clean,
  decisions,
  lease,
  PATIENTLY,
  policyFor,
  protect,
  reachesDaemon,
  missesDuring,
  startClamd,
  suiteClamd,
  untilLeftToKernel,
} from '../support/protect.js';
import { FILESYSTEMS } from '../support/sandbox.js';

const clamd = suiteClamd();

async function infectThroughMapping(user: Opener, file: string) {
  await user.must('hold', file);
  await user.must('map');
  await user.must('poke', eicar());
}

describe('with the default policy', () => {
  const box = suiteSandbox();
  let daemon: Daemon;
  beforeAll(async () => {
    for (const type of FILESYSTEMS) box.mount(type, type);
    const watch = FILESYSTEMS.map((type) => ({ path: box.mkdir(`${type}/watched`) }));
    daemon = await protect(box, clamd, { watch });
  });

  describe.each(FILESYSTEMS)('on %s', (type) => {
    const WITHDRAWALS: Record<string, (file: string) => void> = {
      chmod: (file) => chmodSync(file, 0o666),
      chown: (file) => chownSync(file, USER, USER),
      'chmod of a hard link outside the watch': (file) => {
        linkSync(file, box.path(type, 'link'));
        chmodSync(box.path(type, 'link'), 0o666);
      },
    };

    test.each(Object.keys(WITHDRAWALS))('a mark is placed, and withdrawn by %s', async (change) => {
      const file = box.write(`${type}/watched/${change}`, clean());
      const user = Opener.start(box, { uid: USER });
      await untilLeftToKernel(daemon, user, file);
      expect((await daemon.status()).counters.ignored_files).toBeGreaterThan(0);
      WITHDRAWALS[change]!(file);
      await until('the mark to go', () => reachesDaemon(daemon, user, file));
      await infectThroughMapping(user, file);
      expect(await user.open(file)).toBe('EPERM');
    });
  });

  test.each([
    { what: "a user's read-only file", uid: USER, mode: 0o444, content: clean() },
    { what: "root's file that its group can write", uid: 0, mode: 0o664, content: clean() },
    { what: "root's file that all can write", uid: 0, mode: 0o646, content: clean() },
    { what: "root's infected file", uid: 0, mode: 0o644, content: eicar() },
  ])('$what gets no mark', async ({ what, content, ...ownership }) => {
    const file = box.write(`ext4/watched/${what}`, content, ownership);
    chownSync(file, ownership.uid, USER);
    const user = Opener.start(box, { uid: USER });
    for (let round = 0; round < 3; round++)
      expect(await reachesDaemon(daemon, user, file)).toBe(true);
  });

  test('a file that became root’s while a user had it mapped gets no mark', async () => {
    const file = box.write('tmpfs/watched/taken-over', clean(), { uid: USER });
    const user = Opener.start(box, { uid: USER });
    await user.must('hold', file);
    await user.must('map');
    await user.must('close');
    chownSync(file, 0, 0);
    expect(await reachesDaemon(daemon, user, file)).toBe(true);
    await user.must('poke', eicar());
    expect(await user.open(file)).toBe('EPERM');
  });
});

test('with cache.kernel false every open comes to the daemon, which still caches', async () => {
  const box = testSandbox();
  const daemon = await protect(box, clamd, { cache: { kernel: false } });
  await Opener.start(box).crowd('open', [box.write('file', clean())], 1, 100);
  const expected = { 'clean allow': 1, 'cached_clean allow': 99 };
  await expect.poll(() => decisions(daemon), PATIENTLY).toEqual(expected);
  expect((await daemon.status()).counters.ignored_files).toBe(0);
});

test('a reload that turns cache.kernel off withdraws the marks', async () => {
  const box = testSandbox();
  const daemon = await protect(box, clamd);
  const [file, user] = [box.write('file', clean()), Opener.start(box, { uid: USER })];
  await untilLeftToKernel(daemon, user, file);
  await daemon.reload(policyFor(box, clamd, { cache: { kernel: false } }));
  expect(await reachesDaemon(daemon, user, file)).toBe(true);
});

test.each(FILESYSTEMS)("on %s, new rules end a file's mark beside a leased file", async (type) => {
  const box = testSandbox();
  box.mount(type, 'fs');
  const [roots, user] = [box.write('fs/w/roots', clean()), Opener.start(box, { uid: USER })];
  const daemon = await protect(box, clamd, { watch: [{ path: box.path('fs/w') }] });
  await lease(Opener.start(box), box.write('fs/out/file', clean()));
  await untilLeftToKernel(daemon, user, roots);
  await daemon.reload({ ...daemon.policy, allow: { signatures: ['Another'] } });
  expect(await missesDuring(daemon, () => user.open(roots))).toBe(1);
});

test.each(['btrfs', 'ext4'])(
  "files of btrfs subvolumes and of ext4 all get marks, %s's first",
  async (first) => {
    const box = testSandbox();
    const [btrfs, ext4] = [box.mount('btrfs', 'btrfs'), box.mount('ext4', 'ext4')];
    const subvolumes = [`${btrfs}/one`, `${btrfs}/two`];
    for (const path of subvolumes) run('btrfs', 'subvolume', 'create', path);
    const directories = first === 'ext4' ? [ext4, ...subvolumes] : [...subvolumes, ext4];
    const files = directories.map((directory) => box.write(`${directory}/file`, clean()));
    const daemon = await protect(box, clamd);
    const user = Opener.start(box, { uid: USER });
    for (const file of files) await untilLeftToKernel(daemon, user, file);
    expect((await daemon.status()).counters).toMatchObject({
      ignored_files: 3,
      failures: { ignore_mark: 0 },
    });

    for (const file of files) {
      chmodSync(file, 0o666);
      await until('the mark to go', () => reachesDaemon(daemon, user, file));
    }
  },
);

test.each(['flushed', 'removed'])(
  'a mark that is %s while an opener waits on it lets no other opener past',
  async (how) => {
    const box = testSandbox();
    const file = box.write('w/file', clean());
    const frozen = await startClamd(box);
    const daemon = await protect(box, frozen, { watch: [{ path: box.path('w') }] });
    const [first, ...others] = [1, 2, 3].map(() => Opener.start(box, { uid: USER }));
    // Marks go one by one only where that spares the directory of a leased file.
    if (how === 'removed') await lease(Opener.start(box), box.write('out/file', clean()));
    await untilLeftToKernel(daemon, first, file);
    writeFileSync(file, eicar());
    frozen.freeze();
    const held = (count: number) =>
      until(
        `${count} descriptors`,
        async () => (await daemon.status()).counters.held_descriptors >= count,
      );
    const opens = [first.open(file)];
    await held(2);
    for (const [round, opener] of others.entries()) {
      await daemon.reload({ ...daemon.policy, cache: { entries: 1000 + round } });
      const before = (await daemon.status()).counters.held_descriptors;
      opens.push(opener.open(file));
      await Promise.race([held(before + 1).catch(() => {}), opens.at(-1)]);
    }
    frozen.thaw();
    expect(await Promise.all(opens)).toEqual(['EPERM', 'EPERM', 'EPERM']);
  },
);
