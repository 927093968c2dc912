// How soon the daemon gets over a scanner that has stopped, and how its own stall is shown.
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { eicar } from '../../src/demo/samples.js';
import { startPool, tcp } from '../support/clamd.js';
import { datagramReceiver } from '../support/datagrams.js';
import { blockEventLoop, loopFault } from '../support/faults.js';
import { testSandbox } from '../support/fixtures.js';
import { attempt, crowd } from '../support/opener.js';
import {
  SILENCE_TIMEOUT_MS,
  untilState,
  withScansStuck,
  withSilentClamd,
} from '../support/outages.js';
import { until } from '../support/project.js';
import { clean, numbered, protect, startClamd, suiteClamd } from '../support/protect.js';

const clamd = suiteClamd();

test.each(['the local socket', 'TCP'] as const)(
  'with scans stuck on %s, SIGTERM ends the daemon and every wait within 2 s',
  async (transport) => {
    const { daemon, attempts } = await withScansStuck(transport);
    const began = performance.now();
    await Promise.all([daemon.stop(), attempts]);
    expect(performance.now() - began).toBeLessThan(2000);
  },
);

test.each(['nothing', 'PING alone'] as const)(
  'a clamd that answers %s costs 100 openers one timeout, and less once it is set aside',
  async (answers) => {
    const { box, files, daemon } = await withSilentClamd(clamd, answers);
    const waits = (await crowd('open', files)).map(({ ms }) => ms);
    expect(Math.max(...waits)).toBeGreaterThan(SILENCE_TIMEOUT_MS - 100);
    expect(Math.max(...waits)).toBeLessThan(SILENCE_TIMEOUT_MS + 250);

    await untilState(daemon, 'set_aside');
    const { ms } = await attempt('open', box.write('later', clean()));
    expect(ms).toBeLessThan(SILENCE_TIMEOUT_MS - 100);
  },
);

test('scans on a clamd that freezes get their verdict from another within the timeout', async () => {
  const box = testSandbox();
  const clamds = await Promise.all(numbered(2, () => startClamd(box, { tcp: true })));
  const timeoutMs = 3000;
  const { scan, scanner } = await startPool(box, clamds.map(tcp), { timeoutMs });
  clamds[0]!.freeze();
  const began = performance.now();
  const verdicts = await Promise.all(numbered(40, (n) => scan(n % 2 ? eicar() : clean())));
  expect(performance.now() - began).toBeLessThan(timeoutMs);
  expect(verdicts.map(({ kind }) => kind)).toEqual(
    numbered(40, (n) => (n % 2 ? 'infected' : 'clean')),
  );
  expect(scanner(0).busy).toBeGreaterThan(0);
});

test('the watchdog goes unfed while the event loop alone is blocked', async () => {
  const box = testSandbox();
  const socket = `${box.scratch()}/notify`;
  const { received } = await datagramReceiver(socket);
  // It is fed every second, and the fault blocks the loop for five.
  const env = { ...loopFault('block'), NOTIFY_SOCKET: socket, WATCHDOG_USEC: '4000000' };
  const daemon = await protect(box, clamd, {}, { env });
  const feeds = () => received.filter((message) => message === 'WATCHDOG=1').length;
  await until('two feeds', () => feeds() >= 2);

  await blockEventLoop(daemon);
  const before = feeds();
  await sleep(2500);
  expect(feeds()).toBe(before);
  daemon.child.kill('SIGKILL');
  await daemon.waitForExit();
});
