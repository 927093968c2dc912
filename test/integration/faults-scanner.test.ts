// The daemon in front of a clamd that is slow, silent, wrong, late or one of several.
import { randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { eicar } from '../../src/demo/samples.js';
import { MIB, startSlowClamd, tcp, TRANSPORTS } from '../support/clamd.js';
import { Daemon } from '../support/daemon.js';
import { BAD_REPLIES, FakeClamd, relayTo } from '../support/fake-clamd.js';
import { testSandbox } from '../support/fixtures.js';
import { crowd, OTHER_USER, tally, tryOpen, USER } from '../support/opener.js';
import { scannerOf, untilState, withSilentClamd } from '../support/outages.js';
import { until } from '../support/project.js';
import {
  clean,
  decisions,
  idleClamd,
  numbered,
  PATIENTLY,
  policyFor,
  protect,
  startClamd,
  suiteClamd,
  untilDenied,
} from '../support/protect.js';

const DENY = { timeout: 'deny', error: 'deny', overload: 'deny', oversize: 'deny' };
const shared = suiteClamd();

test('one scan that outlasts its timeout holds up no other file, and is reported when it ends', async () => {
  const box = testSandbox();
  const { clamd, release, holding, untilHolding } = await startSlowClamd(box);
  const slow = box.write('slow', eicar());
  const others = numbered(40, (n) => box.write(`other-${n}`, clean()));
  const daemon = await protect(box, clamd, { scanner: { timeout: '2s' } });

  const waiting = tryOpen(slow);
  await untilHolding(1);
  await crowd('open', others.slice(0, 20));
  expect(await waiting).toBe('ok');
  await crowd('open', others.slice(20));
  expect(await decisions(daemon)).toEqual({ 'clean allow': 40, 'timeout allow': 1 });
  expect([holding(), (await scannerOf(daemon)).state]).toEqual([1, 'up']);
  release();
  await daemon.waitForLog({ event: 'detection', path: slow, decision: 'allow' });
});

test("one user's flood of large files does not push another user's scan into the fallback", async () => {
  const box = testSandbox();
  const { clamd, untilHolding } = await startSlowClamd(box);
  const large = () => Buffer.concat([eicar(), randomBytes(MIB)]);
  const flood = numbered(60, (n) => box.write(`large-${n}`, large(), { uid: USER }));
  const others = numbered(20, (n) => box.write(`other-${n}`, clean(), { uid: OTHER_USER }));
  await protect(box, clamd, { scanner: { timeout: '2s' }, fallback: DENY });

  const flooding = crowd('open', flood, { uid: USER });
  await untilHolding(8);
  expect(tally(await crowd('open', others.slice(0, 10), { uid: OTHER_USER }))).toEqual({ ok: 10 });
  expect(tally(await flooding)).toEqual({ EPERM: 60 });
  // The flood's openers are gone, but its scans still hold their workers.
  expect(tally(await crowd('open', others.slice(10), { uid: OTHER_USER }))).toEqual({ ok: 10 });
});

test.each(['nothing', 'PING alone'] as const)(
  'a clamd that answers %s times 100 openers out, is set aside, and is taken back',
  async (answers) => {
    const { box, fake, files, daemon } = await withSilentClamd(shared, answers);
    expect(tally(await crowd('open', files))).toEqual({ EPERM: 100 });
    expect(await decisions(daemon)).toEqual({ 'timeout deny': 100 });

    await untilState(daemon, 'set_aside');
    expect(await tryOpen(box.write('later', clean()))).toBe('EPERM');
    const { code, stdout } = await daemon.cli('status');
    expect([code, stdout]).toEqual([
      1,
      expect.stringContaining((await scannerOf(daemon)).problem!),
    ]);

    fake.mute = false;
    fake.onScan = ({ prefix, reply }) => reply(`${prefix}OK\0`);
    fake.requests.forEach(fake.onScan);
    await untilState(daemon, 'up');
    const last = box.write('last', clean());
    await expect.poll(() => tryOpen(last), PATIENTLY).toBe('ok');
  },
);

test('when clamd closes the connection on a descriptor, the file is streamed, not taken as clean', async () => {
  const box = testSandbox();
  const fake = await FakeClamd.startApart(box);
  fake.onScan = (request) =>
    request.kind === 'fd' ? request.socket.destroy() : relayTo(shared, request);
  const files = [box.write('infected', eicar()), box.write('clean', clean())];
  const daemon = await protect(box, shared, { scanner: { address: fake.socket } });
  expect((await crowd('open', files)).map(({ result }) => result)).toEqual(['EPERM', 'ok']);
  expect(await decisions(daemon)).toEqual({ 'infected deny': 1, 'clean allow': 1 });
});

test.each(TRANSPORTS)(
  'over %s, a bad reply is an error that is never cached and shows in status',
  async (_, addressOf) => {
    const box = testSandbox();
    const fake = await FakeClamd.startApart(box);
    const file = box.write('file', clean());
    const daemon = await protect(box, shared, {
      scanner: { address: addressOf(fake).text },
      fallback: { error: 'deny' },
    });
    for (const [name, text] of BAD_REPLIES) {
      fake.onScan = ({ socket, prefix }) => socket.end(text(prefix));
      expect(await tryOpen(file), name).toBe('EPERM');
    }
    expect(await decisions(daemon)).toEqual({ 'error deny': BAD_REPLIES.length });
    expect(await daemon.status()).toMatchObject({
      state: 'degraded',
      problems: [expect.stringContaining('error')],
    });

    fake.onScan = ({ prefix, reply }) =>
      reply(`${prefix}Heuristics.Limits.Exceeded.MaxFiles FOUND\0`);
    expect(await tryOpen(file)).toBe('ok');
    await daemon.waitForLog({ event: 'fallback', reason: 'oversize' });
    expect(daemon.lines({ event: 'detection' })).toEqual([]);
  },
);

test('with no clamd yet the daemon starts degraded, and recovers by itself', async () => {
  const box = testSandbox();
  const clamd = idleClamd(box);
  await clamd.prepare();
  const file = box.write('infected', eicar());
  const daemon = await Daemon.start(box, policyFor(box, clamd));
  const { code, stdout } = await daemon.cli('status');
  expect([code, stdout]).toEqual([1, expect.stringContaining(clamd.socket)]);

  await clamd.start();
  await daemon.waitForScanner();
  expect((await daemon.cli('status')).code).toBe(0);
  expect(await tryOpen(file)).toBe('EPERM');
});

test('with three clamds and one killed under load, every opener gets the right verdict', async () => {
  const box = testSandbox();
  const clamds = await Promise.all(numbered(3, () => startClamd(box, { tcp: true })));
  const files = numbered(600, (n) => box.write(`file-${n}`, n % 3 ? clean() : eicar()));
  const daemon = await protect(box, shared, {
    scanner: { address: clamds.map((clamd) => tcp(clamd).text) },
  });

  expect(tally(await crowd('open', files.slice(0, 300), { processes: 30, repeat: 10 }))).toEqual({
    ok: 200,
    EPERM: 100,
  });
  // Frozen first, so that it is sure to die with scans in its hands.
  clamds[1]!.freeze();
  const load = crowd('open', files.slice(300), { processes: 30, repeat: 10 });
  await until('scans on the doomed clamd', async () => (await scannerOf(daemon, 1)).busy > 0);
  await clamds[1]!.kill();
  expect((await load).map(({ result }) => result)).toEqual(
    numbered(300, (n) => (n % 3 ? 'ok' : 'EPERM')),
  );
  expect(await decisions(daemon)).toEqual({ 'clean allow': 400, 'infected deny': 200 });
  await untilState(daemon, 'down', 1);
  await clamds[1]!.start();
  await untilState(daemon, 'up', 1);
});

test.each(['root', 'nobody'])(
  "clamd's own directories may be watched, with clamd run by %s",
  async (user) => {
    const box = testSandbox();
    const conf = { ForceToDisk: 'yes' };
    const clamd = await startClamd(box, { directory: box.path('clamd'), conf, user });
    const zip = readFileSync('/usr/share/clamav-testfiles/clam.zip');
    const [before, after] = [box.write('data/before.zip', zip), box.write('data/after.zip', zip)];
    const watch = [clamd.databaseDirectory, clamd.temporaryDirectory, box.path('data')].map(
      (path) => ({ path }),
    );
    // A wait for a scan would last the whole timeout, and show as a fallback.
    const daemon = await protect(box, clamd, { watch, scanner: { timeout: '10s' } });

    expect(await tryOpen(before)).toBe('EPERM');
    await clamd.reload();
    await expect.poll(() => decisions(daemon), PATIENTLY).toHaveProperty('exempt allow');
    await clamd.kill();
    await clamd.start();
    await untilDenied(after);
    expect(await decisions(daemon)).not.toHaveProperty('timeout allow');
  },
);
