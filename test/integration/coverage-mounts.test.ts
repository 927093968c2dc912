// Whatever is mounted below a watch is covered, whenever it comes, and can always leave again.
import { renameSync, rmSync } from 'node:fs';
import { beforeAll, describe, expect, test } from 'vitest';
import { eicar } from '../../src/demo/samples.js';
import type { Daemon } from '../support/daemon.js';
import { suiteSandbox, testSandbox } from '../support/fixtures.js';
import { crowd, tally, tryOpen, USER } from '../support/opener.js';
import { run } from '../support/project.js';
import {
  clean,
  coverageOf,
  PATIENTLY,
  protect,
  suiteClamd,
  umountWhenIdle,
  untilCovered,
  untilDenied,
} from '../support/protect.js';
import { FILESYSTEMS } from '../support/sandbox.js';

const clamd = suiteClamd();

describe('below a watch', () => {
  const box = suiteSandbox();
  let daemon: Daemon;

  const KINDS: Record<string, (name: string) => unknown> = {
    tmpfs: (name) => box.mount('tmpfs', name),
    'disk with a space in its name': (name) => box.mount('ext4', name),
    overlay: (name) => box.overlay(name),
    'bind mount from an unwatched filesystem': (name) => {
      box.bind(box.mkdir(`${box.mount('tmpfs', `unwatched/${name}`)}/part`), name);
    },
    'bind mount from beside the watch': (name) => box.bind(box.mkdir(`beside/${name}`), name),
    'mounted btrfs subvolume': (name) => {
      const subvolume = `${box.mount('btrfs', `pool/${name}`)}/subvolume`;
      run('btrfs', 'subvolume', 'create', subvolume);
      box.bind(subvolume, name);
    },
  };

  beforeAll(async () => {
    for (const [kind, make] of Object.entries(KINDS)) make(`w/before/${kind}`);
    run('btrfs', 'subvolume', 'create', `${box.mount('btrfs', 'w/btrfs')}/before`);
    daemon = await protect(box, clamd, { watch: [{ path: box.path('w') }] });
  });

  async function expectGated(directory: string) {
    const files = [box.write(`${directory}/bad`, eicar()), box.write(`${directory}/good`, clean())];
    for (const wrap of [[], ['unshare', '--mount']]) {
      const attempts = await crowd('open', files, { uid: USER, wrap });
      expect(attempts.map(({ result }) => result)).toEqual(['EPERM', 'ok']);
    }
    await daemon.waitForLog({ event: 'detection', path: files[0] });
  }

  test.each(Object.keys(KINDS))('a %s from before the start is covered', async (kind) => {
    await expectGated(`w/before/${kind}`);
    expect(await coverageOf(daemon, box.path(`w/before/${kind}`))).toMatchObject({ covered: true });
  });

  test.each(Object.keys(KINDS))('a %s from after the start is covered', async (kind) => {
    KINDS[kind]!(`w/after/${kind}`);
    // Not through status, which makes the daemon look at the mount table.
    await untilDenied(box.write(`w/after/${kind}/first`, eicar()));
    await expectGated(`w/after/${kind}`);
  });

  test('btrfs subvolumes are covered at once, and equal inode numbers are told apart', async () => {
    run('btrfs', 'subvolume', 'create', box.path('w/btrfs/after'));
    // The first file of every subvolume has the same number.
    expect(await tryOpen(box.write('w/btrfs/before/first', clean(), { uid: USER }))).toBe('ok');
    expect(await tryOpen(box.write('w/btrfs/after/first', eicar(), { uid: USER }))).toBe('EPERM');
    await expectGated('w/btrfs/before');
    await expectGated('w/btrfs/after');
  });

  test.each([...FILESYSTEMS, 'overlay'] as const)('%s in use can be unmounted', async (type) => {
    const name = `w/leaving-${type}`;
    const point = type === 'overlay' ? box.overlay(name).merged : box.mount(type, name);
    await untilCovered(daemon, point);
    const files = [0, USER].flatMap((uid) => [
      box.write(`${name}/clean${uid}`, clean(), { uid }),
      box.write(`${name}/infected${uid}`, eicar(), { uid }),
    ]);
    expect(tally(await crowd('open', files, { repeat: 4 }))).toEqual({ ok: 8, EPERM: 8 });
    expect(await tryOpen(files[1]!, { wrap: ['unshare', '--mount'] })).toBe('EPERM');
    await umountWhenIdle(box, point);
    await expect.poll(() => coverageOf(daemon, point), PATIENTLY).toBeUndefined();
  });

  test('a filesystem that is replaced while the daemon is not looking is covered', async () => {
    // The new one takes the old one's device number and mount id, so the mount table reads the same.
    const point = box.mount('tmpfs', 'w/replaced');
    await untilCovered(daemon, point);
    await daemon.whileStopped(() => {
      run('umount', '--lazy', point);
      box.mount('tmpfs', point);
    });
    await untilDenied(box.write(`${point}/file`, eicar()));
    expect(await tryOpen(box.write(`${point}/clean`, clean()))).toBe('ok');
  });

  test('a filesystem that another one hid is covered once it shows again', async () => {
    const point = box.mount('tmpfs', 'w/stacked');
    const hidden = box.write(`${point}/hidden`, eicar());
    box.mount('tmpfs', point);
    await untilDenied(box.write(`${point}/on-top`, eicar()));
    run('umount', '--lazy', point);
    await untilDenied(hidden);
    expect(await tryOpen(hidden, { uid: USER })).toBe('EPERM');
  });

  test('the kernel holds a mark for each filesystem that status calls covered, and none for devpts', async () => {
    const mount = (point: string) =>
      run('mount', '-t', 'devpts', '-o', 'newinstance', 'pts', point);
    const point = box.mountWith('w/pts', mount);
    await untilCovered(daemon, box.mount('tmpfs', 'w/last'));
    expect((await coverageOf(daemon, point))?.covered).not.toBe(true);
    const { watches, marks, problems } = await daemon.status();
    expect(problems).toEqual([]);
    const devices = watches[0]!.filesystems
      .filter((each) => each.covered)
      .map((each) => each.device);
    expect(new Set(marks.map(({ device }) => device))).toEqual(new Set(devices));
  });
});

test('a missing watch path means degraded, and is covered whenever it appears', async () => {
  const box = testSandbox();
  const path = box.path('not/there/yet');
  const daemon = await protect(box, clamd, { watch: [{ path }] });
  expect(await daemon.status()).toMatchObject({
    state: 'degraded',
    problems: [expect.stringContaining(path)],
    watches: [{ path, covered: false }],
  });
  await untilDenied(box.write(`${path}/first`, eicar()));
  await daemon.waitForScanner();

  rmSync(box.path('not'), { recursive: true });
  expect(await tryOpen(box.write(`${path}/made-anew`, eicar()))).toBe('EPERM');
  renameSync(path, box.path('moved-away'));
  box.mount('tmpfs', 'not');
  await untilDenied(box.write(`${path}/on-a-new-filesystem`, eicar()));
});
