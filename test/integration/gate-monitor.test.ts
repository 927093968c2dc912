// Monitor mode hears of opens and holds none, and what it finds is reported all the same.
import { readFileSync, renameSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { eicar, infectedProgram } from '../../src/demo/samples.js';
import { withoutClamd } from '../support/background.js';
import { inShell, launch } from '../support/commands.js';
import { testSandbox } from '../support/fixtures.js';
import { mountFuse } from '../support/fuse.js';
import { attempt, crowd, Opener, tally, USER } from '../support/opener.js';
import { run, until, untilStopped } from '../support/project.js';
import {
  clean,
  decisions,
  numbered,
  PATIENTLY,
  protect,
  missesDuring,
  startClamd,
  suiteClamd,
  umountWhenIdle,
  untilCovered,
  untilIdle,
  untilLeftToKernel,
} from '../support/protect.js';
import { FILESYSTEMS } from '../support/sandbox.js';

const clamd = suiteClamd();
const MONITOR = { mode: 'monitor', fallback: { timeout: 'deny', error: 'deny' } };

const PLACES = {
  ...Object.fromEntries(FILESYSTEMS.map((type) => [type, (box) => box.mount(type, 'fs')])),
  'a mounted btrfs subvolume': (box) => {
    run('btrfs', 'subvolume', 'create', `${box.mount('btrfs', `${box.aside}/top`)}/volume`);
    return box.bind(`${box.aside}/top/volume`, 'fs');
  },
  'an overlay': (box) => box.overlay('fs').merged,
};

describe.each([...Object.keys(PLACES), 'FUSE'])('on %s', (place) => {
  test('a stopped daemon holds nobody, and then reports who opened what', async () => {
    const box = testSandbox();
    const directory = place === 'FUSE' ? box.scratch() : PLACES[place](box);
    box.write(`${directory}/bad`, eicar());
    box.write(`${directory}/program`, infectedProgram());
    const point = place === 'FUSE' ? mountFuse(box, 'fs', directory).point : directory;
    const daemon = await protect(box, clamd, { ...MONITOR, watch: [{ path: point }] });
    await untilCovered(daemon, point);
    await expect
      .poll(async () => (await daemon.status()).marks.map(({ events }) => events), PATIENTLY)
      .toEqual([['close_write', 'heard_open', 'heard_exec']]);

    const user = Opener.start(box, { uid: USER });
    daemon.child.kill('SIGSTOP');
    await untilStopped(daemon.pid);
    expect((await user.must('read', `${point}/bad`)).value).toBe(eicar().length);
    await user.must('exec', `${point}/program`);
    daemon.child.kill('SIGCONT');

    expect(await daemon.waitForLog({ event: 'detection', path: `${point}/bad` })).toMatchObject({
      decision: 'allow',
      reason: 'infected',
      access: 'open',
      pid: user.pid,
      uid: USER,
      exe: expect.stringMatching(/opener$/),
      file_id: expect.stringMatching(/^\d+:\d+:\d+$/),
    });
    await daemon.waitForLog({ event: 'detection', path: `${point}/program`, access: 'exec' });
  });
});

test('a monitored watch beside an enforcing one holds nobody after its first open', async () => {
  const box = testSandbox();
  const [first, bad] = [box.write('calm/first', clean()), box.write('calm/bad', eicar())];
  const watch = [{ path: box.mkdir('strict') }, { path: box.path('calm'), mode: 'monitor' }];
  const daemon = await protect(box, clamd, { watch });
  const user = Opener.start(box, { uid: USER });
  await user.must('open', first);
  await until('its mark', async () => (await daemon.status()).counters.ignored_directories > 0);
  daemon.child.kill('SIGSTOP');
  await untilStopped(daemon.pid);
  await user.must('open', bad);
  daemon.child.kill('SIGCONT');
  await daemon.waitForLog({ event: 'detection', path: bad, decision: 'allow', pid: user.pid });
  expect(await user.open(box.write('strict/bad', eicar()))).toBe('EPERM');
});

test('a reload moves the marks from one mode to the other, and back', async () => {
  const box = testSandbox();
  const bad = box.write('bad', eicar());
  const daemon = await protect(box, clamd);
  for (const [mode, answer, mark] of [
    ['monitor', 'ok', 'heard_open'],
    ['enforce', 'EPERM', 'open'],
    ['monitor', 'ok', 'heard_open'],
  ]) {
    await daemon.reload({ ...daemon.policy, mode });
    const since = daemon.log.length;
    expect((await attempt('open', bad)).result).toBe(answer);
    await daemon.waitForLog(
      { event: 'detection', decision: answer === 'ok' ? 'allow' : 'deny' },
      { since },
    );
    const [{ events }] = (await daemon.status()).marks;
    expect(events.filter((name) => name.endsWith('open'))).toEqual([mark]);
  }
});

test('a seen file is not scanned again until it changes', async () => {
  const box = testSandbox();
  const file = box.write('file', clean(), { uid: USER });
  const daemon = await protect(box, clamd, MONITOR);
  const user = Opener.start(box, { uid: USER });
  await user.must('open', file);
  await until('a verdict', async () => (await daemon.status()).counters.cache_entries === 1);
  const scans = await missesDuring(daemon, async () => {
    await user.must('open', file);
    await expect
      .poll(() => decisions(daemon), PATIENTLY)
      .toEqual({ 'monitor allow': 1, 'cached_clean allow': 1 });
  });
  expect(scans).toBe(0);
  await user.must('overwrite', file, eicar());
  const reader = Opener.start(box);
  await reader.must('open', file);
  await daemon.waitForLog({ event: 'detection', path: file, pid: reader.pid });
});

test('a file that is made and not read is neither scanned nor reported, unless its maker reads it', async () => {
  const box = testSandbox();
  const daemon = await protect(box, clamd, MONITOR);
  await daemon.whileStopped(() => {
    writeFileSync(box.path('read-back'), eicar());
    readFileSync(box.path('read-back'));
  });
  await daemon.waitForLog({ event: 'detection', path: box.path('read-back'), pid: process.pid });

  const user = Opener.start(box, { uid: USER });
  for (let made = 1; made <= 20; made++) {
    await user.must('write', box.path(`made${made}`), eicar());
    // A file is new for 100 ms. In step with the listener, a stall there costs one file, not all.
    await daemon.status();
  }
  await expect
    .poll(async () => (await daemon.status()).counters.decisions.empty.allow, PATIENTLY)
    .toBeGreaterThan(10);
  expect(daemon.lines({ event: 'detection' })).toHaveLength(1);
});

test('nor is it missed if its maker goes on holding it', async () => {
  const box = testSandbox();
  const daemon = await protect(box, clamd, MONITOR);
  const [maker, file] = [Opener.start(box), box.path('held')];
  await maker.must('open', '/dev/null');
  // Both opens come before the daemon can look, so the kernel makes one event of them.
  daemon.child.kill('SIGSTOP');
  await untilStopped(daemon.pid);
  await Promise.all([maker.must('write', file, eicar()), maker.must('hold-read', file)]);
  daemon.child.kill('SIGCONT');
  expect(await daemon.waitForLog({ event: 'detection', path: file })).toMatchObject({
    pid: maker.pid,
  });
});

test('nor is a file that was made outside the watch taken for the work of its first reader', async () => {
  const box = testSandbox();
  const daemon = await protect(box, clamd, { ...MONITOR, watch: [{ path: box.mkdir('w') }] });
  const [maker, reader] = [Opener.start(box), Opener.start(box)];
  await untilLeftToKernel(daemon, maker, box.write('out/other', clean()));
  await reader.must('open', '/dev/null');
  const [draft, file] = [box.path('out/draft'), box.path('w/file')];
  await Promise.all([maker.must('write', draft, eicar()), maker.must('rename', draft, file)]);
  await reader.must('open-both', file);
  await daemon.waitForLog({ event: 'detection', path: file, pid: reader.pid });
});

test('a file that is still being uploaded is scanned once, at its close', async () => {
  const box = testSandbox();
  const watch = [{ path: box.root, events: ['write'] }];
  const daemon = await protect(box, clamd, { ...MONITOR, watch });
  const [uploader, file] = [Opener.start(box, { uid: USER }), box.path('upload')];
  await uploader.must('hold-write', file);
  await uploader.must('write-held', eicar());
  await daemon.waitForLog({ event: 'detection', path: box.write('later', eicar()) });
  await untilIdle(daemon);
  expect(daemon.lines({ event: 'detection', path: file })).toEqual([]);
  await uploader.must('close');
  await daemon.waitForLog({ event: 'detection', path: file, pid: uploader.pid });
});

test('a process that has gone is not named for the program that it ran before', async () => {
  const box = testSandbox();
  const file = box.write('bad', eicar());
  const exclude = { executables: ['/bin/bash'] };
  const daemon = await protect(box, clamd, { ...MONITOR, exclude });
  const shell = launch(box, inShell('echo; read; exec cat "$1"', file));
  await until('the shell', () => shell.output.stdout);
  await daemon.status();
  daemon.child.kill('SIGSTOP');
  await untilStopped(daemon.pid);
  shell.child.stdin.end('\n');
  await shell.ended;
  daemon.child.kill('SIGCONT');
  expect(await daemon.waitForLog({ event: 'detection', path: file })).toMatchObject({ exe: '' });
});

test('a temporary directory that has gone unplaced is counted, and fills no log', async () => {
  const box = testSandbox();
  const daemon = await protect(box, clamd, { ...MONITOR, watch: [{ path: box.mkdir('w') }] });
  await daemon.whileStopped(() => {
    readFileSync(box.write('tmp/file', clean()));
    rmSync(box.path('tmp'), { recursive: true });
  });
  await expect.poll(async () => (await daemon.status()).background.missed, PATIENTLY).toBe(1);
  await daemon.stop();
  expect(daemon.lines({ event: 'missed' })).toEqual([]);
});

test('an open that is still unread when its disk is unmounted is not forgotten', async () => {
  const box = testSandbox();
  const image = box.attach(box.image('ext4'));
  const point = box.mountImage(image, 'disk');
  const file = box.write('disk/bad', eicar());
  const noise = numbered(10_000, (index) => box.write(`noise/${index}`, ''));
  const daemon = await protect(box, clamd, MONITOR);
  await daemon.whileStopped(() => {
    for (const each of [...noise, file]) readFileSync(each);
    box.umount(point);
  });
  await until('the file to be queued', async () => (await daemon.status()).background.backlog > 0);
  box.mountImage(image, 'disk');
  // Its path could not be looked up any more.
  expect(await daemon.waitForLog({ event: 'detection', pid: process.pid })).toMatchObject({
    file_id: expect.stringMatching(`:${statSync(file).ino}$`),
  });
});

test("a container's new file on an overlay is found, though no path of ours leads to it", async () => {
  const box = testSandbox();
  const { merged } = box.overlay('container');
  const daemon = await protect(box, clamd, MONITOR);
  const elsewhere = box.scratch();
  const wrap = [
    'unshare',
    '--mount',
    'sh',
    '-c',
    `mount --bind ${merged} ${elsewhere} && exec "$@"`,
    'sh',
  ];
  const inside = Opener.start(box, { wrap });
  await inside.must('write', `${elsewhere}/new`, eicar());
  await inside.must('read', `${elsewhere}/new`);
  expect(await daemon.waitForLog({ event: 'detection', pid: inside.pid })).toMatchObject({
    path: `${elsewhere}/new`,
  });
});

test('a permission mark that no path led to at the time goes once one does', async () => {
  const box = testSandbox();
  const point = box.mount('tmpfs', 'data');
  const daemon = await protect(box, clamd);
  box.mount('tmpfs', 'data');
  await daemon.reload({ ...daemon.policy, ...MONITOR });
  await umountWhenIdle(box, point);
  const gated = async () =>
    (await daemon.status()).marks.filter(({ events }) => events.includes('open'));
  await expect.poll(gated, PATIENTLY).toEqual([]);
});

test('a change through a mapping that fooled an open is found when the writer lets go', async () => {
  const box = testSandbox();
  const file = box.write('file', clean(), { uid: USER });
  const daemon = await protect(box, clamd, MONITOR);
  const user = Opener.start(box, { uid: USER });
  await user.must('hold', file);
  await user.must('map');
  await user.must('close');
  await until('a verdict', async () => (await daemon.status()).counters.cache_entries === 1);
  await user.must('poke', eicar());
  await user.must('unmap');
  expect(await daemon.waitForLog({ event: 'detection', path: file })).toMatchObject({
    pid: user.pid,
  });
});

describe('while clamd is down', () => {
  async function opened(type = 'tmpfs') {
    const box = testSandbox();
    const image = type === 'tmpfs' ? null : box.attach(box.image(type));
    const point = image ? box.mountImage(image, 'fs') : box.mkdir('fs');
    const file = box.write('fs/w/bad', eicar());
    const own = await startClamd(box);
    const daemon = await protect(box, own, { ...MONITOR, watch: [{ path: box.path('fs/w') }] });
    await withoutClamd(daemon, own);
    const user = Opener.start(box, { uid: USER });
    await user.must('open', file);
    await until('the backlog', async () => (await daemon.status()).background.backlog === 1);
    return { box, image, point, file, own, daemon, user };
  }

  test('an opened file waits, and is found though it has been moved away', async () => {
    const { box, file, own, daemon, user } = await opened();
    renameSync(file, box.path('elsewhere'));
    await own.start();
    await daemon.waitForLog({ event: 'detection', path: file, pid: user.pid });
    await untilIdle(daemon);
  });

  test('it keeps no filesystem busy, and is found when that is mounted again', async () => {
    const { box, image, point, file, own, daemon } = await opened('ext4');
    await umountWhenIdle(box, point);
    await own.start();
    await untilCovered(daemon, box.mountImage(image, 'fs'));
    expect(await daemon.waitForLog({ event: 'detection', path: file })).toHaveProperty('signature');
  });

  test('one that is deleted meanwhile is counted and logged', async () => {
    const { file, own, daemon, user } = await opened();
    rmSync(file);
    await own.start();
    await daemon.waitForLog({ event: 'missed', path: file, pid: user.pid, detail: 'it has gone' });
    expect((await daemon.status()).background).toMatchObject({
      backlog: 0,
      missed: 1,
      unscanned: { gone: 1 },
    });
  });
});

test('misses that were folded are summed up before the daemon ends', async () => {
  const box = testSandbox();
  const files = numbered(30, (index) => box.write(`${index}`, clean()));
  const daemon = await protect(box, clamd, MONITOR);
  await daemon.whileStopped(() => files.forEach((file) => (readFileSync(file), rmSync(file))));
  await expect.poll(async () => (await daemon.status()).background.missed, PATIENTLY).toBe(30);
  await daemon.stop();
  expect(daemon.lines({ event: 'missed' }).reduce((sum, { count }) => sum + count, 0)).toBe(30);
});

test('every infected file among 2,000 that one process reads is found', async () => {
  const box = testSandbox();
  const files = numbered(2000, (index) => box.write(`${index}`, index % 100 ? clean() : eicar()));
  const daemon = await protect(box, clamd, MONITOR);
  expect(tally(await crowd('read', files, { processes: 1, repeat: files.length }))).toEqual({
    ok: 2000,
  });
  const found = () => new Set(daemon.lines({ event: 'detection' }).map(({ path }) => path)).size;
  await expect.poll(found, { timeout: 50_000 }).toBe(20);
  expect(daemon.lines({ event: 'overflow' })).toEqual([]);
});

test("opens that overflow the kernel's queue are owned up to, and made up for by a walk", async () => {
  const box = testSandbox();
  const capacity = Number(readFileSync('/proc/sys/fs/fanotify/max_queued_events', 'utf8'));
  const noise = numbered(capacity + 1, (index) => box.write(`outside/${index}`, ''));
  const bad = box.write('w/bad', eicar());
  const watch = [{ path: box.path('w') }];
  const daemon = await protect(box, clamd, { ...MONITOR, watch, log: { level: 'debug' } });
  await daemon.whileStopped(() => [...noise, bad].forEach((file) => readFileSync(file)));
  await daemon.waitForLog({ event: 'overflow' });
  expect((await daemon.status()).problems).toEqual([expect.stringContaining('Opens went unheard')]);
  await daemon.waitForLog({ event: 'detection', path: bad });
  await daemon.waitForLog({ event: 'cache_dropped', cause: 'lost_events' });
});
