// A watch with wildcards covers what matches as it comes and goes, and no user can steer or hang it.
import * as fs from 'node:fs';
import { expect, test } from 'vitest';
import { eicar } from '../../src/demo/samples.js';
import { fangate } from '../support/daemon.js';
import { testSandbox } from '../support/fixtures.js';
import { FAIL_CLOSED, guardedHost, untilGuard } from '../support/guarded.js';
import { tryOpen, USER } from '../support/opener.js';
import { hungMount, link, rootsDirectory, watchOf } from '../support/places.js';
import { run } from '../support/project.js';
import {
  clean,
  numbered,
  PATIENTLY,
  protect,
  suiteClamd,
  untilDenied,
} from '../support/protect.js';

const clamd = suiteClamd();

test('directories are covered as they match, whatever their names, and let go as they vanish', async () => {
  const box = testSandbox();
  const path = box.path('home/*/Down?oads');
  const daemon = await protect(box, clamd, { watch: [{ path }] });
  expect(await daemon.status()).toMatchObject({
    problems: [`The watch ${path} matches no directory.`],
    watches: [{ path, covered: false, absent: true, matches: [] }],
  });

  const odd = Buffer.concat([
    Buffer.from(box.path('home/o')),
    Buffer.from('\xff\n/Downloads', 'latin1'),
  ]);
  const inOdd = Buffer.concat([odd, Buffer.from('/file')]);
  fs.mkdirSync(odd, { recursive: true });
  fs.writeFileSync(inOdd, eicar());
  const notDirectory = box.write('home/file/Downloads', eicar());
  run('mkfifo', `${box.mkdir('home/fifo')}/Downloads`);
  box.mount('tmpfs', 'home/mounted');
  await untilDenied(box.write('home/mounted/Downloads/file', eicar()));
  await untilDenied(box.write('home/.dot/Downéoads/deep/file', eicar()));
  expect(await tryOpen(inOdd)).toBe('EPERM');
  expect(await tryOpen(notDirectory)).toBe('ok');
  expect(await tryOpen(box.write('home/mounted/Documents/file', eicar()))).toBe('ok');
  const matches = ['.dot/Downéoads', 'mounted/Downloads', 'o\\xff\\x0a/Downloads'].map((name) =>
    box.path('home', name),
  );
  await expect
    .poll(() => daemon.status(), PATIENTLY)
    .toMatchObject({ state: 'protecting', watches: [{ path, absent: false, matches }] });

  const file = box.path('home/mounted/Downloads/file');
  const explained = { watch: { path }, filesystem: { covered: true } };
  expect(await daemon.json('explain', file)).toMatchObject({ ...explained, source: 'daemon' });

  fs.renameSync(box.path('home/mounted/Downloads'), box.path('home/mounted/Old'));
  await expect
    .poll(() => watchOf(daemon), PATIENTLY)
    .toMatchObject({ matches: [matches[0], matches[2]], filesystems: [{ mount_point: box.root }] });
  box.umount('home/mounted');

  await daemon.stop();
  const offline = await fangate('explain', '--json', '--config', daemon.policyFile, matches[0]!);
  expect(JSON.parse(offline.stdout)).toMatchObject({ ...explained, source: 'policy' });
});

test("a user's link leads a wildcard nowhere, and root's leads it anywhere but up", async () => {
  const box = testSandbox();
  const unwatched = box.mount('tmpfs', 'unwatched');
  box.mkdir('unwatched/Downloads');
  link(box, 'home/a/Downloads', unwatched, USER);
  link(box, 'home/b/Downloads', box.mkdir('strict/inner'), USER);
  link(box, 'home/c', unwatched, USER);
  link(box, 'home/d/Downloads', link(box, 'onward', unwatched, USER));
  link(box, 'home/e/Downloads', box.root);
  link(box, 'home/*/Downloads', unwatched, USER);
  link(box, 'home/f/Downloads', box.mkdir('data/f'));
  const watch = [
    { path: box.path('home/*/Downloads'), mode: 'monitor' },
    { path: box.path('strict') },
  ];
  const daemon = await protect(box, clamd, { watch });
  const { state, watches } = await daemon.status();
  expect(state).toBe('protecting');
  expect(watches[0]).toMatchObject({
    matches: [box.path('data/f')],
    filesystems: [{ mount_point: box.root }],
  });
  expect(watches[0]!.notes.map((note) => note.split(' is not followed: ')[0])).toEqual(
    [
      'home/*/Downloads',
      'home/a/Downloads',
      'home/b/Downloads',
      'home/c',
      'onward',
      'home/e/Downloads',
    ].map((name) => box.path(name)),
  );
  expect(await tryOpen(box.write('strict/inner/file', eicar()))).toBe('EPERM');
});

test('a directory goes to the watch that names it, or else to the strictest that matches', async () => {
  const box = testSandbox();
  const [named, both, lax] = ['named/in', 'both/in', 'both/it'].map((name) =>
    box.write(`srv/${name}/file`, eicar()),
  );
  const watch = [
    { path: box.path('srv/*/i?'), mode: 'monitor' },
    { path: box.path('srv/*/in') },
    { path: box.path('srv/named/in'), mode: 'monitor' },
    { path: box.path('srv/b*/in'), mode: 'monitor' },
  ];
  const daemon = await protect(box, clamd, { watch });
  for (const order of [watch, watch.toReversed()]) {
    await daemon.reload({ ...daemon.policy, watch: order });
    expect(await Promise.all([named!, both!, lax!].map((file) => tryOpen(file)))).toEqual([
      'ok',
      'EPERM',
      'ok',
    ]);
    expect((await daemon.status()).problems).toEqual([]);
  }
});

test('a path that has * or ? in its own name is still watched, as a file or through a link', async () => {
  const box = testSandbox();
  const file = box.write('srv/what?', eicar());
  const upload = box.write('release/file', eicar());
  link(box, 'srv/a*b/current', box.path('release'), USER);
  rootsDirectory(box, 'srv');
  const daemon = await protect(box, clamd, {
    watch: [{ path: file }, { path: box.path('srv/a*b/current') }],
  });
  expect([await tryOpen(file), await tryOpen(upload)]).toEqual(['EPERM', 'EPERM']);
  expect((await daemon.status()).problems).toEqual([]);
});

test("a user's hung mounts take one thread, and neither delay other matches nor degrade the host", async () => {
  const box = testSandbox();
  box.mkdir('home/first/Downloads');
  const daemon = await protect(box, clamd, { watch: [{ path: box.path('home/*/Downloads') }] });
  const ends = numbered(40, (index) => hungMount(box, `home/hung${index}`));
  ends.push(hungMount(box, 'home/second/Downloads'));
  await expect
    .poll(async () => (await watchOf(daemon)).notes[0], PATIENTLY)
    .toBe(`${box.path('home/hung0')} is on a filesystem that does not answer.`);
  await untilDenied(box.write('home/later/Downloads/file', eicar()));
  await daemon.reload();
  expect((await daemon.status()).problems).toEqual([]);
  const waiting = fs.readdirSync(`/proc/${daemon.pid}/task`).filter((thread) => {
    const read = (name: string) =>
      fs.readFileSync(`/proc/${daemon.pid}/task/${thread}/${name}`, 'utf8');
    return !read('comm').startsWith('fangate-') && /fuse|request_wait/.test(read('wchan'));
  });
  expect(waiting).toHaveLength(1);
  for (const end of ends) end();
});

test('a filesystem of an excluded type is not searched, but what is mounted in it is', async () => {
  const box = testSandbox();
  box.overlay('home');
  box.mkdir('home/skipped/Downloads');
  const daemon = await protect(box, clamd, {
    watch: [{ path: box.path('home/*/Downloads') }],
    exclude: { filesystems: ['overlay'] },
  });
  box.mount('tmpfs', 'home/mounted');
  await untilDenied(box.write('home/mounted/Downloads/file', eicar()));
  expect(await watchOf(daemon)).toMatchObject({
    matches: [box.path('home/mounted/Downloads')],
    notes: [`${box.path('home')} is not searched: its type is in exclude.filesystems.`],
  });
});

test("one user's thousands of directories crowd out nobody else's, and degrade the watch", async () => {
  const box = testSandbox();
  for (const name of numbered(1100, String))
    fs.mkdirSync(box.path('home/a', name), { recursive: true });
  fs.chownSync(box.path('home/a'), USER, USER);
  const file = box.write('home/b/project/file', eicar());
  const daemon = await protect(box, clamd, { watch: [{ path: box.path('home/*/*') }] });
  expect(await tryOpen(file)).toBe('EPERM');
  const { covered, matches, problems } = await watchOf(daemon);
  expect([covered, matches.length]).toEqual([false, 1001]);
  expect(problems).toEqual([expect.stringMatching(`${box.path('home/a')} .* uid ${USER}`)]);
});

test('the guard shuts each match, later ones too, but not one that a lax watch names', async () => {
  const box = testSandbox();
  const watch = [
    { path: box.path('home/*'), fallback: FAIL_CLOSED, timeout: '200ms' },
    { path: box.mkdir('home/lax') },
  ];
  const first = box.write('home/first/file', clean(), { uid: USER });
  const guard = await guardedHost(box, clamd, { watch }).host.guard();
  await untilGuard(guard, 'standing_in');
  expect(await tryOpen(first, { uid: USER })).toBe('EPERM');
  box.write('staging/file', clean(), { uid: USER });
  fs.renameSync(box.path('staging'), box.path('home/later'));
  await expect
    .poll(() => tryOpen(box.path('home/later/file'), { uid: USER }), PATIENTLY)
    .toBe('EPERM');
  expect(await tryOpen(box.write('home/lax/file', clean()), { uid: USER })).toBe('ok');
  expect(guard.lines({ event: 'degraded' })).toEqual([]);
});

test('an optional watch may be absent, but not out of reach', async () => {
  const box = testSandbox();
  const paths = ['later/uploads', 'later/*/in'].map((name) => box.path(name));
  const daemon = await protect(box, clamd, {
    watch: paths.map((path) => ({ path, optional: true })),
  });
  const absent = { covered: true, absent: true, matches: [], problems: [] };
  expect(await daemon.status()).toMatchObject({ state: 'protecting', watches: [absent, absent] });
  expect(daemon.lines({ event: 'coverage' })).toEqual([]);

  box.mount('tmpfs', 'later');
  await untilDenied(box.write('later/uploads/file', eicar()));
  await untilDenied(box.write('later/a/in/file', eicar()));
  expect(await watchOf(daemon)).toMatchObject({ covered: true, absent: false });

  const end = hungMount(box, 'later', 0);
  const unreachable = (why: string) => ({
    covered: false,
    absent: false,
    problems: expect.arrayContaining([expect.stringContaining(why)]),
  });
  const watches = async () => (await daemon.status()).watches;
  await expect.poll(watches, PATIENTLY).toMatchObject(numbered(2, () => unreachable('answer')));
  end();
  await expect
    .poll(watches, PATIENTLY)
    .toMatchObject(numbered(2, () => unreachable('cannot be reached')));
});
