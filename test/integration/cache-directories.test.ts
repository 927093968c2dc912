// A directory that no watch wants is left to the kernel, and taken back when one does.
import {
  chmodSync,
  chownSync,
  linkSync,
  mkdirSync,
  readFileSync,
  renameSync,
  rmSync,
} from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { beforeAll, describe, expect, test } from 'vitest';
import { eicar } from '../../src/demo/samples.js';
import { FANGATE, launch } from '../support/commands.js';
import type { Daemon } from '../support/daemon.js';
import { suiteSandbox, testSandbox } from '../support/fixtures.js';
import { Opener, tryOpen, USER } from '../support/opener.js';
import { run, until, untilStopped } from '../support/project.js';
import {
  clean,
  decisions,
  lease,
  numbered,
  PATIENTLY,
  protect,
  reachesDaemon,
  suiteClamd,
  untilCached,
  untilDenied,
  untilIdle,
  untilLeftToKernel,
} from '../support/protect.js';
import { FILESYSTEMS } from '../support/sandbox.js';

const clamd = suiteClamd();

describe.each([...FILESYSTEMS, 'subvolume'])('on %s', (type) => {
  const box = suiteSandbox();
  let daemon: Daemon;
  let user: Opener;
  const at = (name: string) => box.path(type === 'subvolume' ? 'fs/volume' : 'fs', name);
  beforeAll(async () => {
    box.mount(type === 'subvolume' ? 'btrfs' : type, 'fs');
    if (type === 'subvolume') run('btrfs', 'subvolume', 'create', at('.'));
    chmodSync(at('.'), 0o777);
    const exclude = { paths: [at('w/db'), at('w/flat/*'), '**/cache/**', '**/*.log'] };
    daemon = await protect(box, clamd, { watch: [{ path: box.mkdir(at('w')) }], exclude });
    user = Opener.start(box, { uid: USER });
  });

  /** An infected file in a directory that has been left to the kernel. */
  async function unheard(name: string) {
    const file = box.write(at(name), eicar(), { uid: USER });
    await untilLeftToKernel(daemon, user, file);
    return file;
  }

  test.each(['outside', '.', 'w/db', 'w/db/below', 'w/flat', 'w/a/cache'])(
    'the files of %s cost no event, new ones too',
    async (name) => {
      await unheard(`${name}/file`);
      expect(await reachesDaemon(daemon, user, box.write(at(`${name}/new`), eicar()))).toBe(false);
    },
  );

  test('a directory that is excluded only in part is still gated', async () => {
    expect(await reachesDaemon(daemon, user, box.write(at('w/mixed/a.log'), eicar()))).toBe(true);
    expect(await user.open(box.write(at('w/mixed/bad'), eicar()))).toBe('EPERM');
  });

  test('a file that is moved or linked out of such a directory is gated at once', async () => {
    linkSync(await unheard('source/file'), at('w/linked'));
    renameSync(at('source/file'), at('w/moved'));
    expect([await user.open(at('w/linked')), await user.open(at('w/moved'))]).toEqual([
      'EPERM',
      'EPERM',
    ]);
  });

  test.each([
    ['itself', 'one/file', 'one', 'w/one', 'w/one/file'],
    ['with an ancestor', 'two/a/b/file', 'two', 'w/two', 'w/two/a/b/file'],
    [
      'out of an exclusion',
      'w/three/cache/file',
      'w/three/cache',
      'w/three/kept',
      'w/three/kept/file',
    ],
  ])(
    'one that is moved %s is taken back, and what it holds is reported unasked',
    async (_, file, from, to, moved) => {
      await unheard(file);
      await user.must('rename', at(from), at(to));
      await daemon.waitForLog({ event: 'detection', path: at(moved), access: 'write' });
      expect(await user.open(at(moved))).toBe('EPERM');
    },
  );

  test('one that is moved twice, and only then into the watch, is taken back', async () => {
    await unheard('first/directory/file');
    renameSync(at('first/directory'), `${box.mkdir(at('second'))}/directory`);
    await untilLeftToKernel(daemon, user, at('second/directory/file'));
    renameSync(at('second'), at('w/second'));
    await untilDenied(at('w/second/directory/file'));
  });

  test('a writer that comes in through one ends the verdict on another link', async () => {
    const file = box.write(at('w/shared'), clean(), { uid: USER });
    await unheard('side/other');
    linkSync(file, at('side/link'));
    await untilCached(daemon, user, file);
    await user.must('hold', at('side/link'));
    for (const step of [['map'], ['poke', eicar()], ['unmap'], ['close']]) await user.must(...step);
    expect(await user.open(file)).toBe('EPERM');
  });
});

async function withMarkedDirectory(policy = {}) {
  const box = testSandbox();
  const file = box.write('out/a/bad', eicar());
  const daemon = await protect(box, clamd, { watch: [{ path: box.mkdir('w') }], ...policy });
  const user = Opener.start(box, { uid: USER });
  await user.must('open', file);
  await daemon.status(); // The mark may be placed after the answer, but not after this reply.
  return { box, file, daemon, user };
}

test('after its first event, not even a stopped daemon holds an open there', async () => {
  const { box, file, daemon, user } = await withMarkedDirectory();
  expect(await decisions(daemon)).toEqual({ 'out_of_scope allow': 1 });
  expect((await daemon.status()).counters.ignored_directories).toBe(1);
  daemon.child.kill('SIGSTOP');
  await untilStopped(daemon.pid);
  expect([await user.open(file), await user.open(box.write('out/a/new', clean()))]).toEqual([
    'ok',
    'ok',
  ]);
});

test.each(['out', 'out/a'])(
  'binding %s into the watch takes the mark back, and has the files scanned',
  async (source) => {
    const { box, daemon, user } = await withMarkedDirectory();
    const path = `${box.bind(source, 'w/bound')}${source === 'out' ? '/a' : ''}/bad`;
    await daemon.waitForLog({ event: 'detection', access: 'write' });
    expect(await user.open(path)).toBe('EPERM');
  },
);

test('so does binding one of its files', async () => {
  const { box, file, daemon } = await withMarkedDirectory();
  run('mount', '--bind', file, box.write('w/bound', ''));
  await daemon.waitForLog({ event: 'detection', path: box.path('w/bound'), access: 'write' });
  expect([await tryOpen(file), await tryOpen(box.path('w/bound'))]).toEqual(['EPERM', 'EPERM']);
});

test('a directory that is bound into the watch gets no mark under a new name either', async () => {
  const { box, daemon, user } = await withMarkedDirectory();
  box.bind('out', 'w/bound');
  await untilDenied(box.path('w/bound/a/bad'));
  await daemon.status();
  renameSync(box.path('out'), box.path('renamed'));
  await user.open(box.path('renamed/a/bad'));
  expect(await user.open(box.path('w/bound/a/bad'))).toBe('EPERM');
});

test.each(['out', 'out/a/bad'])(
  'a new watch on %s decides the very next open, and has the files scanned',
  async (name) => {
    const { box, file, daemon, user } = await withMarkedDirectory();
    await daemon.reload({
      ...daemon.policy,
      watch: [{ path: box.path('w') }, { path: box.path(name) }],
    });
    expect(await user.open(file)).toBe('EPERM');
    await daemon.waitForLog({ event: 'detection', path: file, access: 'write' });
  },
);

test("the marks of directories outlast status, reloads and the end of the files' marks", async () => {
  const { box, file, daemon, user } = await withMarkedDirectory();
  await untilLeftToKernel(daemon, user, box.write('w/roots', clean()));
  await daemon.reload({ ...daemon.policy, allow: { signatures: ['Another'] } });
  await expect
    .poll(async () => (await daemon.status()).counters, PATIENTLY)
    .toMatchObject({ ignored_files: 0, ignored_directories: 1 });
  await user.must('open', file);
  expect((await decisions(daemon))['out_of_scope allow']).toBe(1);
});

test.each(['ext4', 'btrfs'] as const)(
  "on %s beside a lease they are not gone even for a moment, while the files' marks end again and again",
  async (type) => {
    const box = testSandbox();
    box.mount(type, 'fs');
    const others = numbered(2000, (index) => box.write(`fs/out/${index}/file`, ''));
    const [watch, cache] = [[{ path: box.mkdir('fs/w') }], { max_age: '800ms' }];
    const daemon = await protect(box, clamd, { watch, cache });
    const [user, roots] = [Opener.start(box), box.write('fs/w/roots', clean())];
    await lease(Opener.start(box), box.write('fs/out/0/leased', clean()));
    const counters = async () => (await daemon.status()).counters;
    await until('every mark', async () => {
      await user.crowd('open', others, 1, others.length);
      return (await counters()).ignored_directories === others.length;
    });
    const before = (await counters()).decisions.empty.allow;
    for (let round = 0; round < 3; round++) {
      await until('a mark', async () => (await user.open(roots), await counters()).ignored_files);
      await until('its end', async () => {
        await user.crowd('open', others, 1, 10 * others.length);
        return (await counters()).ignored_files === 0;
      });
    }
    expect((await counters()).decisions.empty.allow).toBe(before);
    expect(await reachesDaemon(daemon, user, box.write('fs/w/roots', eicar()))).toBe(true);
  },
);

test.each([{ mode: 'monitor' }, { watch: [] }])(
  'no mark outlives a time away from the gate: %j',
  async (away) => {
    const { box, file, daemon, user } = await withMarkedDirectory();
    const other = { path: box.mount('tmpfs', 'other') };
    await daemon.reload({
      ...daemon.policy,
      ...away,
      watch: [other, ...(away.watch ?? daemon.policy.watch)],
    });
    await daemon.reload({ ...daemon.policy, mode: 'enforce', watch: [{ path: box.root }] });
    expect(await user.open(file)).toBe('EPERM');
  },
);

test('a mark that was placed through a part of a filesystem goes when all of it is mounted in a watch', async () => {
  const box = testSandbox();
  const image = box.image('ext4');
  const whole = box.mountImage(image, `${box.aside}/whole`);
  box.write(`${whole}/data/a/bad`, eicar());
  box.bind(box.mkdir(`${whole}/uploads`), 'w/uploads');
  box.bind(`${whole}/data`, 'data');
  box.umount(whole);
  const daemon = await protect(box, clamd, { watch: [{ path: box.path('w') }] });
  await untilLeftToKernel(daemon, Opener.start(box), box.path('data/a/bad'));
  run(
    'mount',
    run('findmnt', '--noheadings', '--nofsroot', '--output=SOURCE', box.path('data')).trim(),
    box.mkdir('w/all'),
  );
  await daemon.waitForLog({ event: 'detection', access: 'write' });
  expect(await tryOpen(box.path('w/all/data/a/bad'))).toBe('EPERM');
});

test('a bind mount that is replaced by one that looks the same is not taken for the old', async () => {
  const { box, daemon, user } = await withMarkedDirectory();
  box.bind(box.mkdir('current'), 'w/live');
  await daemon.status();
  await untilLeftToKernel(daemon, user, box.write('next/bad', eicar()));
  const table = () => readFileSync('/proc/self/mountinfo', 'utf8').match(/.*\/w\/live .*/)[0];
  const before = table();
  renameSync(box.path('current'), box.path('old'));
  renameSync(box.path('next'), box.path('current'));
  await sleep(200); // Not a call of status, which would show it the old mount under its new name.
  await daemon.whileStopped(() => {
    run('umount', box.path('w/live'));
    box.bind('current', 'w/live');
  });
  expect(table().replace(/^\d+/, '')).toBe(before.replace(/^\d+/, ''));
  await daemon.waitForLog({ event: 'detection', access: 'write' });
  expect(await user.open(box.path('w/live/bad'))).toBe('EPERM');
});

test('a volume that its host moves into a watched one is taken back at the next look', async () => {
  const box = testSandbox();
  const host = box.mount('ext4', `${box.aside}/host`);
  box.write(`${host}/data/a/bad`, eicar());
  box.bind(box.mkdir(`${host}/uploads`), 'uploads');
  box.bind(`${host}/data`, 'data');
  const admin = Opener.start(box);
  await admin.must('chdir', host);
  run('umount', '--lazy', host);
  const daemon = await protect(box, clamd, { watch: [{ path: box.path('uploads') }] });
  await untilLeftToKernel(daemon, admin, box.path('data/a/bad'));
  await admin.must('rename', 'data', 'uploads/data');
  await daemon.status();
  await daemon.waitForLog({ event: 'detection', path: box.path('uploads/data/a/bad') });
  expect(await tryOpen(box.path('uploads/data/a/bad'))).toBe('EPERM');
});

test('a directory that is deleted no longer counts', async () => {
  const { box, daemon } = await withMarkedDirectory();
  rmSync(box.path('out'), { recursive: true });
  await expect
    .poll(async () => (await daemon.status()).counters.ignored_directories, PATIENTLY)
    .toBe(0);
});

test('two directories that come under one name, one after the other, are both scanned', async () => {
  const { box, daemon, user } = await withMarkedDirectory();
  await untilLeftToKernel(daemon, user, box.write('out/b/worse', eicar()));
  for (const name of ['a', 'b']) {
    renameSync(box.path('out', name), box.path('w/in'));
    await daemon.status();
    renameSync(box.path('w/in'), box.path('w', name));
  }
  for (const name of ['/bad', '/worse'])
    await daemon.waitForLog(({ event, path }) => event === 'detection' && path.endsWith(name));
});

test('a directory that is moved in, and at once moved on, is still scanned', async () => {
  const { box, daemon } = await withMarkedDirectory();
  renameSync(box.path('out/a'), box.path('w/draft'));
  await until(
    'the walk',
    async () =>
      (await daemon.status()).background.backlog > 0 || daemon.lines({ event: 'detection' })[0],
  );
  renameSync(box.path('w/draft'), box.path('w/final'));
  expect(await daemon.waitForLog({ event: 'detection', access: 'write' })).toHaveProperty(
    'signature',
  );
});

test('a file that has been reported is reported again when its directory comes in unheard again', async () => {
  const { box, daemon, user } = await withMarkedDirectory();
  const file = box.write('out/a/returning', eicar());
  const found = { event: 'detection', access: 'write', path: box.path('w/in/returning') };
  for (const count of [1, 2]) {
    await untilLeftToKernel(daemon, user, file);
    renameSync(box.path('out/a'), box.path('w/in'));
    await until(`report ${count}`, () => daemon.lines(found).length === count);
    await untilIdle(daemon);
    renameSync(box.path('w/in'), box.path('out/a'));
  }
});

test('a move of a thousand marked directories takes them all back', async () => {
  const { box, daemon, user } = await withMarkedDirectory();
  const files = numbered(1000, (index) =>
    box.write(`out/${index}/file`, index % 250 ? clean() : eicar()),
  );
  await user.crowd('open', files, 1, files.length);
  expect((await daemon.status()).counters.ignored_directories).toBeGreaterThan(900);
  renameSync(box.path('out'), box.path('w/in'));
  await untilDenied(box.path('w/in/750/file'));
  await expect
    .poll(async () => (await daemon.status()).counters.ignored_directories, PATIENTLY)
    .toBe(0);
  await daemon.waitForLog(
    { event: 'detection', access: 'write', path: box.path('w/in/500/file') },
    { limitMs: 50_000 },
  );
});

test('in monitor mode too a directory is left to the kernel, and taken back', async () => {
  const { box, daemon } = await withMarkedDirectory({ mode: 'monitor' });
  await until('a mark', async () => (await daemon.status()).counters.ignored_directories === 1);
  renameSync(box.path('out'), box.path('w/in'));
  await daemon.waitForLog({ event: 'detection', path: box.path('w/in/a/bad'), access: 'write' });
  const reader = Opener.start(box);
  await reader.must('open', box.path('w/in/a/bad'));
  expect(await daemon.waitForLog({ event: 'detection', pid: reader.pid })).toMatchObject({
    access: 'open',
  });
});

test('cache.kernel false leaves no directory to the kernel, from a reload on or from the start', async () => {
  const { file, daemon, user } = await withMarkedDirectory();
  await daemon.reload({ ...daemon.policy, cache: { kernel: false } });
  expect([
    await reachesDaemon(daemon, user, file),
    await reachesDaemon(daemon, user, file),
  ]).toEqual([true, true]);
  const other = await withMarkedDirectory({ cache: { kernel: false } });
  expect(await reachesDaemon(other.daemon, other.user, other.file)).toBe(true);
});

test('a cache that keeps no verdict still leaves directories to the kernel', async () => {
  const { file, daemon, user } = await withMarkedDirectory({ cache: { entries: 0 } });
  expect(await reachesDaemon(daemon, user, file)).toBe(false);
});

test.each([{}, { entries: 0 }])(
  'a trace takes back the excluded directories of a watch, and no others: %j',
  async (cache) => {
    const policy = { cache, exclude: { paths: ['**/db'] } };
    const { box, file, daemon, user } = await withMarkedDirectory(policy);
    const excluded = box.write('w/db/file', clean());
    await untilLeftToKernel(daemon, user, excluded);
    const trace = launch(box, [...FANGATE, 'trace', '-c', daemon.policyFile]);
    await until('a traced open', async () => {
      await user.must('open', excluded);
      return trace.output.stdout.includes(excluded);
    });
    expect(await reachesDaemon(daemon, user, excluded)).toBe(true);
    expect(await reachesDaemon(daemon, user, file)).toBe(false);
  },
);

describe('beside a watch with a deny fallback', () => {
  const STRICT = { fallback: { oversize: 'deny' } };

  /** Root's `top/a/b`, on a filesystem whose top only root can write, after `change`. */
  async function tree(policy, change?) {
    const box = testSandbox();
    const at = (name: string) => box.path('fs', name);
    chmodSync(box.mount('ext4', 'fs'), 0o755);
    mkdirSync(at('top/a/b'), { recursive: true, mode: 0o755 });
    const file = box.write('fs/top/a/b/file', eicar());
    change?.(at);
    const daemon = await protect(box, clamd, { watch: [{ path: box.mkdir('fs/w') }], ...policy });
    const user = Opener.start(box, { uid: USER });
    await user.must('open', file);
    return { at, daemon, heard: () => reachesDaemon(daemon, user, file) };
  }

  test.each([
    ['only root can move', false, () => {}],
    ['anyone can write to, but only root can move', false, (at) => chmodSync(at('top/a/b'), 0o777)],
    ["is root's, below a sticky one", false, (at) => chmodSync(at('top/a'), 0o1777)],
    [
      "is a user's, below a sticky one",
      true,
      (at) => (chmodSync(at('top/a'), 0o1777), chownSync(at('top/a/b'), USER, 0)),
    ],
    ['has a parent that a group can write', true, (at) => chmodSync(at('top/a'), 0o775)],
    ['has an ancestor that a user can move', true, (at) => chownSync(at('top'), USER, 0)],
    [
      'has an ancestor that an ACL opens',
      true,
      (at) =>
        run(
          'setfattr',
          '-n',
          'system.posix_acl_access',
          '-v',
          '0x0200000001000700ffffffff0200070049ee000004000500ffffffff10000700ffffffff20000500ffffffff',
          at('top'),
        ),
    ],
  ])('a directory that %s still raises events: %s', async (_, expected, change) => {
    expect(await (await tree(STRICT, change)).heard()).toBe(expected);
  });

  test('a mark goes when a user becomes able to move its directory', async () => {
    const { at, heard } = await tree(STRICT);
    expect(await heard()).toBe(false);
    chmodSync(at('top'), 0o777);
    await until('the mark to go', heard);
  });

  test('and when such a fallback comes with a reload', async () => {
    const { daemon, heard } = await tree({}, (at) => chmodSync(at('top'), 0o777));
    expect(await heard()).toBe(false);
    await daemon.reload({ ...daemon.policy, ...STRICT });
    expect(await heard()).toBe(true);
  });
});
