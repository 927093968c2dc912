// Every way to a watched file meets the gate: new directories, odd names, other views of the tree.
import { readFileSync, renameSync, rmSync, statSync } from 'node:fs';
import { beforeAll, describe, expect, test } from 'vitest';
import { eicar } from '../../src/demo/samples.js';
import { Daemon } from '../support/daemon.js';
import { suiteSandbox, testSandbox } from '../support/fixtures.js';
import {
  type Attempt,
  Opener,
  openerProgram,
  OTHER_USER,
  tally,
  tryOpen,
  USER,
} from '../support/opener.js';
import { clean, numbered, policyFor, protect, suiteClamd } from '../support/protect.js';

const clamd = suiteClamd();

/** Makes a/b/c, writes an infected file there and opens it, with no pause between the calls. */
function plantAndOpen(user: Opener, top: string): Promise<Attempt> {
  const steps = [top, `${top}/b`, `${top}/b/c`].map((path) => user.must('mkdir', path));
  steps.push(user.must('write', `${top}/b/c/file`, eicar()), user.try('open', `${top}/b/c/file`));
  return Promise.all(steps).then((done) => done.at(-1)!);
}

/** Runs the opener in a mount namespace of its own, where `source` also appears on `target`. */
function withBind(source: string, target: string): string[] {
  const script = 'mount --bind "$1" "$2" && shift 2 && exec "$@"';
  return ['unshare', '--mount', 'sh', '-c', script, 'sh', source, target];
}

describe.each(['tmpfs', 'ext4', 'btrfs'] as const)('on %s', (type) => {
  const box = suiteSandbox();
  const at = (name: string) => box.path('fs', name);
  let daemon: Daemon;
  let backupTool: string;

  beforeAll(async () => {
    box.mount(type, 'fs');
    box.mkdir(at('w/a/b'));
    backupTool = box.write(`${box.scratch()}/backup`, readFileSync('/bin/true'));
    daemon = await protect(box, clamd, {
      watch: [{ path: at('w') }, { path: box.mkdir(at('monitored')), mode: 'monitor' }],
      exclude: { paths: [at('w/a/b/**')], executables: [backupTool], users: [OTHER_USER] },
    });
  });

  test('a file in a new directory is denied at once, every time', async () => {
    const user = Opener.start(box, { uid: USER });
    const count = type === 'tmpfs' ? 1000 : 100;
    const attempts = await Promise.all(numbered(count, (n) => plantAndOpen(user, at(`w/new${n}`))));
    expect(tally(attempts)).toEqual({ EPERM: count });
  });

  test('a path of 5,000 bytes is denied, and the log identifies the file', async () => {
    const user = Opener.start(box, { uid: USER });
    await user.must('chdir', at('w'));
    for (const name of numbered(25, (level) => String(level).padEnd(200, 'd'))) {
      await user.must('mkdir', name);
      await user.must('chdir', name);
    }
    await user.must('write', 'far-down', eicar());
    await user.must('write', 'far-down-and-clean', clean());
    expect([await user.open('far-down'), await user.open('far-down-and-clean')]).toEqual([
      'EPERM',
      'ok',
    ]);
    const { ino } = statSync(`/proc/${user.pid}/cwd/far-down`);
    expect(await daemon.waitForLog({ event: 'detection', pid: user.pid })).toMatchObject({
      file_id: expect.stringMatching(`:${ino}$`),
    });
  });

  test.each([
    { logged: 'two\\x0alines', name: Buffer.from('two\nlines') },
    { logged: 'not\\xff\\xfeutf8', name: Buffer.from('not\xff\xfeutf8', 'latin1') },
    { logged: '"quoted\\\\"', name: Buffer.from('"quoted\\"') },
    { logged: 'alive (deleted)', name: Buffer.from('alive (deleted)') },
  ])('a file named $logged is denied, and logged by that name', async ({ logged, name }) => {
    const user = Opener.start(box, { uid: USER });
    const path = Buffer.concat([Buffer.from(`${at('w')}/`), name]);
    await user.must('write', path, eicar());
    expect(await user.open(path)).toBe('EPERM');
    const line = await daemon.waitForLog({ event: 'detection', pid: user.pid });
    expect(line.path).toBe(at(`w/${logged}`));
  });

  test('an unlinked file is denied through /proc', async () => {
    const [file, user] = [at('w/unlinked'), Opener.start(box, { uid: USER })];
    const { value: fd } = await user.must('hold-write', file);
    await user.must('write-held', eicar());
    await user.must('unlink', file);
    expect(await user.open(`/proc/self/fd/${fd}`)).toBe('EPERM');
  });

  test('an excluded directory stays so when made anew, and its namesake is scanned', async () => {
    expect(await tryOpen(box.write(at('w/a/b/file'), eicar()))).toBe('ok');
    rmSync(at('w/a/b'), { recursive: true });
    expect(await tryOpen(box.write(at('w/a/b/new/file'), eicar()))).toBe('ok');
    expect(await tryOpen(box.write(at('w/a/bc/file'), eicar()))).toBe('EPERM');
    renameSync(at('w/a/b/new'), at('w/a/moved'));
    await daemon.status(); // It was left to the kernel. The reply follows the removal of its mark.
    expect(await tryOpen(at('w/a/moved/file'))).toBe('EPERM');
  });

  describe('from another mount namespace', () => {
    const unshared = { wrap: ['unshare', '--mount'], uid: USER };

    test('an infected file is denied and a clean one opens', async () => {
      expect(await tryOpen(box.write(at('w/seen-elsewhere'), eicar()), unshared)).toBe('EPERM');
      expect(await tryOpen(box.write(at('w/clean'), clean()), unshared)).toBe('ok');
    });

    test('what is excluded or out of scope is still let through', async () => {
      expect(await tryOpen(box.write(at('w/a/b/excluded'), eicar()), unshared)).toBe('ok');
      expect(await tryOpen(box.write(at('outside/file'), eicar()), unshared)).toBe('ok');
    });

    test.each(['w/a/b', 'outside', 'monitored'])('a bind onto %s changes nothing', async (name) => {
      const path = box.write(at(`w/source/${name}/file`), eicar());
      const wrap = withBind(at(`w/source/${name}`), box.mkdir(at(name)));
      expect(await tryOpen(at(`${name}/file`), { wrap, uid: USER })).toBe('EPERM');
      await daemon.waitForLog({ event: 'detection', path });
    });

    test('a program bound over an excluded executable is not excluded', async () => {
      const options = { wrap: withBind(openerProgram(), backupTool), program: backupTool };
      expect(await tryOpen(box.write(at('w/for-a-program'), eicar()), options)).toBe('EPERM');
    });

    test('a user who has an excluded uid only in a user namespace is not excluded', async () => {
      const options = { wrap: ['unshare', `--map-user=${OTHER_USER}`], uid: OTHER_USER };
      expect(await tryOpen(box.write(at('w/for-a-user'), eicar()), options)).toBe('EPERM');
    });
  });

  test('a watched directory that is bound outside the watch is denied there', async () => {
    box.write(at('w/shown/file'), eicar());
    expect(await tryOpen(`${box.bind(at('w/shown'), at('shown'))}/file`)).toBe('EPERM');
  });
});

test('new directories are covered from the moment that the daemon says it has started', async () => {
  const box = testSandbox();
  const user = Opener.start(box, { uid: USER });
  const daemon = Daemon.spawn(box, policyFor(box, clamd));
  const afterStart: Attempt[] = [];
  for (let round = 0; afterStart.length < 200 && !daemon.exit; round++) {
    const started = daemon.lines({ event: 'started' }).length > 0;
    const attempt = await plantAndOpen(user, box.path(`new${round}`));
    if (started) afterStart.push(attempt);
  }
  expect(tally(afterStart)).toEqual({ EPERM: 200 });
});
