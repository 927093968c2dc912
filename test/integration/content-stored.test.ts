// Given bytes are scanned once for given signatures, whatever file holds them and whoever restarts.
import { randomBytes } from 'node:crypto';
import { readdirSync, writeFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { SIGNATURES } from '../../src/demo/private-clamd.js';
import { eicar, marker } from '../../src/demo/samples.js';
import { MIB } from '../support/clamd.js';
import { protectKnowing, scansDuring, scansOf, successorOf, update } from '../support/content.js';
import { Daemon } from '../support/daemon.js';
import { testSandbox } from '../support/fixtures.js';
import { mountFuse } from '../support/fuse.js';
import { crowd, Opener, tally, tryOpen, USER } from '../support/opener.js';
import { until, untilStopped } from '../support/project.js';
import {
  clean,
  decisions,
  numbered,
  startClamd,
  suiteClamd,
  untilCovered,
  untilIdle,
} from '../support/protect.js';
import { fleetKey, RedisServer } from '../support/redis.js';
import type { Sandbox } from '../support/sandbox.js';

const clamd = suiteClamd();

/** Of root's and of a user's, small and of several chunks, and the last one infected. */
function someFiles(box: Sandbox, contents = [clean(), clean(), randomBytes(600_000), eicar()]) {
  const files = contents.map((content, at) =>
    box.write(`file-${at}`, content, { uid: at % 2 ? USER : 0 }),
  );
  const pass = async () => (await crowd('open', files)).map(({ result }) => result);
  return { contents, files, pass };
}
const ANSWERS = ['ok', 'ok', 'ok', 'EPERM'];

test('after fangate and clamd have both restarted, only what changed meanwhile is scanned', async () => {
  const box = testSandbox();
  const own = await startClamd(box);
  const { files, pass } = someFiles(box);
  const first = await protectKnowing(box, own);
  expect(await pass()).toEqual(ANSWERS);
  expect(await scansOf(first)).toBe(4);
  await first.stop();
  await own.kill();
  writeFileSync(files[1]!, Buffer.concat([marker(), Buffer.from(clean())]));
  await own.start();

  // No wait for the scanner or the store: the first opener comes as soon as the marks are there.
  const second = await Daemon.start(box, successorOf(first));
  expect(await pass()).toEqual(['ok', 'EPERM', 'ok', 'EPERM']);
  const { scanner, verdicts } = await second.status();
  expect([scanner.scans, verdicts.sources.stored]).toEqual([1, 3]);
  await second.waitForLog({ event: 'detection', path: files[3], signature: SIGNATURES.eicar });
});

test('signatures that were added while fangate was stopped decide the very first open', async () => {
  const box = testSandbox();
  const own = await startClamd(box);
  const { contents, pass } = someFiles(box);
  const first = await protectKnowing(box, own);
  await pass();
  await first.stop();
  await own.kill();
  await own.addSignature('New', Buffer.from(contents[0]!));
  await own.start();
  const second = await Daemon.start(box, successorOf(first));
  expect(await pass()).toEqual(['EPERM', 'ok', 'ok', 'EPERM']);
  await second.waitForLog({ event: 'signatures_changed' });
});

test('known verdicts serve while clamd is down, even from the start, and other files fall back', async () => {
  const box = testSandbox();
  const own = await startClamd(box);
  const { pass } = someFiles(box);
  const first = await protectKnowing(box, own, { fallback: { error: 'deny' } });
  await pass();
  await first.stop();
  await own.stop();
  const second = await Daemon.start(box, successorOf(first));
  await second.waitForLog({ event: 'scanner_down' });
  expect(await pass()).toEqual(ANSWERS);
  expect(await tryOpen(box.write('unknown', clean()))).toBe('EPERM');
  expect(await decisions(second)).toEqual({
    'clean allow': 3,
    'infected deny': 1,
    'error deny': 1,
  });
});

test('a file is scanned once after an update, however often it is opened', async () => {
  const box = testSandbox();
  const own = await startClamd(box);
  const { pass } = someFiles(box, [clean(), clean()]);
  const daemon = await protectKnowing(box, own, { cache: { max_age: '200ms' } });
  await pass();
  await update(own, clean(), daemon);
  await untilIdle(daemon);
  await until('many verdicts to expire', async () => {
    expect(await pass()).toEqual(['ok', 'ok']);
    return (await daemon.status()).verdicts.sources.stored >= 8;
  });
  expect(await scansOf(daemon)).toBe(4);
});

test('copies that are opened together cost one scan', async () => {
  const box = testSandbox();
  const own = await startClamd(box);
  const content = clean();
  const files = numbered(20, (at) => box.write(`copy-${at}`, content, { uid: USER }));
  const daemon = await protectKnowing(box, own);
  own.freeze();
  const opening = crowd('open', files, { processes: 20 });
  await until('all to wait', async () => (await daemon.status()).counters.held_descriptors === 40);
  own.thaw();
  expect(tally(await opening)).toEqual({ ok: 20 });
  expect(await scansOf(daemon)).toBe(1);
});

test('a stored verdict is judged by the allow list of the day', async () => {
  const box = testSandbox();
  const file = box.write('file', eicar());
  const daemon = await protectKnowing(box, clamd, { allow: { signatures: [SIGNATURES.eicar] } });
  expect(await tryOpen(file)).toBe('ok');
  await daemon.reload({ ...daemon.policy, allow: {} });
  expect(await tryOpen(file)).toBe('EPERM');
  expect(await scansOf(daemon)).toBe(1);
});

test.each([{ stored: 0 }, { entries: 0 }])('with cache %j nothing is stored', async (cache) => {
  const box = testSandbox();
  const daemon = await protectKnowing(box, clamd, { cache });
  const content = clean();
  for (const name of ['a', 'b']) expect(await tryOpen(box.write(name, content))).toBe('ok');
  expect(await scansOf(daemon)).toBe(2);
  await until('the state', () => readdirSync(daemon.stateDirectory).length > 0);
  expect(readdirSync(daemon.stateDirectory)).not.toContain('verdicts');
});

test('unchanged files on FUSE and on an overlay cost no scan, and changes beneath are seen', async () => {
  const box = testSandbox();
  const [backing, lower] = [box.scratch('backing'), box.scratch('lower')];
  const beneath = [backing, lower].map((place) =>
    box.write(`${place}/file`, clean(), { uid: USER }),
  );
  const points = [mountFuse(box, 'fuse', backing).point, box.overlay('merged', lower).merged];
  const daemon = await protectKnowing(box, clamd);
  for (const point of points) await untilCovered(daemon, point);
  const openAll = async () =>
    tally(
      await crowd(
        'open',
        points.map((point) => `${point}/file`),
        { repeat: 5 },
      ),
    );
  expect(await openAll()).toEqual({ ok: 10 });
  expect(await scansOf(daemon)).toBe(2);
  for (const file of beneath) writeFileSync(file, eicar());
  expect(await openAll()).toEqual({ EPERM: 10 });
});

// The second is too large to be copied, so the gate must vouch for it.
describe.each([
  ['small', 1000],
  ['large', 57 * MIB],
])('a %s file', (_, size) => {
  async function start() {
    const box = testSandbox();
    // Scans of zeros are quick without these.
    const conf = { ScanPE: 'no', ScanELF: 'no', ScanArchive: 'no', ScanMail: 'no', ScanHTML: 'no' };
    const own = await startClamd(box, { conf });
    const daemon = await protectKnowing(box, own, { scanner: { max_file_size: '60MiB' } });
    const write = (name: string, start: string | Buffer) =>
      box.write(name, Buffer.concat([Buffer.from(start)], size), { uid: USER });
    return { box, own, daemon, write };
  }

  test('that is cleaned between its hash and its scan does not make its content known as clean', async () => {
    const { box, own, daemon, write } = await start();
    const file = write('bait', marker());
    own.freeze();
    await untilStopped(own.pid);
    const opening = tryOpen(file);
    await until('the hash', async () => (await scansOf(daemon)) === 1);
    await Opener.start(box, { uid: USER }).must('overwrite', file, Buffer.alloc(marker().length));
    own.thaw();
    await opening;
    expect(await tryOpen(write('payload', marker()))).toBe('EPERM');
  });

  test('that is left alone is known in its copy', async () => {
    const { daemon, write } = await start();
    const content = clean();
    const files = [write('a', content), write('b', content)];
    await until(
      'a known verdict',
      async () => (await tryOpen(files[0]!), (await daemon.status()).counters.cache_entries > 0),
    );
    expect(await scansDuring(daemon, () => tryOpen(files[1]!))).toBe(0);
  });
});

describe('with a shared cache', () => {
  async function fleet() {
    const redis = await RedisServer.start(testSandbox());
    const key_file = fleetKey(testSandbox());
    const contents = [clean(), clean(), randomBytes(600_000), eicar()];
    const host = async (conf: Record<string, string> = {}) => {
      const box = testSandbox();
      const own = await startClamd(box, { conf });
      const { pass } = someFiles(box, contents);
      const daemon = await protectKnowing(box, own, {
        cache: { shared: { url: redis.url, key_file } },
      });
      return { box, own, daemon, pass };
    };
    const first = await host();
    expect(await first.pass()).toEqual(ANSWERS);
    await until('the records', async () => (await redis.admin.dbsize()) === 4);
    return { redis, first, host };
  }

  test('a second host scans nothing, even with its clamd down, unless its settings differ', async () => {
    const { host } = await fleet();
    const second = await host();
    await second.own.stop();
    expect(await second.pass()).toEqual(ANSWERS);
    const { scanner, verdicts } = await second.daemon.status();
    expect([scanner.scans, verdicts.sources.shared]).toEqual([0, 4]);

    const third = await host({ ScanArchive: 'no' });
    expect(await third.pass()).toEqual(ANSWERS);
    expect(await scansOf(third.daemon)).toBe(4);
  });

  test('a frozen server costs scans, no fallback, and shows in status', async () => {
    const { redis, first } = await fleet();
    await redis.freeze();
    expect(await tryOpen(first.box.write('new', marker()))).toBe('EPERM');
    const { code, stdout } = await first.daemon.cli('status');
    expect(code).toBe(1);
    expect(stdout).toMatch(/shared +set aside +redis:/);
    redis.thaw();
    await first.daemon.waitForScanner();
  });
});
