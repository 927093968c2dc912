// Reports never stand between an opener and its scan, and the gate folds repeats.
import { expect, test } from 'vitest';
import { eicar } from '../../src/demo/samples.js';
import type { Daemon } from '../support/daemon.js';
import { blockEventLoop, loopFault } from '../support/faults.js';
import { testSandbox } from '../support/fixtures.js';
import { Opener, tally, USER } from '../support/opener.js';
import { numbered, protect, suiteClamd, untilCached } from '../support/protect.js';

const clamd = suiteClamd();

function reported(daemon: Daemon, path: string): number {
  const lines = daemon.lines({ event: 'detection', path });
  return lines.reduce((sum, { count }) => sum + Number(count ?? 1), 0);
}

test('while the event loop is away, repeats are all counted and a new scan overtakes the reports', async () => {
  const box = testSandbox();
  const daemon = await protect(box, clamd, {}, { env: loopFault('block') });
  const user = Opener.start(box, { uid: USER });
  // So long that its reports, one by one, would be more than the gate keeps.
  const retried = box.write(`${numbered(15, () => 'x'.repeat(250)).join('/')}/file`, eicar());
  const noisy = numbered(60, (index) => box.write(`noisy${index}`, eicar()));
  for (const file of [retried, ...noisy]) await untilCached(daemon, user, file);
  const fresh = box.write('fresh', eicar());
  await daemon.status();
  const before = reported(daemon, retried);

  await blockEventLoop(daemon);
  await user.crowd('open', noisy, 1, 90 * noisy.length);
  expect(tally(await user.crowd('open', [retried], 1, 5000))).toEqual({ EPERM: 5000 });
  expect(await user.open(fresh)).toBe('EPERM');
  const answered = Date.now();

  const { dropped_reports } = (await daemon.status()).counters;
  await daemon.stop();
  const overtaken = daemon.lines(
    ({ path, time }) => noisy.includes(String(path)) && Number(time) > answered,
  );
  expect.soft(overtaken.length).toBeGreaterThan(0);
  expect.soft([dropped_reports, reported(daemon, retried) - before]).toEqual([0, 5000]);
});

test('one process that retries a denied file, with a notify command, delays no other verdict', async () => {
  const box = testSandbox();
  const policy = { scanner: { timeout: '1s' }, notify: { command: ['/bin/true'] } };
  const daemon = await protect(box, clamd, policy);
  const retried = box.write('retried', eicar());
  const others = numbered(100, (index) => box.write(`other${index}`, eicar()));
  const [noisy, user] = [Opener.start(box, { uid: USER }), Opener.start(box, { uid: USER })];
  let tries = 0;
  let working = true;
  const retry = async () => {
    while (working) tries += (await noisy.crowd('open', [retried], 1, 20_000)).length;
  };
  const retrying = retry();
  await expect.poll(() => tries, { timeout: 20_000 }).toBeGreaterThan(20_000);
  const results = await user.crowd('open', others, 1, others.length);
  working = false;
  await retrying;
  await daemon.stop();

  expect(tally(results)).toEqual({ EPERM: 100 });
  expect(daemon.lines({ event: 'fallback' })).toEqual([]);
  expect(others.filter((path) => reported(daemon, path) !== 1)).toEqual([]);
  expect(reported(daemon, retried)).toBe(tries);
});
