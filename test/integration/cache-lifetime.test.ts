// When a verdict enters the cache, how much it saves, and when it must leave.
import { readFileSync, writeFileSync } from 'node:fs';
import { beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { SIGNATURES } from '../../src/demo/private-clamd.js';
import { eicar } from '../../src/demo/samples.js';
import type { Daemon } from '../support/daemon.js';
import { suiteSandbox, testSandbox } from '../support/fixtures.js';
import { crowd, Opener, tally, tryOpen, USER } from '../support/opener.js';
import { until } from '../support/project.js';
import {
  clean,
  infected,
  missesDuring,
  numbered,
  policyFor,
  protect,
  suiteClamd,
  umountWhenIdle,
  untilCached,
  untilCovered,
  untilDenied,
} from '../support/protect.js';
import { Relay } from '../support/relay.js';

const clamd = suiteClamd();
const OWNERS = [
  { owner: 'a user', uid: USER },
  { owner: 'root', uid: 0 },
];

describe.each(OWNERS)('one scan serves a file of $owner', ({ uid }) => {
  const box = suiteSandbox();
  let daemon: Daemon;
  beforeAll(async () => void (daemon = await protect(box, clamd)));

  async function expectOneScan(file: string, result: string) {
    const scans = await missesDuring(daemon, async () => {
      const attempts = await crowd('open', [file], { processes: 50, repeat: 20, uid: USER });
      expect(tally(attempts)).toEqual({ [result]: 1000 });
    });
    expect(scans).toBe(1);
  }

  test('opened 1,000 times from 50 processes', () =>
    expectOneScan(box.write('clean', clean(), { uid }), 'ok'));

  test('denied 1,000 times', () => expectOneScan(box.write('infected', eicar(), { uid }), 'EPERM'));

  test('written through a mapping, unmapped, and opened 1,000 times', async () => {
    const file = box.write('mapped', clean(), { uid });
    const writer = Opener.start(box, { uid });
    await writer.must('hold', file);
    await writer.must('map');
    await writer.must('poke', clean());
    await writer.must('close');
    await writer.must('unmap');
    await expectOneScan(file, 'ok');
  });
});

describe('a verdict on content that changed during its scan', () => {
  const box = suiteSandbox();
  let relay: Relay;
  let daemon: Daemon;
  beforeAll(async () => {
    relay = await Relay.start(box, clamd.port);
    daemon = await protect(box, clamd, { scanner: { address: relay.address } });
  });

  describe.each(OWNERS)('in a file of $owner', ({ uid }) => {
    describe.each(['write', 'mapping'])('by a %s', (way) => {
      /** Returns with the file infected, and the verdict "clean" on its way. */
      async function changeDuringScan(name: string) {
        const file = box.write(`${uid}-${way}-${name}`, clean(), { uid });
        const writer = Opener.start(box, { uid });
        if (way === 'mapping') {
          await writer.must('hold', file);
          await writer.must('map');
          // What it held until now is known.
          await writer.must('poke', clean());
        }
        relay.hold();
        onTestFinished(() => relay.release());
        const first = tryOpen(file);
        await relay.untilHeld();
        await (way === 'write'
          ? writer.must('overwrite', file, infected())
          : writer.must('poke', infected()));
        return { file, first, writer };
      }

      test('is not remembered', async () => {
        const { file, first, writer } = await changeDuringScan('later');
        await writer.stop();
        relay.release();
        await first;
        expect(await tryOpen(file)).toBe('EPERM');
      });

      test('is not given to an opener who came after the change', async () => {
        const { file, first } = await changeDuringScan('meanwhile');
        const second = tryOpen(file);
        await until('a second scan', () => relay.held.length > 1);
        relay.release();
        await first;
        expect(await second).toBe('EPERM');
        await daemon.waitForLog({ event: 'detection', path: file });
      });
    });
  });
});

test('a verdict that comes after its deadline is logged and fills the cache', async () => {
  const box = testSandbox();
  const relay = await Relay.start(box, clamd.port);
  const daemon = await protect(box, clamd, { scanner: { address: relay.address, timeout: '1s' } });
  const path = box.write('infected', eicar(), { uid: USER });
  relay.hold();
  expect(await tryOpen(path)).toBe('ok');
  await relay.untilHeld();
  relay.release();
  await daemon.waitForLog({ event: 'detection', path, decision: 'allow' });
  expect(await tryOpen(path)).toBe('EPERM');
  await daemon.waitForLog({ event: 'detection', path, reason: 'cached_infected' });
  expect((await daemon.status()).scanner.scans).toBe(1);
});

test('the cache holds no more than cache.entries, and what it forgot is looked at again', async () => {
  const box = testSandbox();
  const daemon = await protect(box, clamd, { cache: { entries: 100 } });
  const content = (index: number) => (index % 2 ? clean() : eicar());
  const files = numbered(300, (index) => box.write(`${index}`, content(index), { uid: USER }));
  const openAll = async () => {
    const attempts = await crowd('open', files, { processes: 4, repeat: 75 });
    expect(attempts.map(({ result }) => result)).toEqual(
      files.map((_, at) => (at % 2 ? 'ok' : 'EPERM')),
    );
  };
  await openAll();
  const { cache_entries } = (await daemon.status()).counters;
  expect(cache_entries).toBeGreaterThan(0);
  expect(cache_entries).toBeLessThanOrEqual(100);
  expect(await missesDuring(daemon, openAll)).toBeGreaterThanOrEqual(200);
});

test.each(OWNERS)('a file of $owner is looked at again after cache.max_age', async ({ uid }) => {
  const box = testSandbox();
  const daemon = await protect(box, clamd, { cache: { max_age: '1s' } });
  const file = box.write('file', clean(), { uid });
  const user = Opener.start(box, { uid: USER });
  await untilCached(daemon, user, file);
  const scanned = () => missesDuring(daemon, () => user.must('open', file));
  expect(await until('another look', scanned)).toBe(1);
});

test.each(OWNERS)('a file of $owner that changed while unmounted is scanned', async ({ uid }) => {
  const box = testSandbox();
  const image = box.image('ext4', 8 * 2 ** 20);
  const point = box.mountImage(image, 'disk');
  const content = clean();
  const file = box.write('disk/file', content, { uid });
  const daemon = await protect(box, clamd);
  await untilCached(daemon, Opener.start(box), file);
  await umountWhenIdle(box, point);

  // Only the data block changes: the inode's number, size and times stay as they were.
  const bytes = readFileSync(image);
  expect(bytes.includes(content)).toBe(true);
  eicar().copy(bytes, bytes.indexOf(content));
  writeFileSync(image, bytes);
  box.mountImage(image, 'disk');
  await untilDenied(file);
});

test('an overlay does not hide a change to its lower layer, or a copy-up', async () => {
  const box = testSandbox();
  const lower = box.scratch('lower');
  const below = box.write(`${lower}/changed-below`, clean(), { uid: USER });
  box.write(`${lower}/copied-up`, clean(), { uid: USER });
  box.write(`${lower}/copied-up-by-root`, clean());
  const { merged } = box.overlay('merged', lower);
  const daemon = await protect(box, clamd);
  await untilCovered(daemon, merged);
  const [user, root] = [Opener.start(box, { uid: USER }), Opener.start(box)];
  const files = ['changed-below', 'copied-up', 'copied-up-by-root'].map(
    (name) => `${merged}/${name}`,
  );
  expect(tally(await user.crowd('open', files, 1, 9))).toEqual({ ok: 9 });
  await untilCached(daemon, user, files[2]!);

  await user.must('hold', below);
  await user.must('map');
  await user.must('poke', eicar());
  await user.must('overwrite', files[1]!, eicar());
  await root.must('overwrite', files[2]!, eicar());
  expect(tally(await user.crowd('open', files, 3))).toEqual({ EPERM: 3 });
});

describe.each(OWNERS)('after a reload, no old verdict decides for a file of $owner', ({ uid }) => {
  const box = suiteSandbox();
  let daemon: Daemon;
  beforeAll(async () => void (daemon = await protect(box, clamd)));

  async function openUnder(policy: object, file: string) {
    await daemon.reload(policyFor(box, clamd, policy));
    return Object.keys(tally(await crowd('open', [file], { repeat: 5 }))).join();
  }

  test('when its signature is allowed, and then no longer', async () => {
    const file = box.write('allowed', eicar(), { uid });
    expect(await tryOpen(file)).toBe('EPERM');
    expect(await openUnder({ allow: { signatures: [SIGNATURES.eicar] } }, file)).toBe('ok');
    expect(await openUnder({}, file)).toBe('EPERM');
  });

  test('when it was excluded or only monitored', async () => {
    const file = box.write('excluded', eicar(), { uid });
    expect(await openUnder({ exclude: { paths: [file] } }, file)).toBe('ok');
    expect(await openUnder({ mode: 'monitor' }, file)).toBe('ok');
    expect(await openUnder({}, file)).toBe('EPERM');
  });

  test('when it changed while nothing watched its filesystem', async () => {
    const file = box.write('unwatched', clean(), { uid });
    const writer = Opener.start(box, { uid });
    await untilCached(daemon, writer, file);
    await openUnder({ watch: [{ path: box.mount('tmpfs', 'elsewhere') }] }, file);
    await writer.must('hold', file);
    await writer.must('map');
    await writer.must('poke', eicar());
    await writer.stop();
    expect(await openUnder({}, file)).toBe('EPERM');
  });
});
