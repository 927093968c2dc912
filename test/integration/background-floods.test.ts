// More files come than memory holds, and none is lost or reported twice.
import { randomBytes } from 'node:crypto';
import * as fs from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { eicar } from '../../src/demo/samples.js';
import {
  checkpointOf,
  detected,
  expectFoundOnce,
  heldBelow,
  LONG,
  queueFile,
  untilCheckpointAfter,
  withoutClamd,
} from '../support/background.js';
import { testSandbox } from '../support/fixtures.js';
import { crowd, Opener, tally } from '../support/opener.js';
import { run, until } from '../support/project.js';
import { clean, numbered, PATIENTLY, protect, startClamd, suiteClamd } from '../support/protect.js';
import { launch } from '../support/commands.js';

const clamd = suiteClamd();
const SLOW = 280_000;
const uploads = (path: string) => ({ watch: [{ path, events: ['write'] }] });
const hundredth = (paths: string[]) => paths.filter((_, index) => index % 100 === 0);

test(
  'in monitor mode, all 200 infected files among 20,000 that one process reads are found',
  async () => {
    const box = testSandbox();
    const files = numbered(20_000, (index) => box.path(`${index}`));
    const content = clean();
    files.forEach((file, index) => fs.writeFileSync(file, index % 100 ? content : eicar()));
    const daemon = await protect(box, clamd, { mode: 'monitor' });
    expect(tally(await crowd('read', files, { processes: 1, repeat: files.length }))).toEqual({
      ok: 20_000,
    });
    await expect.poll(() => new Set(detected(daemon)).size, LONG).toBe(200);
  },
  SLOW,
);

test(
  'an untar of 21,000 files drops no verdict and logs no detection twice',
  async () => {
    const box = testSandbox();
    const source = box.scratch();
    // An empty file takes its turn in the queue like any other, and costs clamd nothing.
    const names = numbered(21_000, (index) => `${index}`);
    names.forEach((name, index) =>
      fs.writeFileSync(`${source}/${name}`, index % 100 ? (index % 20 ? '' : clean()) : eicar()),
    );
    run('tar', '-cf', `${box.aside}/all.tar`, '-C', source, '.');
    const daemon = await protect(box, clamd, uploads(box.root));
    await launch(box, ['tar', '-xf', `${box.aside}/all.tar`, '-C', box.root]).ended;
    await expectFoundOnce(
      daemon,
      hundredth(names).map((name) => box.path(name)),
    );
    expect((await daemon.status()).counters.cache_flushes.lost_events).toBe(0);
  },
  SLOW,
);

test(
  'a backlog on disk shows its age, outlasts a crash, and a torn part of it costs a walk',
  async () => {
    const box = testSandbox();
    const own = await startClamd(box);
    const first = await protect(box, own, uploads(box.root));
    await withoutClamd(first, own);
    const files = numbered(3600, (index) => box.path(`${index}`));
    files.forEach((file, index) => fs.writeFileSync(file, index % 100 ? '' : eicar()));
    await untilCheckpointAfter(first, files.at(-1)!);
    await expect
      .poll(async () => (await first.status()).background.oldest_seconds, PATIENTLY)
      .toBeGreaterThan(0);
    expect((await first.cli('status')).stdout).toMatch(/oldest in the backlog, in seconds +[1-9]/);
    await first.stop('SIGKILL');
    fs.truncateSync(queueFile(first, checkpointOf(first).segments[1]!.name), 100);

    await own.start();
    const second = await first.again();
    expect((await second.waitForLog({ event: 'degraded' })).msg).toContain('is damaged');
    await expectFoundOnce(second, hundredth(files));
    expect((await second.status()).background.oldest_seconds).toBe(0);
    await expect
      .poll(() => fs.readdirSync(queueFile(second, '.')).sort(), PATIENTLY)
      .toEqual(['checkpoint', 'directories', 'lock']);
  },
  SLOW,
);

test(
  'past its limit, which is low with no disk, it walks the watch instead of dropping work',
  async () => {
    const box = testSandbox();
    const own = await startClamd(box);
    const taken = box.write('w/taken', '');
    const state = { directory: box.write(`${box.aside}/file`, '') };
    const daemon = await protect(box, own, { ...uploads(box.mkdir('w')), state });
    await withoutClamd(daemon, own);
    // Long names that do not compress fill it soonest.
    const name = () => box.path('w', randomBytes(189).toString('base64url'));
    const overflowed = () => daemon.lines({ event: 'overflow' }).length > 0;
    // Each batch waits for the one before, so that no queue on the way overflows first. A file that
    // is not opened for writing has a single event, and so a single entry.
    for (let made = 0; !overflowed();) {
      for (let count = 0; count < 2000; count++, made++)
        fs.closeSync(fs.openSync(name(), fs.constants.O_CREAT));
      await until(
        'the batch',
        async () => overflowed() || (await daemon.status()).background.backlog >= made,
      );
    }
    const { backlog } = (await daemon.status()).background;
    expect(backlog).toBeGreaterThan(20_000);
    const late = numbered(5, (index) => box.write(`w/${index}`, eicar()));
    // No walk will find this one.
    fs.writeFileSync(taken, eicar());
    fs.renameSync(taken, box.path('taken'));
    await daemon.waitForLog({ event: 'missed', path: taken });
    await sleep(1000);
    // Its walk waits for room, and holds no directory meanwhile.
    expect((await daemon.status()).background.backlog).toBeLessThanOrEqual(backlog + 1);
    expect(heldBelow(daemon, box.root)).toEqual([]);
    await own.start();
    await expect.poll(() => detected(daemon), LONG).toEqual(late);
  },
  SLOW,
);

test('after lost events, only what has changed is scanned', async () => {
  const box = testSandbox();
  box.write('w/old', eicar());
  box.write('w/0', '');
  const daemon = await protect(box, clamd, uploads(box.path('w')));
  const capacity = Number(fs.readFileSync('/proc/sys/fs/fanotify/max_queued_events', 'utf8'));
  const outside = box.write('out/file', eicar());
  await daemon.whileStopped(() => {
    for (let name = 0; name <= capacity; name++)
      fs.renameSync(box.path(`w/${name}`), box.path(`w/${name + 1}`));
    fs.renameSync(outside, box.path('w/file'));
  });
  await daemon.waitForLog({ event: 'overflow' });
  await expectFoundOnce(daemon, [box.path('w/file')]);
});

test("a container's upload that meets an overload is scanned once there is room", async () => {
  const box = testSandbox();
  const { merged } = box.overlay('container');
  const own = await startClamd(box);
  const daemon = await protect(box, own, uploads(merged), { descriptors: 128 });
  const elsewhere = box.scratch();
  const script = `mount --bind ${merged} ${elsewhere} && exec "$@"`;
  const inside = Opener.start(box, { wrap: ['unshare', '--mount', 'sh', '-c', script, 'sh'] });
  await inside.must('open', '/dev/null');
  const held = async () => (await daemon.status()).counters.held_descriptors;
  process.kill(own.pid!, 'SIGSTOP');
  try {
    for (let index = 0; (await daemon.status()).background.backlog === 0; index++) {
      const before = await held();
      await inside.must('write', `${elsewhere}/${index}`, eicar());
      await until(
        'its scan, or its place in the queue',
        async () => (await held()) > before || (await daemon.status()).background.backlog > 0,
        5000,
      );
    }
  } finally {
    process.kill(own.pid!, 'SIGCONT');
  }
  await expectFoundOnce(
    daemon,
    fs.readdirSync(merged).map((name) => `${elsewhere}/${name}`),
  );
});
