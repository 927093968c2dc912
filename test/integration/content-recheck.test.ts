// Who may go ahead on an earlier clean verdict, and that the scan which is owed for it comes.
import { copyFileSync, existsSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { marker } from '../../src/demo/samples.js';
import { protectKnowing, scansDuring, scansOf, successorOf, update } from '../support/content.js';
import type { TestPolicy } from '../support/daemon.js';
import { testSandbox } from '../support/fixtures.js';
import { mountFuse } from '../support/fuse.js';
import { attempt, Opener, openerProgram, OTHER_USER, tally, USER } from '../support/opener.js';
import { until, untilStopped } from '../support/project.js';
import {
  clean,
  decisions,
  numbered,
  startClamd,
  suiteClamd,
  untilCached,
  untilCovered,
  untilIdle,
} from '../support/protect.js';

describe('after an update', () => {
  async function start(policy: (root: string) => Partial<TestPolicy>) {
    const box = testSandbox();
    const clamd = await startClamd(box);
    for (const name of ['lenient', 'strict']) box.mkdir(name);
    const content = clean();
    const file = box.write('lenient/file', content, { uid: USER, mode: 0o666 });
    const daemon = await protectKnowing(box, clamd, policy(box.root));
    const user = Opener.start(box, { uid: USER });
    await untilCached(daemon, user, file);
    return { box, clamd, daemon, user, content, file };
  }

  /** A daemon that has restarted knows no hot files, so no rescan can come ahead of the opener. */
  async function afterRestart(policy: Parameters<typeof start>[0]) {
    const all = await start(policy);
    await all.daemon.stop();
    const daemon = await protectKnowing(all.box, all.clamd, successorOf(all.daemon));
    await update(all.clamd, all.content, daemon);
    return { ...all, daemon };
  }

  test('a known file opens without a scan, and a late find is a detection like any other', async () => {
    const { clamd, daemon, user, file } = await afterRestart(() => ({
      recheck: 'background',
      on_detect: 'quarantine',
    }));
    clamd.freeze();
    expect(tally(await user.crowd('open', [file], 1, 5))).toEqual({ ok: 5 });
    expect(await decisions(daemon)).toEqual({ 'rechecking allow': 5 });
    clamd.thaw();
    const found = await daemon.waitForLog({ event: 'detection', path: file });
    expect(found).toMatchObject({ decision: 'allow', reason: 'infected', uid: USER });
    await daemon.waitForLog({ event: 'quarantined', path: file });
    expect(existsSync(file)).toBe(false);
    expect(await scansOf(daemon)).toBe(1);
  });

  test('nobody goes ahead in a watch that waits, not even through a hard link', async () => {
    const { box, clamd, daemon, user, file } = await afterRestart((root) => ({
      watch: [{ path: `${root}/lenient`, recheck: 'background' }, { path: `${root}/strict` }],
    }));
    await user.must('link', file, box.path('strict/link'));
    clamd.freeze();
    expect(await user.open(file)).toBe('ok');
    const strict = user.open(box.path('strict/link'));
    await until('a scan', async () => (await scansOf(daemon)) > 0);
    clamd.thaw();
    expect(await strict).toBe('EPERM');
  });

  test('a file that has changed since its verdict waits', async () => {
    const { daemon, user, file } = await afterRestart(() => ({ recheck: 'background' }));
    expect(await user.open(file)).toBe('ok');
    await user.must('overwrite', file, marker());
    expect(await user.open(file)).toBe('EPERM');
    expect((await decisions(daemon))['rechecking allow']).toBe(1);
  });

  test('so does a new file with content that used to be clean', async () => {
    const { box, user, content } = await afterRestart(() => ({ recheck: 'background' }));
    // A file's times lag behind the clock by up to a tick.
    await sleep(20);
    expect(await user.open(box.write('lenient/new', content, { uid: USER }))).toBe('EPERM');
  });

  test('the scan that is owed outlasts a crash', async () => {
    const { box, clamd, daemon, user, file } = await afterRestart(() => ({
      recheck: 'background',
    }));
    clamd.freeze();
    expect(await user.open(file)).toBe('ok');
    await until('its scan', async () => (await scansOf(daemon)) > 0);
    await daemon.stop('SIGKILL');
    clamd.thaw();
    const next = await protectKnowing(box, clamd, daemon.policy);
    await next.waitForLog({ event: 'detection', path: file, pid: user.pid });
    expect(await user.open(file)).toBe('EPERM');
  });

  test("the gate's own table lets an opener go ahead, with no store and no scanner", async () => {
    const { clamd, daemon, user, content, file } = await start(() => ({
      recheck: 'background',
      cache: { stored: 0 },
    }));
    // The rescan of hot files passes over one that is leased.
    await user.must('hold-read', file);
    await until('a lease', async () => (await user.try('lease')).result === 'ok');
    await update(clamd, content, daemon);
    await clamd.stop();
    await daemon.waitForLog({ event: 'scanner_down' });
    await user.must('close');
    expect(await user.open(file)).toBe('ok');
    expect((await decisions(daemon))['rechecking allow']).toBe(1);
    // Not where that would open a watch that fails closed.
    await daemon.reload({ ...daemon.policy, fallback: { error: 'deny' } });
    expect(await user.open(file)).toBe('EPERM');
    await clamd.start();
    await daemon.waitForLog({ event: 'detection', path: file, pid: user.pid });
    expect(await user.open(file)).toBe('EPERM');
  });

  test('a file on FUSE goes ahead too, and is found', async () => {
    const { box, clamd, daemon, user } = await start(() => ({ recheck: 'background' }));
    const [backing, content] = [box.scratch('backing'), clean()];
    box.write(`${backing}/file`, content);
    const { point } = mountFuse(box, 'fuse', backing);
    await untilCovered(daemon, point);
    const path = `${point}/file`;
    await user.must('open', path);
    await update(clamd, content, daemon);
    expect(await user.open(path)).toBe('ok');
    await daemon.waitForLog({ event: 'detection', path, decision: 'allow' });
    expect(await user.open(path)).toBe('EPERM');
  });

  test.each([{ recheck: 'wait' }, { recheck: 'background' }, { mode: 'monitor' }])(
    'with %j, the files in use are scanned unasked, the hottest first',
    async (policy) => {
      const { box, clamd, daemon, user, file } = await start(() => policy);
      const common = clean();
      const files = numbered(4, (at) => box.write(`hot-${at}`, common + clean(), { uid: USER }));
      const unused = box.write('unused', common, { uid: USER });
      for (const [at, rounds] of [2, 8, 4, 6].entries()) {
        // The kernel merges one process's events for a listener.
        for (let round = 0; round < rounds; round++) await attempt('open', files[at]!);
        await untilIdle(daemon);
      }
      const before = await scansOf(daemon);
      await update(clamd, common, daemon);
      await until('the finds', () => daemon.lines({ event: 'detection' }).length === 4);
      expect(daemon.lines({ event: 'detection' }).map(({ path }) => path)).toEqual(
        [1, 3, 2, 0].map((at) => files[at]),
      );
      await until('the clean one', async () => (await scansOf(daemon)) === before + 5);
      await untilIdle(daemon);
      expect(await scansDuring(daemon, () => user.must('open', file))).toBe(0);
      expect(daemon.lines({ path: unused })).toEqual([]);
    },
  );
});

describe('a file that a program holds open for writing', () => {
  const clamd = suiteClamd();

  async function start(recheck = 'background', own = clamd) {
    const box = testSandbox();
    const file = box.write('table', clean(), { uid: USER, mode: 0o666 });
    const daemon = await protectKnowing(box, own, { recheck });
    const holder = Opener.start(box, { uid: USER });
    await holder.must('hold', file);
    return { box, daemon, holder, file };
  }

  test('is reopened by that program with no wait, and scanned while it stays open', async () => {
    const own = await startClamd(testSandbox());
    const { box, daemon, holder, file } = await start('background', own);
    const worker = Opener.start(box, { uid: USER });
    own.freeze();
    await untilStopped(own.pid);
    for (let round = 0; round < 100; round++) {
      await holder.must('write-held', clean());
      await holder.must('open', file);
      await worker.must('open-both', file);
    }
    await holder.must('write-held', marker());
    await worker.must('open-both', file);
    own.thaw();
    await daemon.waitForLog({ event: 'detection', path: file, decision: 'allow' });
    expect((await worker.try('open-both', file)).result).toBe('EPERM');
    expect(await scansOf(daemon)).toBeLessThanOrEqual(4);
  });

  test('is scanned after its last close', async () => {
    const { daemon, holder, file } = await start();
    await holder.must('open-both', file);
    await until(
      'the scan for that open',
      async () => (await daemon.status()).verdicts.sources.stored > 0,
    );
    await holder.must('write-held', marker());
    await holder.must('close');
    await daemon.waitForLog({ event: 'detection', path: file, pid: holder.pid });
  });

  test.each([
    'a reader',
    'another user',
    'another program',
    'the program, once it has let go',
    'anyone, with recheck: wait',
  ])('is not opened unscanned by %s', async (who) => {
    const { box, holder, file } = await start(who.endsWith('wait') ? 'wait' : 'background');
    await holder.must('open-both', file);
    await holder.must('write-held', marker());
    if (who.endsWith('let go')) await holder.must('close');
    const program = `${box.scratch()}/other`;
    copyFileSync(openerProgram(), program);
    const opener = Opener.start(box, {
      uid: who === 'another user' ? OTHER_USER : USER,
      ...(who === 'another program' && { program }),
    });
    expect((await opener.try(who === 'a reader' ? 'open' : 'open-both', file)).result).toBe(
      'EPERM',
    );
  });

  test('may pass from process to process, until someone else writes to it', async () => {
    const { box, daemon, holder, file } = await start();
    await holder.must('close');
    const workers = numbered(3, () => Opener.start(box, { uid: USER }));
    const other = Opener.start(box, { uid: OTHER_USER });
    const scans = await scansDuring(daemon, async () => {
      for (let round = 0; round < 60; round++) {
        const worker = workers[round % 3]!;
        await worker.must('hold', file);
        await worker.must('write-held', clean());
        await worker.must('close');
      }
    });
    expect(scans).toBeLessThan(10);
    await other.must('overwrite', file, marker());
    expect((await workers[0]!.try('open-both', file)).result).toBe('EPERM');
  });
});
