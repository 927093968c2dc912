// The scan pool's verdicts, with no daemon: how a file gets to clamd and what comes back.
import { randomBytes } from 'node:crypto';
import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { SIGNATURES } from '../../src/demo/private-clamd.js';
import { eicar } from '../../src/demo/samples.js';
import { MIB, startPool, TRANSPORTS, unix } from '../support/clamd.js';
import { BAD_REPLIES, FakeClamd, relayTo } from '../support/fake-clamd.js';
import { testSandbox } from '../support/fixtures.js';
import { until } from '../support/project.js';
import { clean, numbered, PATIENTLY, startClamd, suiteClamd } from '../support/protect.js';

const TESTFILES = '/usr/share/clamav-testfiles';
const CLEAN = { kind: 'clean' };
const EICAR = { kind: 'infected', signature: SIGNATURES.eicar };
const infectedAtTheEnd = (bytes: number) => Buffer.concat([randomBytes(bytes), eicar()]);
const descriptors = () => readdirSync('/proc/self/fd').length;
const timers = () => process.getActiveResourcesInfo().filter((kind) => kind === 'Timeout').length;

const clamd = suiteClamd();

describe.each(TRANSPORTS)('over %s', (_, addressOf) => {
  test('hundreds of scans at once each get their own verdict, and leave no descriptor', async () => {
    const box = testSandbox();
    const before = descriptors();
    const { pool, scan, scanner } = await startPool(box, [addressOf(clamd)]);
    const outcomes = await Promise.all(
      numbered(300, (n) => scan(n % 3 ? clean() : eicar(), { uid: n % 4, remote: n % 5 === 0 })),
    );
    expect(outcomes).toEqual(numbered(300, (n) => (n % 3 ? CLEAN : EICAR)));
    expect(pool.status()).toMatchObject({ scans: 300, queued: 0 });
    expect(scanner()).toMatchObject({ state: 'up', busy: 0 });
    pool.stop();
    await expect.poll(descriptors, PATIENTLY).toBeLessThanOrEqual(before);
  });

  test('a file is read to its end, also when it has grown since its size was taken', async () => {
    const { scan } = await startPool(testSandbox(), [addressOf(clamd)]);
    expect(await scan(infectedAtTheEnd(3 * MIB))).toEqual(EICAR);
    expect(await scan(infectedAtTheEnd(MIB), { sizeBytes: 10 })).toEqual(EICAR);
    expect(await scan('')).toEqual(CLEAN);
  });

  test("a file that reaches one of clamd's limits is oversize, not a detection", async () => {
    const box = testSandbox();
    const conf = { AlertExceedsMax: 'yes', MaxFileSize: '1M' };
    const { scan } = await startPool(box, [addressOf(await startClamd(box, { tcp: true, conf }))]);
    expect(await scan(randomBytes(2 * MIB))).toEqual({
      kind: 'oversize',
      detail: expect.stringContaining('Heuristics.Limits.Exceeded'),
    });
  });

  test('a stream above StreamMaxLength is oversize, whether or not we knew the limit', async () => {
    const box = testSandbox();
    const small = await startClamd(box, { tcp: true, conf: { StreamMaxLength: '1M' } });
    const content = infectedAtTheEnd(4 * MIB);
    for (const streamMaxLengthBytes of [MIB, 25 * MIB]) {
      const { scan } = await startPool(box, [addressOf(small)], {
        clamd: { streamMaxLengthBytes },
      });
      const sizes = numbered(10, (n) => (n % 2 ? content.length : 10));
      const outcomes = await Promise.all(
        sizes.map((sizeBytes) => scan(content, { sizeBytes, remote: true })),
      );
      expect(outcomes.map(({ kind }) => kind)).toEqual(numbered(10, () => 'oversize'));
    }
  });

  test('a file that cannot be read is an error, and the scanner stays up', async () => {
    const box = testSandbox();
    const { scanFile, scan } = await startPool(box, [addressOf(clamd)]);
    expect(await scanFile(box.root)).toEqual({
      kind: 'error',
      detail: 'cannot read the file (EISDIR)',
    });
    expect(await scan(eicar())).toEqual(EICAR);
  });

  test.each(BAD_REPLIES)(
    'a reply that is %s is an error, and the next scan is sound',
    async (_, text) => {
      const box = testSandbox();
      const fake = await FakeClamd.start(box);
      const { scan } = await startPool(box, [addressOf(fake)]);
      fake.onScan = ({ socket, prefix }) => socket.end(text(prefix));
      expect((await scan(clean())).kind).toBe('error');
      fake.onScan = ({ reply, prefix }) => reply(`${prefix}Evil FOUND\0`);
      expect(await scan(clean())).toEqual({ kind: 'infected', signature: 'Evil' });
    },
  );

  test('a reply that comes in pieces is judged whole', async () => {
    const box = testSandbox();
    const fake = await FakeClamd.start(box);
    const { scan } = await startPool(box, [addressOf(fake)]);
    fake.onScan = async ({ socket, reply, prefix }) => {
      socket.write(`${prefix}OK`);
      await sleep(30);
      reply('.Not FOUND\0');
    };
    expect(await scan(clean())).toEqual({ kind: 'infected', signature: 'OK.Not' });
  });

  test('a reply with no end is cut off, and failed scans leave no timer', async () => {
    const box = testSandbox();
    const fake = await FakeClamd.start(box);
    const { scan } = await startPool(box, [addressOf(fake)]);
    fake.onScan = ({ socket }) => socket.write('x'.repeat(MIB));
    expect(await scan(clean())).toEqual({
      kind: 'error',
      detail: expect.stringContaining('oversized'),
    });

    const before = timers();
    const unreadable = await startPool(box, [addressOf(clamd)]);
    await Promise.all(numbered(40, () => unreadable.scanFile(box.root)));
    await expect.poll(timers, PATIENTLY).toBeLessThan(before + 20);
  });
});

test('every file of clamav-testfiles is found, by descriptor and by stream', async () => {
  const { scanFile } = await startPool(testSandbox(), [unix(clamd)]);
  for (const name of readdirSync(TESTFILES)) {
    const file = join(TESTFILES, name);
    const [, signature] = /: (\S+) FOUND$/.exec(await clamd.ask(`SCAN ${file}`)) ?? [];
    const expected = signature ? { kind: 'infected', signature } : CLEAN;
    expect(await scanFile(file), name).toEqual(expected);
    expect(await scanFile(file, { remote: true }), name).toEqual(expected);
  }
});

test('a file above max_file_size is oversize without a scan', async () => {
  const { scan, pool } = await startPool(testSandbox(), [unix(clamd)], { maxFileSizeBytes: 10 });
  expect((await scan(eicar())).kind).toBe('oversize');
  expect(pool.status().scans).toBe(0);
});

test.each([
  ['refuses', '1: fd[9]: Not a regular file ERROR\0'],
  ['closes the connection on', ''],
])('when clamd %s a descriptor, the content is streamed', async (_, text) => {
  const box = testSandbox();
  const fake = await FakeClamd.start(box);
  fake.onScan = (request) =>
    request.kind === 'fd' ? request.socket.end(text) : relayTo(clamd, request);
  const { scan } = await startPool(box, [unix(fake)], { clamd: { streamMaxLengthBytes: MIB } });
  expect([await scan(eicar()), await scan(clean())]).toEqual([EICAR, CLEAN]);
  expect((await scan(randomBytes(MIB + 1))).kind).toBe('oversize');
  expect(fake.requests.map(({ kind }) => kind)).toEqual(['fd', 'stream', 'fd', 'stream', 'fd']);
});

test('scans share a connection, and one that clamd has closed as idle is replaced', async () => {
  const box = testSandbox();
  const fake = await FakeClamd.start(box);
  fake.onScan = ({ prefix, reply, socket }) =>
    prefix.startsWith('3') ? socket.end('COMMAND READ TIMED OUT\n') : reply(`${prefix}OK\0`);
  const { scan } = await startPool(box, [unix(fake)]);
  // A session's short life must not end by itself on a slow machine.
  vi.useFakeTimers({ toFake: ['setTimeout'] });
  onTestFinished(() => void vi.useRealTimers());
  for (let n = 0; n < 3; n++) expect(await scan(clean())).toEqual(CLEAN);
  expect(fake.requests.map(({ prefix }) => prefix)).toEqual(
    [1, 2, 3, 1].map((id) => `${id}: fd[9]: `),
  );
});

test('a reply that nobody asked for is not kept for the next scan', async () => {
  const box = testSandbox();
  const fake = await FakeClamd.start(box);
  fake.onScan = ({ prefix, reply }) => reply(`${prefix}Evil FOUND\0`);
  const { scan } = await startPool(box, [unix(fake)]);
  await scan(clean());
  const { socket } = fake.requests[0]!;
  socket.write('2: fd[9]: OK\0');
  await until('the session to be dropped', () => socket.destroyed);
  expect((await scan(clean())).kind).toBe('infected');
});
