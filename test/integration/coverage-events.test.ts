// What each entry of a watch's `events` gates or scans.
import { existsSync, readFileSync, renameSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { beforeAll, describe, expect, test } from 'vitest';
import { eicar, infectedProgram } from '../../src/demo/samples.js';
import { withoutClamd } from '../support/background.js';
import type { Daemon } from '../support/daemon.js';
import { suiteSandbox, testSandbox } from '../support/fixtures.js';
import { attempt, Opener, tryOpen, USER } from '../support/opener.js';
import { run, stateOf, until } from '../support/project.js';
import {
  clean,
  infected,
  missesDuring,
  numbered,
  protect,
  startClamd,
  suiteClamd,
  umountWhenIdle,
  untilCovered,
} from '../support/protect.js';
import { Relay } from '../support/relay.js';
import { FILESYSTEMS } from '../support/sandbox.js';

const clamd = suiteClamd();

const found = (daemon: Daemon, path: string) =>
  daemon.waitForLog({ event: 'detection', access: 'write', path });

describe('watches of one filesystem, each with one kind of event', () => {
  const box = suiteSandbox();
  let daemon: Daemon;
  beforeAll(async () => {
    const watch = ['open', 'exec', 'read'].map((name) => ({
      path: box.mkdir(name),
      events: [name],
    }));
    daemon = await protect(box, clamd, { watch });
  });

  test('exec gates execution alone', async () => {
    const path = box.write('exec/infected', infectedProgram());
    expect((await attempt('read', path)).result).toBe('ok');
    expect((await attempt('exec', path)).result).toBe('EPERM');
    await daemon.waitForLog({ event: 'detection', path, access: 'exec' });
    expect((await attempt('read', path)).result).toBe('ok');
    const program = box.write('exec/clean', readFileSync('/bin/true'));
    expect(await attempt('exec', program)).toMatchObject({ result: 'ok', value: 0 });
  });

  test('open also stops a program, which must be opened to run', async () => {
    const path = box.write('open/infected', infectedProgram());
    expect([(await attempt('exec', path)).result, await tryOpen(path)]).toEqual(['EPERM', 'EPERM']);
  });

  test('read lets the open through and denies the read', async () => {
    const path = box.write('read/infected', eicar());
    const user = Opener.start(box, { uid: USER });
    await user.must('hold-read', path);
    expect((await user.try('read-held')).result).toBe('EPERM');
    await daemon.waitForLog({ event: 'detection', path, access: 'read', pid: user.pid });
  });

  test.each([USER, 0])('read sees an infection that came after the open: uid %i', async (uid) => {
    const path = box.write(`read/later${uid}`, clean(), { uid });
    const user = Opener.start(box, { uid });
    await user.must('hold-read', path);
    expect((await user.must('read-held')).value).toBe(eicar().length);
    await user.must('overwrite', path, eicar());
    expect((await user.try('read-held')).result).toBe('EPERM');
  });
});

describe('write', () => {
  const box = suiteSandbox();
  let daemon: Daemon;
  let user: Opener;
  beforeAll(async () => {
    for (const type of FILESYSTEMS) box.mount(type, type);
    run('btrfs', 'subvolume', 'create', box.mkdir('btrfs/up') + '/subvolume');
    const watch = FILESYSTEMS.map((type) => ({ path: box.mkdir(`${type}/up`), events: ['write'] }));
    const strict = { path: box.mkdir('strict'), events: ['write'], on_detect: 'quarantine' };
    const exclude = { paths: [box.path('**/*.part')] };
    daemon = await protect(box, clamd, { watch: [...watch, strict], exclude });
    user = Opener.start(box, { uid: USER });
  });

  describe.each(FILESYSTEMS)('on %s finds', (type) => {
    test('an upload that nobody opens, and names its writer', async () => {
      const path = box.path(type, 'up/upload');
      await user.must('write', path, eicar());
      expect(await found(daemon, path)).toMatchObject({ pid: user.pid, uid: USER });
      expect(await user.open(path)).toBe('ok');
    });

    test('a file that is moved in, or linked in', async () => {
      for (const way of ['rename', 'link'] as const) {
        const path = box.path(type, 'up', way);
        await user.must(way, box.write(`${type}/out/${way}`, eicar(), { uid: USER }), path);
        expect(await found(daemon, path)).toHaveProperty('signature');
      }
    });

    test('every file of a directory that is moved in', async () => {
      const names = ['top', 'a/middle', 'a/b/c/bottom'];
      for (const name of names) box.write(`${type}/out/tree/${name}`, eicar());
      box.write(`${type}/out/tree/a/clean`, clean());
      await user.must('rename', box.path(type, 'out/tree'), box.path(type, 'up/tree'));
      for (const name of names) await found(daemon, box.path(type, 'up/tree', name));
      expect(daemon.lines({ path: box.path(type, 'up/tree/a/clean') })).toEqual([]);
    });
  });

  test('finds a file that is renamed inside a btrfs subvolume', async () => {
    const draft = box.write('btrfs/up/subvolume/file.part', eicar());
    renameSync(draft, box.path('btrfs/up/subvolume/file'));
    expect(await found(daemon, box.path('btrfs/up/subvolume/file'))).toHaveProperty('signature');
  });

  test.each(['draft', 'draft.part'])('finds an upload by its new name after %s', async (name) => {
    const [draft, path] = [box.path('tmpfs/up', name), box.path('tmpfs/up', `was-${name}-once`)];
    await Promise.all([user.must('write', draft, eicar()), user.must('rename', draft, path)]);
    expect(await found(daemon, path)).toHaveProperty('signature');
  });

  test('leaves alone what is excluded or outside the watch', async () => {
    const others = [box.write('ext4/up/left.part', eicar()), box.write('ext4/out/left', eicar())];
    await found(daemon, box.write('ext4/up/after-them', eicar()));
    expect(daemon.lines(({ path }) => others.includes(path as string))).toEqual([]);
  });

  test('scans a burst of writes to one file a few times at most, and sees the last', async () => {
    const path = box.path('ext4/up/burst');
    const scans = await missesDuring(daemon, async () => {
      const contents = [...numbered(200, clean), eicar()];
      await Promise.all(contents.map((content) => user.must('write', path, content)));
      await found(daemon, path);
    });
    expect(scans).toBeLessThanOrEqual(20);
  });

  test('quarantines an upload where the watch says so', async () => {
    const path = box.write('strict/upload', eicar());
    await daemon.waitForLog({ event: 'quarantined', path });
    expect(existsSync(path)).toBe(false);
  });
});

test('an opener goes ahead of the uploads that wait for a scan', async () => {
  const box = testSandbox();
  const file = box.write('opened', eicar());
  const relay = await Relay.start(box, clamd.port);
  const watch = [{ path: box.root, events: ['open', 'write'] }];
  const daemon = await protect(box, clamd, {
    watch,
    scanner: { address: relay.address, workers: 1 },
  });
  const user = Opener.start(box, { uid: USER });
  // So that the opener has nothing left to load, and can sleep only at the gate.
  await user.must('open', '/dev/null');
  relay.hold();
  const uploads = numbered(20, (index) => box.write(`upload${index}`, infected()));
  await relay.untilHeld();

  const opened = user.open(file);
  await until('the opener to wait', () => stateOf(user.pid) === 'D');
  await until('its scan to be queued', async () => {
    const { scanner, counters } = await daemon.status();
    // Each scan holds a descriptor, and a waiting opener one more.
    return counters.held_descriptors === scanner.queued + 2;
  });
  relay.held.shift()!();
  await relay.untilHeld();
  relay.held.shift()!();
  expect(await opened).toBe('EPERM');
  relay.release();
  for (const path of uploads) await found(daemon, path);
});

test('after the queue of directory events overflows, what it lost is found', async () => {
  const box = testSandbox();
  box.write('out/tree/infected', eicar());
  box.write('up/0', '');
  const daemon = await protect(box, clamd, {
    watch: [{ path: box.path('up'), events: ['write'] }],
  });
  const capacity = Number(readFileSync('/proc/sys/fs/fanotify/max_queued_events', 'utf8'));
  await daemon.whileStopped(() => {
    for (let name = 0; name <= capacity; name++) {
      renameSync(box.path(`up/${name}`), box.path(`up/${name + 1}`));
    }
    renameSync(box.path('out/tree'), box.path('up/tree'));
  });
  await daemon.waitForLog({ event: 'overflow' });
  expect(await found(daemon, box.path('up/tree/infected'))).toHaveProperty('signature');
});

test('without directory events, an upload is still found', async () => {
  const box = testSandbox();
  const options = { env: { FANGATE_DISABLE: 'directory_events' } };
  const daemon = await protect(
    box,
    clamd,
    { watch: [{ path: box.root, events: ['write'] }] },
    options,
  );
  expect(await found(daemon, box.write('upload', eicar()))).toHaveProperty('signature');
});

test('a directory that waits for a scanner to come back keeps no filesystem busy', async () => {
  const box = testSandbox();
  const image = box.attach(box.image('ext4'));
  const point = box.mountImage(image, 'uploads');
  const down = await startClamd(box);
  const daemon = await protect(box, down, {
    watch: [{ path: box.mkdir('uploads/w'), events: ['write'] }],
  });
  box.write('uploads/incoming/file', eicar());
  await withoutClamd(daemon, down);
  renameSync(`${point}/incoming`, `${point}/w/incoming`);
  await until('the walk', async () => (await daemon.status()).background.backlog > 0);
  // The walk begins after 250 ms, and then waits for the scanner with the file's name in hand.
  await sleep(1500);
  await expect(umountWhenIdle(box, point)).resolves.toBeUndefined();

  // No new event names the file, so only a walk that was still waiting can find it.
  await untilCovered(daemon, box.mountImage(image, 'uploads'));
  expect(daemon.lines({ event: 'detection' })).toEqual([]);
  await down.start();
  await found(daemon, `${point}/w/incoming/file`);
});

test('a tree that is moved in is scanned down to a path of 5,000 bytes', async () => {
  const box = testSandbox();
  const user = Opener.start(box, { uid: USER });
  await user.must('chdir', box.mkdir('incoming'));
  for (const name of numbered(25, (level) => String(level).padEnd(200, 'd'))) {
    await user.must('mkdir', name);
    await user.must('chdir', name);
  }
  await user.must('write', 'far-down', eicar());
  const daemon = await protect(box, clamd, {
    watch: [{ path: box.mkdir('w'), events: ['write'] }],
  });
  renameSync(box.path('incoming'), box.path('w/incoming'));
  const { path } = await daemon.waitForLog({ event: 'detection', access: 'write' });
  expect(path).toMatch(/\/w\/incoming\/0d+\/.*\/far-down$/);
});
