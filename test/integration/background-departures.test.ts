// A file that only a walk would have found is still found if it leaves before the walk comes by.
import {
  chmodSync,
  closeSync,
  existsSync,
  linkSync,
  openSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmdirSync,
  rmSync,
  utimesSync,
  writeFileSync,
} from 'node:fs';
import { describe, expect, test } from 'vitest';
import { eicar } from '../../src/demo/samples.js';
import { detected, expectFoundOnce } from '../support/background.js';
import { nativeFault } from '../support/faults.js';
import { testSandbox } from '../support/fixtures.js';
import { Opener, USER } from '../support/opener.js';
import { run, until, untilStopped } from '../support/project.js';
import {
  clean,
  missesOf,
  numbered,
  PATIENTLY,
  protect,
  suiteClamd,
  untilIdle,
} from '../support/protect.js';
import type { Sandbox } from '../support/sandbox.js';

const clamd = suiteClamd();
const uploads = (path: string) => ({ watch: [{ path, events: ['write'] }] });

/** Each step is a move, or with one name a new directory. */
const stepsIn = (box: Sandbox) => (step: string) => {
  const [from, to] = step.split(' ').map((name) => box.path(name));
  return to ? renameSync(from!, to) : box.mkdir(from!);
};

describe('from a tree that has just been moved in', () => {
  async function staged(policy = {}, box = testSandbox()) {
    for (const name of ['file', 'deep/file', 'part/file']) box.write(`batch/${name}`, eicar());
    box.mkdir('done');
    const daemon = await protect(box, clamd, { ...uploads(box.mkdir('w')), ...policy });
    const move = (from: string, to: string) => renameSync(box.path(from), box.path(to));
    return { box, daemon, move };
  }

  test('files and directories that a pickup job takes are found', async () => {
    const { box, daemon, move } = await staged();
    await daemon.whileStopped(() => {
      move('batch', 'w/batch');
      move('w/batch/file', 'done/first');
      move('w/batch/deep/file', 'done/second');
      move('w/batch/part', 'done/part');
    });
    const found = ['first', 'second', 'part/file'].map((name) => box.path('done', name));
    await expectFoundOnce(daemon, found);
  });

  test('they are quarantined, though the job has removed the tree', async () => {
    const { box, daemon, move } = await staged({ on_detect: 'quarantine' });
    await daemon.whileStopped(() => {
      move('batch', 'w/batch');
      for (const name of ['file', 'deep', 'part']) move(`w/batch/${name}`, `done/${name}`);
      rmdirSync(box.path('w/batch'));
    });
    const found = ['file', 'deep/file', 'part/file'].map((name) => box.path('done', name));
    await expectFoundOnce(daemon, found);
    await expect
      .poll(() => readdirSync(box.path('done'), { recursive: true }).sort(), PATIENTLY)
      .toEqual(['deep', 'part']);
  });

  test('a file is quarantined, though the directories that it lay in have been removed', async () => {
    const { box, daemon, move } = await staged({ on_detect: 'quarantine' });
    for (const name of ['file', 'part']) rmSync(box.path('batch', name), { recursive: true });
    await daemon.whileStopped(() => {
      move('batch', 'w/batch');
      move('w/batch/deep/file', 'done/file');
      for (const name of numbered(3000, String)) box.mkdir(name);
      rmSync(box.path('w/batch'), { recursive: true });
    });
    await daemon.waitForLog({ event: 'quarantined', path: box.path('done/file') });
  });

  test('files that the job takes by a new link and a deletion are quarantined', async () => {
    const box = testSandbox();
    linkSync(box.write('batch/snapshot', eicar()), box.path('original'));
    const { daemon } = await staged({ on_detect: 'quarantine' }, box);
    rmSync(box.path('batch/part'), { recursive: true });
    const taken = { file: box.path('done/first'), 'deep/file': box.path('done/second') };
    await daemon.whileStopped(() => {
      renameSync(box.path('batch'), box.path('w/batch'));
      for (const [name, to] of Object.entries(taken)) linkSync(box.path('w/batch', name), to);
      rmSync(box.path('w/batch'), { recursive: true });
    });
    await expectFoundOnce(daemon, Object.values(taken));
    await expect.poll(() => readdirSync(box.path('done')), PATIENTLY).toEqual([]);
  });

  test.each([
    ['before', ['w/batch/deep/file done/file', 'w/batch/part done/part', 'w/batch work']],
    ['after', ['w/batch work', 'work/deep/file done/file', 'work/part done/part']],
  ])('what the job takes out %s it takes the whole tree is found', async (_, steps) => {
    const { box, daemon } = await staged();
    await daemon.whileStopped(() => ['batch w/batch', ...steps].forEach(stepsIn(box)));
    const found = ['work/file', 'done/file', 'done/part/file'].map((name) => box.path(name));
    await expectFoundOnce(daemon, found);
  });

  test('they are found though an excluded user takes them', async () => {
    const { box, daemon, move } = await staged({ exclude: { users: [USER] } });
    const job = Opener.start(box, { uid: USER });
    await job.must('open', '/dev/null');
    daemon.child.kill('SIGSTOP');
    await untilStopped(daemon.pid);
    move('batch', 'w/batch');
    for (const name of ['file', 'deep', 'part'])
      await job.must('rename', box.path('w/batch', name), box.path('done', name));
    daemon.child.kill('SIGCONT');
    const found = ['file', 'deep/file', 'part/file'].map((name) => box.path('done', name));
    await expectFoundOnce(daemon, found);
  });

  test('what an exclusion covers, or lies beside the tree, is not scanned as it leaves', async () => {
    const box = testSandbox();
    for (const name of ['batch/file', 'batch/a.log', 'w/old', 'w/kept/old'])
      box.write(name, eicar());
    const policy = { ...uploads(box.path('w')), exclude: { paths: ['**/*.log'] } };
    const daemon = await protect(box, clamd, policy);
    await daemon.whileStopped(() => {
      renameSync(box.path('batch'), box.path('w/batch'));
      for (const [index, name] of ['batch/a.log', 'old', 'kept'].entries())
        renameSync(box.path('w', name), box.path(`${index}`));
    });
    await expectFoundOnce(daemon, [box.path('w/batch/file')]);
  });
});

describe.each(['one process', 'a shell'])('a new file is found, though %s has', (job) => {
  // The kernel merges one process's events, so the order of its moves cannot be told.
  const afterMove = job === 'a shell' ? 'quarantined' : 'detection';
  test.each([
    ['removed its directory', ['w/job/part/file done'], 'quarantined'],
    ['moved its directory, and emptied it', ['w/job work', 'work/part/file done'], afterMove],
    ['emptied its directory, and moved it', ['w/job/part/file done', 'w/job work'], afterMove],
  ])('%s before its events are read', async (_, steps, event) => {
    const box = testSandbox();
    const policy = { ...uploads(box.mkdir('w')), on_detect: 'quarantine' };
    const daemon = await protect(box, clamd, policy);
    await daemon.whileStopped(() => {
      box.write('w/job/part/file', eicar());
      for (const step of steps) {
        const [from, to] = step.split(' ').map((name) => box.path(name));
        if (job === 'a shell') run('mv', from, to);
        else renameSync(from, to);
      }
      const left = [box.path('w/job'), box.path('work')];
      if (job === 'a shell') run('rm', '-rf', ...left);
      else for (const path of left) rmSync(path, { recursive: true, force: true });
    });
    await daemon.waitForLog({ event, path: box.path('done') });
  });
});

test.each(['quick', 'slow'])(
  'a %s upload is found whose directory is removed before its close is read',
  async (speed) => {
    const box = testSandbox();
    box.mkdir('w/job');
    const daemon = await protect(box, clamd, uploads(box.path('w')));
    const fd = openSync(box.path('w/job/file'), 'w');
    await until('its entry', async () => (await daemon.status()).background.backlog > 0);
    if (speed === 'slow') await untilIdle(daemon);
    await daemon.whileStopped(() => {
      writeFileSync(fd, eicar());
      closeSync(fd);
      renameSync(box.path('w/job/file'), box.path('done'));
      rmdirSync(box.path('w/job'));
    });
    await expectFoundOnce(daemon, [box.path('done')]);
  },
);

test('a new file is found that leaves ahead of its directory, whose next name has just been in use', async () => {
  const box = testSandbox();
  const first = box.write('w/job/old', eicar());
  box.mkdir('w/next');
  const daemon = await protect(box, clamd, uploads(box.path('w')));
  writeFileSync(first, eicar());
  renameSync(box.path('w/job'), box.path('work'));
  await daemon.waitForLog({ event: 'detection' });
  await untilIdle(daemon);
  rmSync(box.path('work'), { recursive: true });
  await daemon.whileStopped(() => {
    renameSync(box.write('w/next/file', eicar()), box.path('done'));
    renameSync(box.path('w/next'), box.path('work'));
  });
  await daemon.waitForLog({ event: 'detection', path: box.path('done') });
});

test('a file that is linked into a second watch, and deleted from the first, is judged by the second', async () => {
  const box = testSandbox();
  box.write('batch/file', eicar());
  const daemon = await protect(box, clamd, {
    watch: [
      { path: box.mkdir('w'), events: ['write'] },
      { path: box.mkdir('strict'), events: ['write'], on_detect: 'quarantine' },
    ],
  });
  await daemon.whileStopped(() => {
    renameSync(box.path('batch'), box.path('w/batch'));
    linkSync(box.path('w/batch/file'), box.path('strict/file'));
    rmSync(box.path('w/batch/file'));
  });
  await daemon.waitForLog({ event: 'quarantined', path: box.path('strict/file') });
});

describe('while a walk is owed, what was never in the watch is left alone', () => {
  test.each([
    [
      'if it left a directory before that came in',
      ['mine/bad kept', 'mine/deep private', 'mine w/batch/mine'],
    ],
    [
      'if that came in thousands of events later',
      ['mine/bad kept', 'mine/deep private', ...numbered(5000, String), 'mine w/batch/mine'],
    ],
    [
      'if that came in under a draft name',
      ['mine/bad kept', 'mine/deep private', 'mine w/batch/draft', 'w/batch/draft w/batch/final'],
    ],
    [
      'if its own move follows that of a watched directory',
      ['new', 'mine new/mine', 'w/batch/part part', 'new final'],
    ],
  ])('%s', async (_, steps) => {
    const box = testSandbox();
    for (const name of ['earlier/first', 'batch/second', 'mine/bad', 'mine/deep/bad'])
      box.write(name, eicar());
    box.write('batch/part/file', clean());
    const daemon = await protect(box, clamd, uploads(box.mkdir('w')));
    const take = stepsIn(box);
    const uploaded = ['first', 'second'].map((name) => box.path('w/batch', name));
    take('earlier w/batch');
    await expectFoundOnce(daemon, [uploaded[0]!]);
    rmSync(uploaded[0]!);
    take('w/batch done');
    await daemon.whileStopped(() => ['batch w/batch', ...steps].forEach(take));
    await expectFoundOnce(daemon, uploaded);
  });
});

describe('the quarantine takes nothing that may never have been in the watch', () => {
  async function quarantining(infected: string[], env = {}) {
    const box = testSandbox();
    const files = infected.map((name) => box.write(name, eicar()));
    for (const name of ['job', 'w/part']) box.mkdir(name);
    const policy = { ...uploads(box.mkdir('w')), on_detect: 'quarantine' };
    const daemon = await protect(box, clamd, policy, { env });
    const take = stepsIn(box);
    const expectSpared = async (name: string) => {
      const path = box.path(name);
      const { event, detail } = await daemon.waitForLog(
        (line) => line.path === path && line.event.startsWith('quarantine'),
      );
      expect(event).toBe('quarantine_failed');
      expect(detail).toContain('may never have been in');
      await untilIdle(daemon);
      expect(detected(daemon)).toContain(path);
      expect(existsSync(path)).toBe(true);
    };
    /** As if they had been written a moment ago, and the daemon had read the events of that. */
    const renew = () => files.forEach((file) => utimesSync(file, new Date(), new Date()));
    return { box, daemon, take, renew, expectSpared };
  }

  test.each([
    ['its directory left one that then came in', 'sub/bad', 'kept/bad', ['a/sub kept', 'a w/a']],
    [
      'it left a directory that came in with another, and was moved on',
      'sub/bad',
      'kept',
      ['job w/job', 'a/sub/bad kept', 'a w/a', 'w/a/sub w/sub'],
    ],
    [
      'it left a directory that came into one which then left',
      'bad',
      'kept',
      ['job w/job', 'a/bad kept', 'a w/part/a', 'w/part work'],
    ],
    [
      'it passed through a directory that had left',
      'bad',
      'kept',
      ['job w/job', 'w/job done', 'a/bad done/bad', 'done/bad kept'],
    ],
  ])('if %s', async (_, name, kept, steps) => {
    const { daemon, take, renew, expectSpared } = await quarantining([`a/${name}`]);
    await daemon.whileStopped(() => {
      renew();
      steps.forEach(take);
    });
    await expectSpared(kept);
  });

  test('if a tree of new links to it came, and was deleted', async () => {
    const { box, daemon, take, expectSpared } = await quarantining(['library/bad']);
    await daemon.whileStopped(() => {
      take('job w/job');
      run('cp', '-al', box.path('library'), box.path('stage'));
      run('mv', box.path('stage'), box.path('w/batch'));
      run('rm', '-r', box.path('w/batch'));
    });
    await expectSpared('library/bad');
  });

  test('if a move is mistaken for that of a watched directory, as before Linux 5.17', async () => {
    const { box, daemon, take, expectSpared } = await quarantining(
      [],
      nativeFault('no_target_handles'),
    );
    await daemon.whileStopped(() => {
      box.write('new/bad', eicar());
      ['w/part part', 'new final'].forEach(take);
    });
    await expectSpared('final/bad');
  });

  test('if it was put into a tree that had left, and whose walk had to wait', async () => {
    const { box, daemon, take, expectSpared } = await quarantining([
      'sample',
      'samples/old',
      'job/upload',
      'job/sub/deep/upload',
    ]);
    for (const name of numbered(10_000, (index) => `slow/${index}`)) box.mkdir(name);
    await daemon.whileStopped(() => ['slow w/slow', 'job w/job', 'w/job done'].forEach(take));
    await expect
      .poll(async () => (await daemon.status()).background.backlog, PATIENTLY)
      .toBeGreaterThan(2);
    await daemon.whileStopped(() => {
      // Past the kernel's tick, by which it stamps a file.
      run('sleep', '0.05');
      ['sample done/sample', 'samples done/samples'].forEach(take);
      chmodSync(box.path('done/sub/deep/upload'), 0o600);
    });
    for (const name of ['upload', 'sub/deep/upload'])
      await daemon.waitForLog({ event: 'quarantined', path: box.path('done', name) });
    await expectSpared('done/sample');
    await expectSpared('done/samples/old');
  });

  test('but it takes a file that it has spared, if that proves to have been there', async () => {
    const { box, daemon, take, renew, expectSpared } = await quarantining(['a/sub/bad']);
    await daemon.whileStopped(() => {
      renew();
      ['a/sub kept', 'a w/a'].forEach(take);
    });
    await expectSpared('kept/bad');
    await daemon.whileStopped(() => ['kept w/a/sub', 'w/a/sub kept'].forEach(take));
    await daemon.waitForLog({ event: 'quarantined', path: box.path('kept/bad') });
  });
});

describe.each([
  ['', {}],
  [', as before Linux 5.17', nativeFault('no_target_handles')],
])('of a directory that leaves%s', (_, env) => {
  async function watching(...old: string[]) {
    const box = testSandbox();
    for (const name of old) box.write(name, eicar());
    const daemon = await protect(box, clamd, uploads(box.mkdir('w')), { env });
    const move = (from: string, to: string) => renameSync(box.path(from), box.path(to));
    return { box, daemon, move };
  }

  test('new files are found, each time that its name is used', async () => {
    const { box, daemon, move } = await watching();
    await daemon.whileStopped(() => {
      for (const name of ['first', 'second']) {
        box.write('w/job/file', eicar());
        move('w/job', name);
      }
    });
    await expectFoundOnce(daemon, [box.path('first/file'), box.path('second/file')]);
  });

  test('new files are found, though what was above it is moved up and removed', async () => {
    const { box, daemon, move } = await watching();
    box.mkdir('w/unpacked/top/part');
    await daemon.whileStopped(() => {
      box.write('w/unpacked/top/part/file', eicar());
      move('w/unpacked/top/part', 'part');
      move('w/unpacked/top', 'w/top');
      rmdirSync(box.path('w/unpacked'));
    });
    await expectFoundOnce(daemon, [box.path('part/file')]);
  });

  test('old files are left alone, however many leave, and if they never were in the watch', async () => {
    const names = numbered(230, String);
    const old = [...names.map((name) => `w/${name}/old`), 'mine/part/old'];
    const { box, daemon, move } = await watching(...old, 'mine/file');
    await daemon.whileStopped(() => {
      for (const name of names) move(`w/${name}`, name);
      move('mine/part', 'private');
      move('mine', 'w/mine');
    });
    await expectFoundOnce(daemon, [box.path('w/mine/file')]);
  });
});

test('once the tree has been walked, a file that leaves it costs no scan', async () => {
  const box = testSandbox();
  box.write('batch/bad', eicar());
  box.write('batch/good', clean());
  const daemon = await protect(box, clamd, uploads(box.mkdir('w')));
  renameSync(box.path('batch'), box.path('w/batch'));
  await expectFoundOnce(daemon, [box.path('w/batch/bad')]);
  for (const name of ['bad', 'good']) renameSync(box.path('w/batch', name), box.path(name));
  // Its events follow theirs.
  renameSync(box.write('last', eicar()), box.path('w/last'));
  await expectFoundOnce(daemon, [box.path('w/batch/bad'), box.path('w/last')]);
  expect(await missesOf(daemon)).toBe(3);
});

test('a tree that is moved on outside the watch during its walk is walked to its end', async () => {
  const box = testSandbox();
  box.write('batch/a/first', eicar());
  for (const name of numbered(3000, (index) => `batch/m${index}`)) box.mkdir(name);
  box.write('batch/z/last', eicar());
  const daemon = await protect(box, clamd, uploads(box.mkdir('w')));
  await daemon.whileStopped(() => {
    renameSync(box.path('batch'), box.path('w/batch'));
    renameSync(box.path('w/batch'), box.path('taken'));
  });
  await until('the walk', () => detected(daemon).length > 0);
  renameSync(box.path('taken'), box.path('done'));
  const later = box.write('done/z/later', eicar());
  await daemon.waitForLog(({ event, path }) => event === 'detection' && path.endsWith('/z/last'));
  await untilIdle(daemon);
  expect(detected(daemon)).not.toContain(later);
});

test('what was written during a stop, and is picked up as the daemon starts, is found', async () => {
  const box = testSandbox();
  const first = await protect(box, clamd, uploads(box.mkdir('w')));
  // That it was reported once says nothing of what it holds now.
  await expectFoundOnce(first, [box.write('w/file', eicar())]);
  await first.stop();
  box.write('w/file', eicar());
  box.write('w/job/file', eicar());
  const second = await first.again();
  await second.whileStopped(() => {
    for (const name of ['file', 'job']) renameSync(box.path('w', name), box.path(name));
  });
  // Under either name, since the catch-up may have been quicker.
  const names = () => detected(second).map((path) => path.replace(/^.*\/root\/(w\/)?/, ''));
  await expect.poll(() => [...new Set(names())].sort(), PATIENTLY).toEqual(['file', 'job/file']);
});

test('what was written while closes were lost, and is picked up ahead of the catch-up, is found', async () => {
  const box = testSandbox();
  const capacity = Number(readFileSync('/proc/sys/fs/fanotify/max_queued_events', 'utf8'));
  const others = numbered(capacity + 1, (index) => box.path(`${index}`));
  for (const file of others) writeFileSync(file, '');
  box.write('w/file', '');
  const daemon = await protect(box, clamd, uploads(box.path('w')));
  await daemon.whileStopped(() => {
    for (const file of others) writeFileSync(file, '');
    writeFileSync(box.path('w/file'), eicar());
  });
  await daemon.waitForLog({ event: 'overflow' });
  renameSync(box.path('w/file'), box.path('file'));
  const { path } = await daemon.waitForLog({ event: 'detection' });
  expect(path).toBeOneOf([box.path('file'), box.path('w/file')]);
});

test('with no group left to hear of moves, a catch-up still ends', async () => {
  const box = testSandbox();
  const first = await protect(box, clamd, uploads(box.mkdir('w')));
  await first.stop();
  const file = box.write('w/file', eicar());
  const second = await first.again({ env: nativeFault('no_tree_group') });
  await expectFoundOnce(second, [file]);
  expect(second.lines({ event: 'degraded', cause: 'state' })).toEqual([]);
});
