// The scan pool with no daemon, when scanners are slow, frozen, dead or several.
import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { eicar } from '../../src/demo/samples.js';
import { QUEUE_CAPACITY } from '../../src/scan/pool.js';
import { HARD_LIMIT_MS } from '../../src/scan/backend.js';
import {
  startHiddenClamd,
  startPool,
  startSlowClamd,
  tcp,
  TRANSPORTS,
  unix,
} from '../support/clamd.js';
import { FakeClamd } from '../support/fake-clamd.js';
import { testSandbox } from '../support/fixtures.js';
import { mountFuse } from '../support/fuse.js';
import { until } from '../support/project.js';
import { clean, idleClamd, numbered, startClamd } from '../support/protect.js';

const kinds = async (scans: Promise<{ kind: string }>[]) =>
  (await Promise.all(scans)).map(({ kind }) => kind);

describe.each(TRANSPORTS)('over %s', (_, addressOf) => {
  test('scans fail at once while clamd is dead, and resume at its return', async () => {
    const box = testSandbox();
    const clamd = await startClamd(box, { tcp: true });
    const { scan, untilState } = await startPool(box, [addressOf(clamd)]);
    clamd.freeze();
    const caught = numbered(20, () => scan(clean()));
    await clamd.kill();
    expect(new Set(await kinds(caught))).toEqual(new Set(['error']));
    await untilState('down');
    expect(await scan(clean())).toEqual({
      kind: 'error',
      detail: expect.stringContaining('cannot connect'),
    });

    await clamd.start();
    await untilState('up');
    expect((await scan(eicar())).kind).toBe('infected');
  });

  test('a frozen clamd is set aside and taken back, and its late verdicts arrive', async () => {
    const box = testSandbox();
    // A full backlog refuses a local client for the moment. TCP would make it wait for seconds.
    const conf = { MaxConnectionQueueLength: addressOf === unix ? '4' : '200' };
    const clamd = await startHiddenClamd(box, { conf });
    const { scan, scanner, stale, untilState } = await startPool(box, [addressOf(clamd)], {
      timeoutMs: 300,
      state: box.scratch(),
    });
    // Until clamd has answered on the connection that shows a restart, a silence may be one.
    expect((await scan(clean())).kind).toBe('clean');
    clamd.freeze();
    const running = numbered(8, () => scan(eicar()));
    const queued = scan(eicar());
    await untilState('set_aside');
    expect(await kinds([queued, scan(clean())])).toEqual(['timeout', 'timeout']);
    expect(scanner().busy).toBe(8);

    clamd.thaw();
    expect(await kinds(running)).toEqual(numbered(8, () => 'infected'));
    await untilState('up');
    expect(stale).toEqual([]);
  });

  test('a restart too quick for any probe still makes verdicts stale, where the set is unknown', async () => {
    const box = testSandbox();
    const clamd = await startHiddenClamd(box);
    const { stale, scan } = await startPool(box, [addressOf(clamd)], { state: box.scratch() });
    await scan(clean());
    await clamd.kill();
    await clamd.start();
    expect(await until('stale verdicts', () => stale[0])).toMatch(/restarted/);
  });
});

test('a clamd that starts late is taken up, and its process id is told', async () => {
  const box = testSandbox();
  const clamd = idleClamd(box);
  const { changes, untilState } = await startPool(box, [unix(clamd)]);
  await clamd.start();
  await untilState('up');
  expect(changes).toMatchObject([
    { state: 'down', problem: 'cannot connect (ENOENT)', pid: null },
    { state: 'up', problem: null, pid: clamd.pid, version: await clamd.ask('VERSION') },
  ]);
});

test('a new version makes verdicts stale, and a clamd that tells none is still used', async () => {
  const box = testSandbox();
  const [telling, secret] = [await FakeClamd.start(box), await FakeClamd.start(box)];
  secret.version = 'COMMAND UNAVAILABLE';
  const { stale, scanner } = await startPool(box, [tcp(telling), tcp(secret)], {
    state: box.scratch(),
  });
  stale.length = 0;
  telling.version = 'ClamAV 1.0.0/2/Thu Jan  1 00:00:00 2026';
  await until('stale verdicts', () => stale.length, 10_000);
  expect(stale).toEqual([expect.stringContaining('is now ClamAV 1.0.0/2')]);
  expect(scanner(1)).toMatchObject({ state: 'up', version: null });
});

test.each([1, 40])(
  'background work is scanned while %i users keep every worker busy',
  async (users) => {
    const box = testSandbox();
    const { scan } = await startPool(box, [unix(await startClamd(box))]);
    let [opens, scanned] = [0, 0];
    const openers = numbered(40, async (index) => {
      while (scanned < 20 && opens++ < 2000) await scan(clean(), { uid: index % users });
    });
    const written = numbered(20, async () => {
      expect((await scan(eicar(), { uid: 100, priority: 'background' })).kind).toBe('infected');
      scanned++;
    });
    await Promise.all([...openers, ...written]);
    expect(opens).toBeLessThan(2000);
  },
);

describe('slow files', () => {
  test("of one user neither set clamd aside nor hold up another user's", async () => {
    const box = testSandbox();
    const { clamd, release, holding, untilHolding } = await startSlowClamd(box);
    const timeoutMs = 400;
    const { scan, changes } = await startPool(box, [unix(clamd)], { timeoutMs });
    const flood = numbered(20, () => scan(eicar(), { uid: 1 }));
    await untilHolding(8);
    await sleep(5 * timeoutMs);
    expect((await scan(clean(), { uid: 2 })).kind).toBe('clean');
    expect(holding()).toBe(8);
    expect(changes.map(({ state }) => state)).toEqual(['up']);
    release();
    expect(await kinds(flood)).toEqual(numbered(20, () => 'infected'));
  });

  test('in the background leave workers for an exec of the same user', async () => {
    const box = testSandbox();
    const { clamd, untilHolding } = await startSlowClamd(box);
    const { scan, pool } = await startPool(box, [unix(clamd)], { workers: 4 });
    numbered(6, () => scan(eicar(), { priority: 'background' }));
    await untilHolding(2);
    expect((await scan(clean(), { priority: 'exec' })).kind).toBe('clean');
    expect(pool.status().queued).toBe(4);
  });

  test('that hold every worker set clamd aside until one ends, and are not sent again', async () => {
    const box = testSandbox();
    const { clamd, release } = await startSlowClamd(box, { conf: { MaxThreads: '3' } });
    const { scan, scanner, pool, untilState } = await startPool(box, [unix(clamd)], {
      workers: 3,
      timeoutMs: 200,
    });
    const slow = numbered(3, (uid) => scan(eicar(), { uid }));
    await untilState('set_aside');
    expect(scanner()).toMatchObject({ busy: 3, problem: expect.stringContaining('every worker') });
    release();
    expect(await kinds(slow)).toEqual(numbered(3, () => 'infected'));
    await untilState('up');
    expect(pool.status().scans).toBe(3);
  });

  test('that hold every thread of a clamd which still answers PING set it aside too', async () => {
    const box = testSandbox();
    const { clamd, release } = await startSlowClamd(box, { conf: { MaxThreads: '2' } });
    const { scan, scanner, untilState } = await startPool(box, [unix(clamd)], { timeoutMs: 200 });
    numbered(2, () => scan(eicar()));
    await untilState('set_aside');
    expect(scanner().problem).toBe('answers PING but finishes no scan');
    release();
    await untilState('up');
  });
});

test("a full queue turns away the flood's scans, not another user's", async () => {
  const box = testSandbox();
  const clamd = await startClamd(box);
  const { scanFile, pool } = await startPool(box, [unix(clamd)], { workers: 1 });
  const file = box.write('file', clean());
  const flood = numbered(1 + QUEUE_CAPACITY + 5, () => scanFile(file, { uid: 1 }));
  const other = scanFile(file, { uid: 2 });
  expect(pool.status().queued).toBe(QUEUE_CAPACITY);
  expect((await other).kind).toBe('clean');
  expect((await kinds(flood)).filter((kind) => kind !== 'clean')).toEqual(
    numbered(6, () => 'overload'),
  );
});

test('a scan whose connection was lost in a silence is sent again once clamd is back', async () => {
  const box = testSandbox();
  const fake = await FakeClamd.start(box);
  const { scan, untilState } = await startPool(box, [tcp(fake)], { timeoutMs: 200 });
  fake.mute = true;
  const lost = scan(clean());
  await untilState('set_aside');
  fake.mute = false;
  fake.onScan = ({ prefix, reply }) => reply(`${prefix}Evil FOUND\0`);
  expect(await lost).toEqual({ kind: 'infected', signature: 'Evil' });
});

test('a scan that is never answered ends at the hard limit, and frees its worker', async () => {
  const box = testSandbox();
  const fake = await FakeClamd.start(box);
  const { scan, scanner } = await startPool(box, [unix(fake)]);
  const endless = scan(clean());
  const now = performance.now.bind(performance);
  const clock = vi.spyOn(performance, 'now').mockImplementation(() => now() + HARD_LIMIT_MS);
  onTestFinished(() => clock.mockRestore());
  expect(await endless).toEqual({
    kind: 'timeout',
    detail: expect.stringContaining('no reply in'),
  });
  expect(scanner().busy).toBe(0);
});

test("a file server that hangs holds neither clamd's threads nor another user's remote files", async () => {
  const box = testSandbox();
  const backing = box.scratch();
  box.write(`${backing}/hangs-on-read`, eicar());
  const fuse = mountFuse(box, 'fuse', backing);
  const clamd = await startClamd(box, { conf: { MaxThreads: '1' } });
  const { scan, scanFile } = await startPool(box, [unix(clamd)]);

  const hung = numbered(6, () => scanFile(`${fuse.point}/hangs-on-read`, { uid: 1, remote: true }));
  await fuse.untilHanging();
  const others = [scan(eicar(), { uid: 1 }), scan(eicar(), { uid: 2, remote: true })];
  expect(await kinds(others)).toEqual(['infected', 'infected']);
  await fuse.kill();
  expect(await kinds(hung)).toEqual(numbered(6, () => 'error'));
});

test('stopping ends every scan, running or queued', async () => {
  const box = testSandbox();
  const fake = await FakeClamd.start(box);
  const { scan, pool } = await startPool(box, [unix(fake), tcp(fake)]);
  const scans = numbered(30, () => scan(randomBytes(300_000)));
  pool.stop();
  expect(new Set(await kinds([...scans, scan(clean())]))).toEqual(new Set(['error']));
});

describe('with several scanners', () => {
  test('the least busy one gets each scan', async () => {
    const box = testSandbox();
    const fakes = await Promise.all(numbered(3, () => FakeClamd.start(box)));
    const { scan, pool } = await startPool(box, fakes.map(unix));
    const first = numbered(6, () => scan(clean()));
    await until('two scans on each', () => fakes.every(({ requests }) => requests.length === 2));
    const answered = Promise.any(first);
    fakes[1]!.requests[0]!.reply('1: fd[9]: OK\0');
    await answered;
    void scan(clean());
    expect(pool.status().scanners.map(({ busy }) => busy)).toEqual([2, 2, 2]);
  });

  test('one that answers with errors costs no verdict', async () => {
    const box = testSandbox();
    const fake = await FakeClamd.start(box);
    fake.onScan = ({ prefix, reply }) => reply(`${prefix}Can't write to file ERROR\0`);
    const { scan } = await startPool(box, [tcp(fake), unix(await startClamd(box))]);
    expect(await kinds(numbered(40, () => scan(eicar())))).toEqual(numbered(40, () => 'infected'));
    expect(fake.requests.length).toBeGreaterThan(0);
  });

  test('a reload keeps those that stay, and moves the scans of one that goes', async () => {
    const box = testSandbox();
    const [fake, clamd] = [await FakeClamd.start(box), await startClamd(box)];
    const { scan, pool, settings, scanner, stale } = await startPool(box, [unix(fake)], {
      state: box.scratch(),
    });
    const stuck = scan(eicar());
    pool.configure({ ...settings, workers: 2 });
    expect(scanner()).toMatchObject({ busy: 1, version: fake.version });
    expect(stale).toEqual([]);
    pool.configure({ ...settings, addresses: [unix(clamd)] });
    expect((await stuck).kind).toBe('infected');
    await pool.signaturesPending();
    expect(stale).toEqual([expect.stringContaining(clamd.socket)]);
  });
});
