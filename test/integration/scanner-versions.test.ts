// What the pool knows of a clamd whose process it cannot see.
import { readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { FIRST_RETRY_MS } from '../../src/scan/clamd/restart-watch.js';
import { Contents, listDatabases } from '../../src/scan/clamd/signatures/databases.js';
import { type Known, type News, parseVersion } from '../../src/scan/clamd/signatures/known.js';
import { UnseenLoads } from '../../src/scan/clamd/signatures/unseen-loads.js';
import { SIGHTING_MS, VersionWatch } from '../../src/scan/clamd/signatures/version-watch.js';
import { clamdConf, installDaily, startHiddenClamd, startPool, tcp } from '../support/clamd.js';
import { FakeClamd } from '../support/fake-clamd.js';
import { testSandbox } from '../support/fixtures.js';
import { until } from '../support/project.js';
import { clean, idleClamd, PATIENTLY } from '../support/protect.js';
import type { Sandbox } from '../support/sandbox.js';

const told = (daily: number) => `ClamAV 1.4.0/${daily}/Thu Jan  1 00:00:00 2026`;
const header = (daily: number, md5 = 'X') =>
  `ClamAV-VDB:01 Jan 2026 00-00 +0000:${daily}:1:90:${md5}:X:builder:1767225600`;

/** Gives a function that moves the monotonic clock on. */
function skippingClock(): (ms: number) => void {
  const now = performance.now.bind(performance);
  let skipped = 0;
  const clock = vi.spyOn(performance, 'now').mockImplementation(() => now() + skipped);
  onTestFinished(() => clock.mockRestore());
  return (ms) => void (skipped += ms);
}

async function hiddenWith(box: Sandbox, daily: number) {
  const clamd = idleClamd(box, { tcp: true, processName: 'hidden' });
  await installDaily(clamd, daily, 1767225600);
  await clamd.start();
  return clamd;
}

test('a set is bounded, and outlives our restart only if it has a daily version', async () => {
  const box = testSandbox();
  const [official, custom] = [await hiddenWith(box, 7), await startHiddenClamd(box)];
  for (const [clamd, shareable] of [
    [official, true],
    [custom, false],
  ] as const) {
    const state = box.scratch();
    const first = await startPool(box, [tcp(clamd)], { state });
    const { id } = first.signatures();
    expect(first.signatures()).toMatchObject({
      known_by: 'version',
      note: expect.stringContaining('max_age'),
    });
    expect(await first.scan(clean())).toEqual({
      kind: 'clean',
      set: { id, shareable, bounded: true, notBefore: 0 },
    });
    await expect
      .poll(() => readFileSync(join(state, 'signatures.json'), 'utf8'), PATIENTLY)
      .toContain(id);
    first.pool.stop();
    const second = await startPool(box, [tcp(clamd)], { state });
    expect(second.signatures().id === id).toBe(shareable);
  }
});

test('verdicts hold while clamd is down, and go when it is back', async () => {
  const box = testSandbox();
  const clamd = await hiddenWith(box, 7);
  const { pool, stale, scan, untilState } = await startPool(box, [tcp(clamd)], {
    state: box.scratch(),
  });
  await scan(clean());
  const [before] = pool.signatureSets();
  await clamd.kill();
  await untilState('down');
  expect([pool.signatureSets(), stale]).toEqual([[before], []]);
  const downAt = Date.now();
  await clamd.start();
  await untilState('up');
  expect(stale).toEqual([expect.stringContaining('restarted')]);
  expect(pool.signatureSets()).toMatchObject([{ id: before!.id }]);
  expect(pool.signatureSets()[0]!.notBefore).toBeGreaterThanOrEqual(downAt);
});

test("of two addresses only the newer daily holds, and the other's verdicts go when it catches up", async () => {
  const box = testSandbox();
  const [newer, older] = [await hiddenWith(box, 8), await hiddenWith(box, 7)];
  const { pool, stale, signatures, loaded } = await startPool(box, [tcp(newer), tcp(older)], {
    state: box.scratch(),
  });
  expect(pool.signatureSets().map(({ id }) => id)).toEqual([signatures(0).id]);
  stale.length = 0;
  await installDaily(older, 8, 1767225600);
  await older.reload();
  await until('the update', () => loaded.length);
  expect([pool.signatureSets().length, stale.length]).toEqual([2, 1]);
});

test('replicas that differ drop verdicts at the first new version and when they agree, not between', () => {
  const skip = skippingClock();
  const published: [Known, News][] = [];
  const directory = testSandbox().scratch();
  const owner = {
    conf: () => clamdConf(directory),
    publish: (known: Known, news: News) => published.push([known, news]),
    identifying: () => {},
  };
  const watch = new VersionWatch(owner, 'tcp://farm:3310', parseVersion(told(7)));
  onTestFinished(() => watch.stop());
  const see = (...dailies: number[]) =>
    dailies.forEach((n) => watch.answered(parseVersion(told(n))));
  const sets = () => published.map(([{ daily, set }]) => [daily, set.notBefore > 0]);
  watch.start(undefined, false);
  see(7, 8);
  expect(watch.isSteady()).toBe(true);
  for (let round = 0; round < 5; round++, skip(SIGHTING_MS / 2)) see(8, 7, 8);
  expect([watch.isSteady(), watch.note]).toEqual([false, expect.stringContaining('replicas')]);
  expect(sets()).toEqual([
    [7, false],
    [8, false],
  ]);

  skip(SIGHTING_MS / 2);
  see(8, 8);
  expect([watch.isSteady(), sets().slice(2)]).toEqual([true, [[8, true]]]);
  // An update that is taken back.
  skip(SIGHTING_MS);
  see(7);
  expect(sets().slice(3)).toEqual([[7, true]]);
});

test('a clamd that stalls after its first answer is watched for restarts again later', async () => {
  const box = testSandbox();
  const skip = skippingClock();
  const fake = await FakeClamd.start(box);
  fake.onScan = ({ prefix, reply }) => reply(`${prefix}OK\0`);
  fake.muteAfterPings = 1;
  const { scan, stale, untilState } = await startPool(box, [tcp(fake)], {
    timeoutMs: 200,
    state: box.scratch(),
  });
  const silence = async () => {
    fake.mute = true;
    const scanned = scan(clean());
    await untilState('set_aside');
    fake.mute = false;
    await untilState('up');
    await scanned;
  };
  skip(FIRST_RETRY_MS);
  await silence();
  expect(stale).toContainEqual(expect.stringContaining('may have restarted'));
  await until('the version', () => stale.some((why) => why.includes('is now')));
  stale.length = 0;
  await silence();
  expect(stale).toEqual([]);
});

test('one version is the same database as .cvd and as .cld', async () => {
  const identityOf = async (name: string, content: string) => {
    const directory = testSandbox().scratch();
    writeFileSync(join(directory, name), content);
    return new Contents().of((await listDatabases('', directory)).databases);
  };
  const packed = await identityOf('daily.cvd', header(7).padEnd(600, ' '));
  expect(packed).toMatchObject([{ daily: 7, timestamp: 1767225600 }]);
  expect(await identityOf('daily.cld', header(7, 'Y').padEnd(900, ' '))).toEqual(packed);
  expect(await identityOf('daily.cld', header(8))).not.toEqual(packed);
});

describe("a change in the policy's database directory", () => {
  async function watchOver(selfCheckSeconds = 600) {
    const directory = testSandbox().scratch();
    const path = (name: string) => join(directory, name);
    writeFileSync(path('old.ndb'), 'loaded');
    const clamd = { loadedUntil: statSync(path('old.ndb')).ctimeMs, daily: 7 };
    const watch = new UnseenLoads(clamdConf(directory, { selfCheckSeconds }));
    /** Whether each of the next rounds drops the verdicts. */
    const rounds = async (count: number) => {
      const dropped = [];
      while (dropped.length < count)
        dropped.push(await watch.round(clamd.loadedUntil, clamd.daily));
      return dropped;
    };
    await until('the next tick', () => Date.now() > clamd.loadedUntil + 20);
    expect(await rounds(1)).toEqual([false]);
    return { clamd, rounds, path };
  }

  test('drops nothing if clamd never loads that file', async () => {
    const { rounds, path } = await watchOver();
    writeFileSync(path('freshclam.dat'), 'state');
    expect(await rounds(2)).toEqual([false, false]);
  });

  test.each(['added', 'removed'])(
    'drops verdicts until a restart, if a file is %s',
    async (how) => {
      const { clamd, rounds, path } = await watchOver();
      if (how === 'added') writeFileSync(path('new.ndb'), 'new');
      else rmSync(path('old.ndb'));
      expect(await rounds(3)).toEqual([true, true, true]);
      clamd.loadedUntil = Date.now();
      expect(await rounds(2)).toEqual([true, false]);
    },
  );

  test('counts as loaded once clamd tells the version of a new daily database', async () => {
    const { clamd, rounds, path } = await watchOver();
    writeFileSync(path('daily.cld'), header(8));
    expect(await rounds(2)).toEqual([true, true]);
    clamd.daily = 8;
    expect(await rounds(2)).toEqual([true, false]);
    writeFileSync(path('bytecode.cld'), 'VERSION says nothing of this one');
    expect(await rounds(3)).toEqual([true, true, true]);
  });

  test.each([
    [600, 900],
    [0, 3900],
  ])('with SelfCheck %i drops verdicts for %i s', async (selfCheck, seconds) => {
    const { rounds, path } = await watchOver(selfCheck);
    writeFileSync(path('new.ndb'), 'new');
    await rounds(1);
    const clock = vi.spyOn(Date, 'now');
    onTestFinished(() => clock.mockRestore());
    const after = (time: number) =>
      clock.mockReturnValue(statSync(path('new.ndb')).ctimeMs + time * 1000);
    after(seconds - 1);
    expect(await rounds(2)).toEqual([true, true]);
    after(seconds + 1);
    expect(await rounds(2)).toEqual([true, false]);
  });
});
