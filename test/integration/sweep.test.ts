// What a sweep covers, what it says of it, and whom it leaves alone.
import * as fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { SIGNATURES } from '../../src/demo/private-clamd.js';
import { eicar } from '../../src/demo/samples.js';
import { detected, heldBelow, withoutClamd } from '../support/background.js';
import { startSlowClamd } from '../support/clamd.js';
import { execute, FANGATE, idlePolicy } from '../support/commands.js';
import { protectKnowing, scansDuring, sha256, untilKnowing } from '../support/content.js';
import { fangate } from '../support/daemon.js';
import { testSandbox } from '../support/fixtures.js';
import { mountFuse } from '../support/fuse.js';
import { Opener, tryOpen, USER } from '../support/opener.js';
import { run } from '../support/project.js';
import {
  clean,
  infected,
  lease,
  missesDuring,
  numbered,
  PATIENTLY,
  protect,
  startClamd,
  suiteClamd,
  umountWhenIdle,
  untilIdle,
} from '../support/protect.js';
import { foundBy, launchSweep, sweep } from '../support/sweep.js';

const clamd = suiteClamd();

test('every watch is swept with its own policy, on every kind of mount', async () => {
  const box = testSandbox();
  const [blocked, allowed] = [clean(), infected()];
  const backing = box.scratch('backing');
  fs.writeFileSync(join(backing, 'bad'), infected());
  const lower = box.scratch('lower');
  fs.writeFileSync(join(lower, 'bad'), infected());
  box.overlay('outer/overlay', lower);
  mountFuse(box, 'outer/fuse', backing);
  const disk = box.mount('tmpfs', 'outer/disk');
  const stay = [
    box.write('outer/bad', eicar()),
    box.write('outer/blocked', blocked),
    box.write('outer/disk/a/b/bad', infected()),
    box.write('outer/own/inner/bad.skip', infected()),
    box.write('outer/monitored/bad', infected()),
    box.write('outer/single', infected()),
    box.write('homes/one/in/bad', infected()),
    box.write('homes/two/in/bad', infected()),
    box.path('outer/overlay/bad'),
    box.path('outer/fuse/bad'),
    box.path('outer/link'),
  ];
  fs.linkSync(stay[0]!, box.path('outer/link'));
  const taken = box.write('uploads/bad', infected());
  box.write('outer/allowed', allowed);
  box.write('outer/empty', '');
  box.write('uploads/large', clean().repeat(100));
  for (const name of ['outer/own/bad', 'outer/bad.skip', 'uploads/bad.iso', 'homes/one/bad'])
    box.write(name, infected());
  fs.symlinkSync(box.path('homes/one'), box.path('outer/to-directory'));
  fs.symlinkSync(box.path('homes/one/bad'), box.path('outer/to-file'));
  run('mkfifo', box.path('outer/fifo'));
  const notices = join(box.scratch(), 'notices');
  const daemon = await protect(box, clamd, {
    watch: [
      { path: box.path('outer'), exclude: { paths: [box.path('outer/own/**'), '**/*.skip'] } },
      { path: box.path('outer/own/inner'), events: ['exec'] },
      { path: box.path('outer/monitored'), mode: 'monitor', on_detect: 'quarantine' },
      { path: box.path('outer/single') },
      {
        path: box.path('uploads'),
        events: ['write'],
        on_detect: 'quarantine',
        max_file_size: '1KiB',
      },
      { path: box.path('homes/*/in') },
      { path: box.path('absent'), optional: true },
    ],
    exclude: { paths: ['**/*.iso'] },
    allow: { sha256: [sha256(allowed)] },
    block: { sha256: [sha256(blocked)] },
    notify: { command: ['/bin/sh', '-c', `echo >> ${notices}`] },
  });

  const first = await sweep(daemon);
  expect(foundBy(first)).toEqual([...stay, taken].sort());
  const totals = { files: 15, infected: 12, allowlisted: 1, unscanned: 1, unlisted: 0 };
  expect(first).toMatchObject({ code: 1, state: 'finished', ...totals, problems: [] });
  expect(first.unscanned_by).toEqual({ oversize: 1 });
  expect(fs.existsSync(taken)).toBe(false);
  expect(stay.filter((path) => !fs.existsSync(path))).toEqual([]);
  await daemon.waitForLog({ event: 'sweep_finished', sweep_id: first.id, ...totals });
  expect(detected(daemon)).toEqual([...stay, taken, box.path('outer/allowed')].sort());
  expect(daemon.lines({ event: 'detection', path: taken })[0]).toMatchObject({ access: 'sweep' });
  await expect.poll(() => fs.existsSync(notices), PATIENTLY).toBe(true);
  const { sweep: status } = await daemon.status();
  expect(status).toMatchObject({ running: null, last: { id: first.id, ...totals } });
  expect(status.last_full_timestamp).toBe(Math.floor(Date.parse(first.finished_at!) / 1000));

  const { code, stdout, stderr } = await daemon.cli('sweep');
  expect([code, stderr]).toEqual([1, '']);
  expect(stdout).toContain(`infected     ${stay[0]}  (${SIGNATURES.eicar})\n`);
  expect(stdout.split('\n').slice(stay.length)).toEqual([
    '14 files: 1 clean, 11 infected, 1 allowlisted, 1 not scanned (1 oversize).',
    '',
  ]);
  await umountWhenIdle(box, disk);
});

test('known content costs no scan, an unchanged file no hash, and no access time moves', async () => {
  const box = testSandbox();
  const files = numbered(300, (n) =>
    box.write(`${n % 7}/${n}`, clean(), { uid: n % 2 ? USER : 0 }),
  );
  const times = () => [...files, box.path('3')].map((path) => fs.statSync(path).atimeMs);
  for (const path of [...files, box.path('3')]) fs.utimesSync(path, 1000, 2000);
  const first = await protectKnowing(box, clamd);
  const all = { code: 0, files: 300, unscanned: 0 };
  expect(await scansDuring(first, async () => expect(await sweep(first)).toMatchObject(all))).toBe(
    300,
  );
  const again = async () =>
    expect(await sweep(first)).toMatchObject({ ...all, expected_files: 300 });
  expect(await missesDuring(first, again)).toBe(0);
  const { sweep: before } = await first.status();
  await first.stop();

  const second = await first.again();
  await untilKnowing(second);
  expect((await second.status()).sweep).toEqual(before);
  expect(
    await scansDuring(second, async () => expect(await sweep(second)).toMatchObject(all)),
  ).toBe(0);
  expect(new Set(times())).toEqual(new Set([1_000_000]));
  expect(await missesDuring(second, () => tryOpen(files[1]!))).toBe(0);
});

test('a file that has changed unseen since it was clean is scanned, though its writer holds it', async () => {
  const box = testSandbox();
  const files = (['btrfs', 'ext4', 'tmpfs', 'xfs'] as const).map((type) =>
    box.write(join(box.mount(type, type), 'mapped'), clean(), { uid: USER }),
  );
  // The gate hears of no open, and on tmpfs a write through a mapping moves no time.
  const daemon = await protect(box, clamd, { watch: [{ path: box.root, events: ['exec'] }] });
  expect(await sweep(daemon)).toMatchObject({ code: 0, files: 4 });
  for (const file of files) {
    const writer = Opener.start(box, { uid: USER });
    await writer.must('hold', file);
    await writer.must('map');
    await writer.must('poke', eicar());
  }
  expect(foundBy(await sweep(daemon))).toEqual(files);
});

test('a leased file is counted, and keeps its lease', async () => {
  const box = testSandbox();
  const file = box.write('leased', clean());
  const daemon = await protect(box, clamd);
  const holder = Opener.start(box);
  await lease(holder, file);
  const report = await sweep(daemon);
  expect(report).toMatchObject({ code: 0, files: 1, unscanned_by: { leased: 1 } });
  expect((await holder.must('has-lease')).value).toBe(1);
});

test('an opener and an upload are served while a sweep has slow files', async () => {
  const box = testSandbox();
  const slow = await startSlowClamd(box);
  numbered(12, (n) => box.write(`old/${n}`, Buffer.concat([infected(), Buffer.alloc(2 ** 20)])));
  const [wanted, blocked] = [box.write('wanted', clean()), clean().repeat(20_000)];
  const daemon = await protect(box, slow.clamd, {
    watch: [{ path: box.root, events: ['open', 'write'] }],
    block: { sha256: [sha256(blocked)] },
  });
  const { ended } = launchSweep(box, daemon, box.path('old'));
  await slow.untilHolding(2);
  expect(await tryOpen(wanted)).toBe('ok');
  await daemon.waitForLog({ event: 'detection', path: box.write('large', blocked) });
  const upload = box.write('upload', infected());
  await slow.untilHolding(3);
  expect((await daemon.status()).sweep.running).toMatchObject({ files: 0 });
  slow.release();
  await daemon.waitForLog({ event: 'detection', path: upload });
  expect((await ended).stdout).toContain('12 files: 0 clean, 12 infected.');
});

test('files that leave the watch before their turn are reported, and stay where they are', async () => {
  const box = testSandbox();
  const slow = await startSlowClamd(box);
  numbered(30, (n) => box.write(`watch/tree/${n}`, infected()));
  const watch = [{ path: box.path('watch'), on_detect: 'quarantine' }];
  const daemon = await protect(box, slow.clamd, { watch });
  const { ended } = launchSweep(box, daemon, '--json');
  await slow.untilHolding(1);
  fs.renameSync(box.path('watch/tree'), box.path('outside'));
  slow.release();
  expect(JSON.parse((await ended).stdout)).toMatchObject({ infected: 30 });
  await untilIdle(daemon);
  // Eight had their turn before the move.
  expect(fs.readdirSync(box.path('outside')).length).toBeGreaterThanOrEqual(22);
});

test('a terminal gets a bar', async () => {
  const box = testSandbox();
  box.write('file', clean());
  const daemon = await protect(box, clamd);
  const command = [...FANGATE, 'sweep', '--config', daemon.policyFile].join(' ');
  const onTerminal = () =>
    execute(box, ['script', '-qec', command, '/dev/null'], { TERM: 'xterm' });
  expect((await onTerminal()).stdout).toMatch(/\[###-+\] \d files/);
  expect((await onTerminal()).stdout).toMatch(/\] +\d+% {2}\d of 1 files/);
});

describe('it does not pass', () => {
  test('with no daemon, or for a path that it cannot sweep', async () => {
    const box = testSandbox();
    const alone = await fangate('sweep', '--config', idlePolicy(box, clamd));
    expect(alone).toMatchObject({ code: 2, stderr: expect.stringContaining('is not running') });

    const watch = [{ path: box.mkdir('one') }, { path: box.mkdir('two') }];
    const skipped = box.write('one/a.iso', clean());
    box.write('two/bad', eicar());
    const daemon = await protect(box, clamd, { watch, exclude: { paths: ['**/*.iso'] } });
    const refusals = {
      [box.root]: `is outside every watch: name a watch in it, such as ${box.path('one')}`,
      [box.path('one/none')]: 'cannot be swept: no such file or directory',
      [skipped]: "is excluded by the policy's pattern **/*.iso",
    };
    for (const [path, why] of Object.entries(refusals)) {
      const stderr = expect.stringContaining(`${path} ${why}`);
      expect(await daemon.cli('sweep', path)).toMatchObject({ code: 2, stdout: '', stderr });
    }
    expect(await sweep(daemon, box.write('one/file', clean()))).toMatchObject({
      code: 0,
      files: 1,
    });
    expect((await daemon.status()).sweep.last_full_timestamp).toBe(0);
    expect(await sweep(daemon, box.path('two'), box.path('one'))).toMatchObject({ files: 2 });
    expect((await daemon.status()).sweep.last_full_timestamp).toBeGreaterThan(0);
  });

  test('if a watch is missing or emptied, or a directory cannot be listed', async () => {
    const box = testSandbox();
    box.write('here/bad', eicar());
    const deep = `for i in $(seq 40); do mkdir ${'d'.repeat(250)} && cd ${'d'.repeat(250)}; done`;
    run('bash', '-c', `cd ${box.path('here')} && ${deep}`);
    const daemon = await protect(box, clamd, {
      watch: [box.path('here'), box.path('missing'), box.mkdir('all')].map((path) => ({ path })),
      exclude: { paths: ['**/all/**'] },
    });
    const report = await sweep(daemon);
    expect(report).toMatchObject({ code: 2, state: 'failed', infected: 1, unlisted: 3 });
    expect(report.problems).toEqual([
      expect.stringMatching(/d cannot be listed: name too long\.$/),
      expect.stringContaining(`The watch ${box.path('missing')} `),
      expect.stringContaining(box.path('all')),
    ]);
    expect((await daemon.status()).sweep.last_full_timestamp).toBe(0);
  });

  test('if a filesystem goes while its files wait', async () => {
    const box = testSandbox();
    const slow = await startSlowClamd(box);
    box.mount('tmpfs', 'disk');
    numbered(20, (n) => box.write(`disk/${n}`, infected()));
    const daemon = await protect(box, slow.clamd);
    const { ended } = launchSweep(box, daemon, '--json');
    await slow.untilHolding(1);
    run('umount', '--lazy', box.path('disk'));
    await daemon.status();
    slow.release();
    const { code, stdout } = await ended;
    const { files, infected: found, unscanned_by } = JSON.parse(stdout);
    expect([code, files, found + unscanned_by.unmounted]).toEqual([2, 20, 20]);
  });

  test('if a file cannot be scanned', async () => {
    const box = testSandbox();
    const backing = box.scratch('backing');
    const fuse = mountFuse(box, 'fuse', backing);
    const daemon = await protect(box, clamd, { watch: [{ path: fuse.point }] });
    fs.writeFileSync(join(backing, 'owner-only'), clean());
    const report = await sweep(daemon);
    expect(report).toMatchObject({ code: 2, state: 'failed', files: 1, unscanned: 1 });
    expect(report.problems).toEqual([expect.stringContaining('/owner-only was not scanned: ')]);
  });

  test('with clamd down, though every file is known', async () => {
    const box = testSandbox();
    const own = await startClamd(box);
    box.write('directory/file', clean());
    const daemon = await protect(box, own);
    expect(await sweep(daemon)).toMatchObject({ code: 0 });
    await withoutClamd(daemon, own);
    await daemon.reload({
      ...daemon.policy,
      scanner: { ...daemon.policy.scanner, timeout: '100ms' },
    });
    expect(await daemon.cli('sweep')).toMatchObject({
      code: 2,
      stderr: 'fangate: Waiting for a scanner.\n',
      stdout: expect.stringContaining('did not finish.\n  No scanner has answered for 3 s.'),
    });
    expect(heldBelow(daemon, box.path('directory'))).toEqual([]);
  });
});
