// Many hosts share one clamd, which accepts nothing while MaxQueue (100) connections are open.
import { expect, test } from 'vitest';
import { eicar } from '../../src/demo/samples.js';
import { startHiddenClamd, startPool, tcp, TRANSPORTS } from '../support/clamd.js';
import { testSandbox } from '../support/fixtures.js';
import { until } from '../support/project.js';
import { numbered, startClamd } from '../support/protect.js';

test.each(TRANSPORTS)('over %s, 300 hosts all get their verdicts', async (_, addressOf) => {
  const box = testSandbox();
  // Longer than the test, so that clamd frees no connection by itself.
  const clamd = await startClamd(box, { tcp: true, conf: { ReadTimeout: '600' } });
  const hosts: Awaited<ReturnType<typeof startPool>>[] = [];
  while (hosts.length < 300) {
    hosts.push(...(await Promise.all(numbered(50, () => startPool(box, [addressOf(clamd)])))));
  }
  await until('every host to have clamd', () => hosts.every(({ scanner }) => scanner().version));
  for (let round = 0; round < 2; round++) {
    const outcomes = await Promise.all(hosts.map(({ scan }) => scan(eicar())));
    expect(outcomes.filter(({ kind }) => kind !== 'infected')).toEqual([]);
  }
  expect(await clamd.ask('PING')).toBe('PONG');
});

test('a host that keeps no connection to a crowded clamd takes a silence for a restart', async () => {
  const box = testSandbox();
  const clamd = await startHiddenClamd(box, { conf: { MaxThreads: '1', MaxQueue: '2' } });
  const hosts = await Promise.all(
    numbered(6, () => startPool(box, [tcp(clamd)], { timeoutMs: 300, state: box.scratch() })),
  );
  const allAre = (state: string) =>
    until(`every host to find clamd ${state}`, () =>
      hosts.every(({ scanner }) => scanner().version && scanner().state === state),
    );
  await allAre('up');
  for (const { stale } of hosts) stale.length = 0;
  clamd.freeze();
  for (const { scan } of hosts) void scan(eicar());
  await allAre('set_aside');
  clamd.thaw();
  await allAre('up');
  // At most two can have kept theirs, and those know that clamd is the same.
  expect(hosts.filter(({ stale }) => stale.length > 0).length).toBeGreaterThanOrEqual(4);
});
