// The kernel denies an open when it cannot repeat it for a gate. That must stay rare, and show.
import { statSync, utimesSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { eicar } from '../../src/demo/samples.js';
import { testSandbox } from '../support/fixtures.js';
import { mountFuse } from '../support/fuse.js';
import { Opener, tryOpen, USER } from '../support/opener.js';
import { until, untilStopped } from '../support/project.js';
import {
  clean,
  lease,
  numbered,
  PATIENTLY,
  protect,
  suiteClamd,
  untilCovered,
} from '../support/protect.js';

const clamd = suiteClamd();

/** Gives what a second opener gets. The holder lets go once it is asked to, as a server would. */
async function openBesideLease(box, file: string) {
  const holder = Opener.start(box);
  await lease(holder, file);
  return openLeased(box, file, holder);
}

async function openLeased(box, file: string, holder: Opener) {
  const reader = Opener.start(box, { uid: USER });
  const reading = reader.try('read', file);
  await until('the lease to be broken', async () => (await holder.must('has-lease')).value === 0);
  // The kernel gives up at once when it is the one to meet the lease, and a reader waits.
  const early = await Promise.race([reading, new Promise((resolve) => setTimeout(resolve, 300))]);
  await holder.must('close');
  return { result: (early ?? (await reading)).result, reader };
}

describe('a file on which another process holds a write lease', () => {
  test.each([
    ['in monitor mode', { mode: 'monitor' }, 'w/file'],
    ['outside the watch', {}, 'out/file'],
    ['in an excluded directory', { exclude: { paths: ['**/db'] } }, 'w/db/file'],
  ])('opens %s', async (_, policy, name) => {
    const box = testSandbox();
    const file = box.write(name, clean());
    const daemon = await protect(box, clamd, { watch: [{ path: box.mkdir('w') }], ...policy });
    expect((await openBesideLease(box, file)).result).toBe('ok');
    expect(await daemon.status()).toMatchObject({
      state: 'protecting',
      counters: { lost_events: 0 },
    });
  });

  test.each([
    ['outside the watch', 'out/file', []],
    ['in an excluded directory', 'w/db/file', []],
    ['outside the watch, in a container', 'out/file', ['unshare', '--mount']],
  ])('opens %s, though the lease is older than the daemon', async (_, name, wrap) => {
    const box = testSandbox();
    const [file, holder] = [box.write(name, clean()), Opener.start(box, { wrap })];
    await lease(holder, file);
    const policy = { watch: [{ path: box.mkdir('w') }], exclude: { paths: ['**/db'] } };
    await protect(box, clamd, policy);
    expect((await openLeased(box, file, holder)).result).toBe('ok');
  });

  test('opens outside a watch that came after the lease, by a reload or a mount', async () => {
    const box = testSandbox();
    const leased = async (name: string) => {
      const disk = box.mount('ext4', name);
      const [file, holder] = [box.write(`${disk}/out/file`, clean()), Opener.start(box)];
      await lease(holder, file);
      return { inside: box.mkdir(`${disk}/in`), open: () => openLeased(box, file, holder) };
    };
    const [one, two] = [await leased('one'), await leased('two')];
    const daemon = await protect(box, clamd, { watch: [{ path: box.mkdir('w') }] });
    await daemon.reload({
      ...daemon.policy,
      watch: [{ path: box.path('w') }, { path: one.inside }],
    });
    expect((await one.open()).result).toBe('ok');

    const marked = async () => (await daemon.status()).counters.ignored_directories;
    const before = await marked();
    box.bind(two.inside, 'w/bound');
    await expect.poll(marked, PATIENTLY).toBe(before + 1);
    expect((await two.open()).result).toBe('ok');
  });

  test.each(['', 'open_errors'])(
    'is denied in an enforcing watch, and that is owned up to, with "%s" off',
    async (off) => {
      const box = testSandbox();
      const file = box.write('file', clean(), { uid: USER });
      const daemon = await protect(box, clamd, {}, { env: { FANGATE_DISABLE: off } });
      const { result, reader } = await openBesideLease(box, file);
      expect(result).toBe('EPERM');
      const status = await daemon.status();
      expect(await daemon.waitForLog({ event: 'dropped' })).toMatchObject({
        decision: 'deny',
        count: 1,
        detail: expect.stringMatching(/write lease.*EAGAIN/),
        ...(status.features.open_errors ? { pid: reader.pid, uid: USER } : { pid: 0 }),
      });
      expect(status).toMatchObject({
        state: 'degraded',
        counters: { lost_events: 1 },
        problems: [expect.stringMatching(/^The kernel denied.*write lease.*doctor/)],
      });
    },
  );

  test.each([
    ['enforce', ['write']],
    ['monitor', ['open', 'write']],
  ])(
    'keeps its lease in %s mode with events %j, and is scanned once that ends',
    async (mode, events) => {
      const box = testSandbox();
      const daemon = await protect(box, clamd, { watch: [{ path: box.root, mode, events }] });
      const holders = numbered(30, () => Opener.start(box));
      for (const [index, holder] of holders.entries()) {
        const file = box.path(`${index}`);
        // The file's turn comes 250 ms after the daemon hears of it, and must find the lease there.
        daemon.child.kill('SIGSTOP');
        await untilStopped(daemon.pid);
        await holder.must('write', file, eicar());
        await holder.must('hold', file);
        await holder.must('lease');
        daemon.child.kill('SIGCONT');
      }
      // By then each of those has had its turn.
      await daemon.waitForLog({ event: 'detection', path: box.write('later', eicar()) });
      for (const holder of holders) expect((await holder.must('has-lease')).value).toBe(1);

      for (const holder of holders) await holder.must('close');
      const found = () =>
        new Set(daemon.lines({ event: 'detection' }).map(({ path }) => path)).size;
      await expect.poll(found, PATIENTLY).toBe(31);
    },
  );
});

test('in monitor mode, a process that reads a file and then leases it keeps the lease', async () => {
  const box = testSandbox();
  const file = box.write('file', eicar());
  const daemon = await protect(box, clamd, { mode: 'monitor' });
  const holder = Opener.start(box);
  // The kernel merges both opens and the close between them.
  daemon.child.kill('SIGSTOP');
  await untilStopped(daemon.pid);
  await holder.must('read', file);
  await lease(holder, file);
  daemon.child.kill('SIGCONT');
  await until(
    'the file to be queued',
    async () =>
      (await daemon.status()).background.backlog > 0 || daemon.lines({ event: 'detection' })[0],
  );
  expect((await holder.must('has-lease')).value).toBe(1);
  await holder.must('close');
  await daemon.waitForLog({ event: 'detection', path: file });
});

describe('on a filesystem whose server refuses root a file', () => {
  async function squashed(policy) {
    const box = testSandbox();
    const backing = box.scratch();
    box.write(`${backing}/owner-only`, clean());
    box.write(`${backing}/bad`, eicar());
    const { point } = mountFuse(box, 'home', backing);
    const daemon = await protect(box, clamd, policy);
    await untilCovered(daemon, point);
    const open = (name: string) => tryOpen(`${point}/${name}`, { uid: USER });
    return { box, point, daemon, open };
  }

  test('monitor mode lets its owner read it, and says that it went unscanned', async () => {
    const { daemon, open } = await squashed({ mode: 'monitor' });
    expect(await open('owner-only')).toBe('ok');
    await daemon.waitForLog({ event: 'dropped', decision: 'allow' });
    expect((await daemon.status()).problems).toEqual([
      expect.stringMatching(/unscanned.*root_squash/),
    ]);
  });

  test('enforcing drops to monitoring at the first loss, there alone, until a reload', async () => {
    const { box, point, daemon, open } = await squashed({});
    expect([await open('bad'), await open('owner-only')]).toEqual(['EPERM', 'EPERM']);
    await daemon.waitForLog({ event: 'dropped', decision: 'deny' });
    expect((await daemon.status()).problems).toContainEqual(
      expect.stringMatching(/home is only monitored.*root_squash/),
    );
    await until('the owner to get in', async () => (await open('owner-only')) === 'ok');
    expect(await open('bad')).toBe('ok');
    await daemon.waitForLog({ event: 'detection', path: `${point}/bad`, decision: 'allow' });
    expect((await daemon.json('explain', `${point}/bad`)).open).toEqual({
      decision: 'allow',
      reason: 'monitor',
    });
    expect(await tryOpen(box.write('local', eicar()))).toBe('EPERM');

    await daemon.reload();
    await until('enforcing', async () => (await open('bad')) === 'EPERM');
  });

  test('with error: deny it stays enforced, and each loss is counted', async () => {
    const { point, daemon, open } = await squashed({ fallback: { error: 'deny' } });
    expect(await open('owner-only')).toBe('EPERM');
    await daemon.waitForLog({ event: 'dropped', decision: 'deny', mount_point: point });
    expect((await daemon.status()).state).toBe('degraded');
    expect([await open('owner-only'), await open('bad')]).toEqual(['EPERM', 'EPERM']);
    await expect.poll(async () => (await daemon.status()).counters.lost_events, PATIENTLY).toBe(2);
  });
});

describe.each(['ext4', 'overlay'])('on %s no access time moves', (type) => {
  async function aged(policy) {
    const box = testSandbox();
    const point = type === 'overlay' ? box.overlay('fs').merged : box.mount(type, 'fs');
    const file = box.write('fs/directory/file', eicar());
    const paths = [file, `${point}/directory`];
    for (const path of paths) utimesSync(path, 1000, 2000);
    const daemon = await protect(box, clamd, { allow: { sha256: ['0'.repeat(64)] }, ...policy });
    return { box, file, daemon, times: () => paths.map((path) => statSync(path).atimeMs / 1000) };
  }

  test.each(['enforce', 'monitor'])(
    'when a backup reads with O_NOATIME in %s mode',
    async (mode) => {
      const { box, file, daemon, times } = await aged({ mode });
      await Opener.start(box).try('back-up', file);
      await daemon.waitForLog({ event: 'detection', path: file });
      expect(times()).toEqual([1000, 1000]);
    },
  );

  test('under fangate scan, with the daemon or without', async () => {
    const { box, daemon, times } = await aged({});
    expect((await daemon.cli('scan', box.path('fs'))).code).toBe(1);
    await daemon.stop();
    expect((await daemon.cli('scan', box.path('fs'))).code).toBe(1);
    expect(times()).toEqual([1000, 1000]);
  });
});
