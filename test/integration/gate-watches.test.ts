// What a watch sets for itself holds there, and in no other watch.
import { linkSync, readFileSync, renameSync } from 'node:fs';
import { beforeAll, describe, expect, test } from 'vitest';
import type { Explanation } from '../../src/model/results.js';
import { detected } from '../support/background.js';
import { sha256 } from '../support/content.js';
import type { Daemon } from '../support/daemon.js';
import { suiteSandbox, testSandbox } from '../support/fixtures.js';
import { attempt, Opener, openerProgram, OTHER_USER, tryOpen, USER } from '../support/opener.js';
import { run } from '../support/project.js';
import {
  clean,
  infected,
  protect,
  startClamd,
  suiteClamd,
  untilCached,
  untilIdle,
  untilLeftToKernel,
} from '../support/protect.js';
import type { Sandbox } from '../support/sandbox.js';

const clamd = suiteClamd();
const ELSEWHERE = { wrap: ['unshare', '-m'] };

function copyOfOpener(box: Sandbox, path = `${box.scratch()}/opener`) {
  return box.write(path, readFileSync(openerProgram()));
}

function linked(box: Sandbox, names: string[], content: string | Buffer, uid = 0) {
  const first = box.write(names[0]!, content, { uid });
  for (const name of names.slice(1)) linkSync(first, box.path(name));
  return names.map((name) => box.path(name));
}

describe("a watch's own exclusions", () => {
  const box = suiteSandbox();
  let daemon: Daemon;
  let program: string;

  beforeAll(async () => {
    program = copyOfOpener(box);
    box.mount('ext4', 'disk');
    const events = ['open', 'write'];
    const exclude = { paths: ['**/*.bak'], executables: [program], users: [OTHER_USER] };
    daemon = await protect(box, clamd, {
      watch: [
        { path: box.mkdir('disk/backup'), events, exclude },
        { path: box.mkdir('disk/backup/inner'), events },
        { path: box.mkdir('disk/share'), events },
      ],
    });
  });

  test.each([
    ['backup', 'ok'],
    ['backup/inner', 'EPERM'],
    ['share', 'EPERM'],
  ])('give the excluded path, program and user in %s %s', async (place, result) => {
    const [named, plain] = ['a.bak', 'a'].map((name) =>
      box.write(`disk/${place}/${name}`, infected()),
    );
    expect([
      await tryOpen(named!, { uid: USER }),
      await tryOpen(plain!, { uid: USER, program }),
      await tryOpen(plain!, { uid: OTHER_USER }),
      await tryOpen(plain!, { uid: USER }),
    ]).toEqual([result, result, result, 'EPERM']);
  });

  test.each([
    ['here', {}],
    ['in another mount namespace', ELSEWHERE],
  ])('do not open a hard link in another watch, %s', async (label, where) => {
    // A handle leads to the name that was made last, so both orders count.
    for (const order of [0, 1]) {
      const names = [`disk/backup/${label}${order}`, `disk/share/${label}${order}`];
      linked(box, order ? names.toReversed() : names, infected());
      const [excluded, other] = names.map((name) => box.path(name));
      const backup = Opener.start(box, { program, uid: USER, ...where });
      const results = [];
      for (const path of [excluded, other, excluded, other]) results.push(await backup.open(path!));
      expect(results).toEqual(['ok', 'EPERM', 'ok', 'EPERM']);
    }
  });

  test('leave unscanned what they write, unless another watch has a link to it', async () => {
    const backup = Opener.start(box, { program });
    const user = Opener.start(box);
    const shared = ['one', 'two.bak'].map(
      (name) => linked(box, [`disk/backup/${name}`, `disk/share/link-${name}`], clean())[0]!,
    );
    await untilIdle(daemon);
    const own = ['own', 'own.bak'].map((name) => box.path(`disk/backup/${name}`));
    for (const [one, two] of [own, shared]) {
      await backup.must('write', one!, infected());
      await user.must('write', two!, infected());
    }
    for (const path of shared) await daemon.waitForLog({ event: 'detection', path });
    await untilIdle(daemon);
    expect(detected(daemon).filter((path) => own.includes(path))).toEqual([]);
  });

  test('do not hide what the program moves into another watch', async () => {
    const backup = Opener.start(box, { program });
    await backup.must('mkdir', box.path('disk/backup/tree'));
    await backup.must('write', box.path('disk/backup/tree/file'), infected());
    await backup.must('rename', box.path('disk/backup/tree'), box.path('disk/share/tree'));
    const found = await daemon.waitForLog({ path: box.path('disk/share/tree/file') });
    expect(found).toMatchObject({ event: 'detection' });
  });

  test('are named by explain', async () => {
    const explained = await daemon.json<Explanation>('explain', box.path('disk/backup/x.bak'));
    expect(explained).toMatchObject({ excluded_by: '**/*.bak', open: { reason: 'excluded' } });
  });
});

test('a directory that is bound into a second watch brings no exclusion along', async () => {
  const box = testSandbox();
  const disk = box.mount('ext4', 'disk');
  const [first, second] = [box.mkdir('disk/first'), box.bind(`${disk}/first`, 'second')];
  const exclude = { paths: ['**/*.bak'], users: [OTHER_USER] };
  await protect(box, clamd, { watch: [{ path: first, exclude }, { path: second }] });
  for (const name of ['a.bak', 'a']) box.write(`disk/first/${name}`, infected());
  const results = async (place: string, where = {}) => [
    await tryOpen(`${place}/a.bak`, where),
    await tryOpen(`${place}/a`, { uid: OTHER_USER, ...where }),
  ];
  expect(await results(first)).toEqual(['ok', 'ok']);
  expect(await results(second)).toEqual(['EPERM', 'EPERM']);
  expect(await results(second, ELSEWHERE)).toEqual(['EPERM', 'EPERM']);
});

describe("a watch's own size limit", () => {
  const content = () => clean().repeat(200);
  const policy = (box: Sandbox) => ({
    scanner: { max_file_size: '2KiB' },
    fallback: { oversize: 'deny' },
    watch: [{ path: box.mkdir('small') }, { path: box.mkdir('large'), max_file_size: '1MiB' }],
  });

  test.each([
    ['root', 0, {}],
    ['a user, with a block list', USER, { block: { sha256: [sha256('other')] } }],
  ])('holds through the cache and a hard link, for a file of %s', async (_, uid, more) => {
    const box = testSandbox();
    const daemon = await protect(box, clamd, { ...policy(box), ...more });
    const opener = Opener.start(box);
    const [small, large] = linked(box, ['small/a', 'large/a'], content(), uid);
    for (let round = 0; round < 2; round++) {
      expect([await opener.open(small!), await opener.open(large!)]).toEqual(['EPERM', 'ok']);
      await untilCached(daemon, opener, large!);
    }
    expect(await opener.open(small!)).toBe('EPERM');
    const bad = box.write('large/bad', Buffer.concat([infected(), Buffer.from(content())]));
    expect(await opener.open(bad)).toBe('EPERM');
    await daemon.waitForLog({ event: 'detection', path: bad });
  });

  test('is not lent, without its denial, to a watch that shows the same directory', async () => {
    const box = testSandbox();
    box.mount('ext4', 'disk');
    const first = box.mkdir('disk/first');
    const strict = { max_file_size: '2KiB', fallback: { oversize: 'deny' } };
    const watch = [{ path: first }, { path: box.bind(first, 'second'), ...strict }];
    await protect(box, clamd, { watch });
    const file = box.write('disk/first/bad', Buffer.concat([infected(), Buffer.from(content())]));
    expect(await tryOpen(file, ELSEWHERE)).toBe('EPERM');
  });

  test('holds for a file that cannot be placed', async () => {
    const box = testSandbox();
    await protect(box, clamd, policy(box));
    const opener = Opener.start(box);
    await opener.must('chdir', box.path('small'));
    for (const name of Array(20).fill('d'.repeat(250))) {
      await opener.must('mkdir', name);
      await opener.must('chdir', name);
    }
    await opener.must('write', 'file', content());
    expect(await opener.open('file')).toBe('EPERM');
  });

  test('that a reload lowers takes a file back from the kernel', async () => {
    const box = testSandbox();
    const watch = { path: box.root, fallback: { oversize: 'deny' } };
    const daemon = await protect(box, clamd, { watch: [watch] });
    const [opener, file] = [Opener.start(box), box.write('file', content())];
    await untilLeftToKernel(daemon, opener, file);
    await daemon.reload({ ...daemon.policy, watch: [{ ...watch, max_file_size: '2KiB' }] });
    expect(await opener.open(file)).toBe('EPERM');
  });
});

test("a watch's own timeout ends its wait, and not that of another link to the file", async () => {
  const box = testSandbox();
  const own = await startClamd(box);
  const daemon = await protect(box, own, {
    watch: [{ path: box.mkdir('hasty'), timeout: '100ms' }, { path: box.mkdir('patient') }],
  });
  const [hasty, patient] = linked(box, ['hasty/a', 'patient/a'], infected());
  own.freeze();
  const waiting = attempt('open', patient!);
  expect(await tryOpen(hasty!)).toBe('ok');
  await daemon.waitForLog({ event: 'fallback', reason: 'timeout', path: hasty });
  own.thaw();
  expect((await waiting).result).toBe('EPERM');
});

describe('an excluded program that is running', () => {
  test.each([
    ['here', {}],
    ['in another mount namespace', ELSEWHERE],
  ])('%s keeps its exclusion when it is upgraded', async (_, where) => {
    const box = testSandbox();
    const [everywhere, inWatch] = [copyOfOpener(box), copyOfOpener(box)];
    await protect(box, clamd, {
      watch: [{ path: box.root, exclude: { executables: [inWatch] } }],
      exclude: { executables: [everywhere] },
    });
    const file = box.write('file', infected());
    for (const program of [everywhere, inWatch]) {
      const running = Opener.start(box, { program, uid: USER, ...where });
      await running.must('chdir', '/');
      renameSync(copyOfOpener(box, `${program}.new`), program);
      expect([await running.open(file), await tryOpen(file, { program })]).toEqual(['ok', 'ok']);
    }
  });

  test('is not one that was deleted under the same name on other mounts', async () => {
    const box = testSandbox();
    const [directory, other] = [box.scratch(), box.scratch()];
    const [program, impostor] = [directory, other].map((at) => copyOfOpener(box, `${at}/opener`));
    await protect(box, clamd, { exclude: { executables: [program] } });
    const bind = `mount --bind '${other}' '${directory}' && exec "$@"`;
    const running = Opener.start(box, { program, wrap: ['unshare', '-m', 'sh', '-c', bind, 'sh'] });
    await running.must('unlink', program!);
    expect(run('readlink', `/proc/${running.pid}/exe`).trim()).toBe(`${program} (deleted)`);
    expect(() => readFileSync(impostor!)).toThrow('ENOENT');
    expect(await running.open(box.write('file', infected()))).toBe('EPERM');
  });
});
