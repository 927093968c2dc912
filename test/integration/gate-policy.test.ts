// What the policy's watches, modes, exclusions and allow list do to an open.
import { createHash } from 'node:crypto';
import { existsSync, readFileSync, symlinkSync } from 'node:fs';
import { beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { SIGNATURES } from '../../src/demo/private-clamd.js';
import { eicar, infectedProgram } from '../../src/demo/samples.js';
import type { Daemon } from '../support/daemon.js';
import { suiteSandbox, testSandbox } from '../support/fixtures.js';
import { attempt, Opener, openerProgram, OTHER_USER, tryOpen, USER } from '../support/opener.js';
import { run, until } from '../support/project.js';
import {
  clean,
  coverageOf,
  decisions,
  PATIENTLY,
  protect,
  missesDuring,
  startClamd,
  suiteClamd,
} from '../support/protect.js';

const clamd = suiteClamd();

describe('under one policy', () => {
  const box = suiteSandbox();
  const falsePositive = Buffer.concat([eicar(), Buffer.from(clean())]);
  const copyOfOpener = () => box.write(`${box.scratch()}/opener`, readFileSync(openerProgram()));
  let daemon: Daemon;
  let backupTool: string;

  beforeAll(async () => {
    backupTool = copyOfOpener();
    box.mount('ext4', 'w/ext4');
    symlinkSync(box.mkdir('target'), box.path('link'));
    daemon = await protect(box, clamd, {
      watch: [
        { path: box.mkdir('w/monitor/enforce'), mode: 'enforce' },
        { path: box.path('w') },
        { path: box.path('w/monitor'), mode: 'monitor', on_detect: 'quarantine' },
        { path: box.mkdir('w/quarantine'), on_detect: 'quarantine' },
        { path: box.path('link') },
      ],
      exclude: {
        paths: ['w/one/*.iso', 'w/deep/**/*.o', 'w/log.?'].map((glob) => box.path(glob)),
        executables: [backupTool],
        users: [OTHER_USER, 'nobody'],
        filesystems: ['ext4'],
      },
      allow: {
        sha256: [createHash('sha256').update(falsePositive).digest('hex')],
        signatures: [SIGNATURES.program],
      },
    });
  });

  test.each([
    ['w/plain', 'EPERM'],
    ['w2/beside-the-watch', 'ok'],
    ['target/watched-through-a-link', 'EPERM'],
    ['w/monitor/enforce/longest-watch-wins', 'EPERM'],
    ['w/monitor/enforced', 'ok'],
    ['w/monitored', 'EPERM'],
    ['w/one/a.iso', 'ok'],
    ['w/one/a.iso.exe', 'EPERM'],
    ['w/one/two/a.iso', 'EPERM'],
    ['w/deep/a/b/c.o', 'ok'],
    ['w/deep/a/b/c.so', 'EPERM'],
    ['w/log.1', 'ok'],
    ['w/log.10', 'EPERM'],
    ['w/ext4/on-an-excluded-filesystem', 'ok'],
  ])('an infected %s gets %s', async (name, result) => {
    expect(await tryOpen(box.write(name, eicar()), { uid: USER })).toBe(result);
  });

  test('status says why an excluded filesystem is not covered', async () => {
    expect(await coverageOf(daemon, box.path('w/ext4'))).toMatchObject({
      covered: false,
      note: expect.stringMatching(/exclu/),
    });
  });

  test('a link from outside the watch leads to a file that is still denied', async () => {
    symlinkSync(box.write('w/linked', eicar()), box.path('shortcut'));
    expect(await tryOpen(box.path('shortcut'))).toBe('EPERM');
  });

  test('a file that was let through by its path is denied once it is moved', async () => {
    const root = Opener.start(box);
    for (const name of ['w/one/moved.iso', 'w2/moved']) {
      const file = box.write(name, eicar());
      expect([await root.open(file), await root.open(file)]).toEqual(['ok', 'ok']);
      await root.must('rename', file, box.path('w/moved'));
      expect(await root.open(box.path('w/moved'))).toBe('EPERM');
    }
  });

  test('an excluded user, by uid or by name, opens what others may not, before and after', async () => {
    const file = box.write('w/for-users', eicar());
    const nobody = Number(run('id', '-u', 'nobody'));
    const results = [];
    for (const uid of [OTHER_USER, nobody, USER, 0, OTHER_USER]) {
      results.push(await tryOpen(file, { uid }));
    }
    expect(results).toEqual(['ok', 'ok', 'EPERM', 'EPERM', 'ok']);
  });

  test('an excluded executable opens what a copy of it may not', async () => {
    const file = box.write('w/for-programs', eicar());
    expect(await tryOpen(file, { program: backupTool, uid: USER })).toBe('ok');
    expect(await tryOpen(file, { program: copyOfOpener(), uid: USER })).toBe('EPERM');
  });

  test('an allow-listed file opens, and is logged', async () => {
    const byHash = box.write('w/by-hash', falsePositive);
    const bySignature = box.write('w/by-signature', infectedProgram());
    for (const path of [byHash, bySignature]) {
      expect([await tryOpen(path), await tryOpen(path)]).toEqual(['ok', 'ok']);
      await daemon.waitForLog({
        event: 'detection',
        path,
        decision: 'allow',
        reason: 'allowlisted',
      });
    }
    await Opener.start(box).must('append', byHash, 'changed');
    expect(await tryOpen(byHash)).toBe('EPERM');
  });

  test('only the watch that asks for quarantine moves a file away', async () => {
    const names = ['w/kept', 'w/monitor/kept', 'w/quarantine/taken'];
    const files = names.map((name) => box.write(name, eicar()));
    const results = [];
    for (const path of files) {
      results.push(await tryOpen(path));
      await daemon.waitForLog({ event: 'detection', path });
    }
    expect(results).toEqual(['EPERM', 'ok', 'EPERM']);
    await daemon.waitForLog({ event: 'quarantined', path: files[2] });
    expect(files.map(existsSync)).toEqual([true, true, false]);
  });

  test('a detection in monitor mode is counted, and its sentence names the mode', async () => {
    const before = (await daemon.status()).counters.detections;
    const path = box.write('w/monitor/explained', eicar());
    expect(await tryOpen(path)).toBe('ok');
    const line = await daemon.waitForLog({ event: 'detection', path });
    expect(line['msg']).toMatch(/was allowed to open it, because the watch is in monitor mode/);
    expect((await daemon.status()).counters.detections).toBeGreaterThan(before);
  });

  test('a write-only open needs no scan, and no other kind gets through', async () => {
    const file = box.write('w/written', eicar(), { uid: USER });
    const user = Opener.start(box, { uid: USER });
    const append = () => user.must('append', file, 'more');
    expect(await missesDuring(daemon, append)).toBe(0);
    expect((await user.try('open-both', file)).result).toBe('EPERM');
    await user.must('write', file, clean());
    expect(await user.open(file)).toBe('ok');
  });

  test('an empty file needs no scan, and is scanned once it has content', async () => {
    const file = box.write('w/empty', '');
    const root = Opener.start(box);
    expect(await missesDuring(daemon, () => root.must('open', file))).toBe(0);
    await root.must('append', file, eicar());
    expect(await root.open(file)).toBe('EPERM');
  });
});

test('monitor mode answers without waiting for the scan, and logs what it then finds', async () => {
  const box = testSandbox();
  const path = box.write('program', infectedProgram());
  const file = box.write('file', eicar());
  const daemon = await protect(box, clamd, { mode: 'monitor', fallback: { timeout: 'deny' } });
  const user = Opener.start(box, { uid: USER });
  clamd.freeze();
  onTestFinished(() => clamd.thaw());
  await user.must('open', file);
  await expect.poll(() => decisions(daemon), PATIENTLY).toEqual({ 'monitor allow': 1 });
  expect(await attempt('exec', path)).toMatchObject({ result: 'ok', value: 0 });
  clamd.thaw();
  await daemon.waitForLog({ event: 'detection', path, decision: 'allow' });
  await daemon.waitForLog({ event: 'detection', path: file, decision: 'allow', pid: user.pid });
  expect(await user.open(file)).toBe('ok');
});

describe('with no configuration', () => {
  test.each(['root', 'nobody'])('clamd run by %s, and its child, never wait', async (user) => {
    const box = testSandbox();
    const [infected, copy] = [box.write('infected', eicar()), `${box.mkdir('copies')}/copy`];
    // clamd runs this before it replies, and unpacks archives into its watched directory.
    const conf = { VirusEvent: `/bin/cat ${infected} > ${copy}`, MaxThreads: '1' };
    const own = await startClamd(box, {
      directory: box.mkdir('clamd'),
      conf,
      ...(user !== 'root' && { user }),
    });
    const fallback = { timeout: 'deny', error: 'deny' };
    const daemon = await protect(box, own, { fallback });
    const archive = box.write('clam.zip', readFileSync('/usr/share/clamav-testfiles/clam.zip'));
    expect(await tryOpen(archive)).toBe('EPERM');
    await daemon.waitForLog({ event: 'detection', path: archive });
    expect(await tryOpen(infected)).toBe('EPERM');
    expect(Object.keys(await decisions(daemon)).join()).not.toMatch(/timeout|error/);
    await daemon.stop();
    expect(readFileSync(copy)).toEqual(eicar());
  });

  test("the daemon's own descendants never wait", async () => {
    const box = testSandbox();
    const [infected, copy] = [box.write('infected', eicar()), `${box.scratch()}/copy`];
    const script = box.write(
      'notify',
      `#!/bin/sh\ncat ${infected} > ${copy}.new; mv ${copy}.new ${copy}\n`,
    );
    await protect(box, clamd, { notify: { command: [script] } });
    expect(await tryOpen(infected)).toBe('EPERM');
    await until('the notification', () => existsSync(copy));
    expect(readFileSync(copy)).toEqual(eicar());
  });
});
