// The time that an opener waits when no verdict comes, measured in the opener.
import { describe, expect, onTestFinished, test } from 'vitest';
import { eicar } from '../../src/demo/samples.js';
import { blockEventLoop, loopFault } from '../support/faults.js';
import { testSandbox } from '../support/fixtures.js';
import { crowd, tally, tryOpen, USER } from '../support/opener.js';
import {
  clean,
  decisions,
  infected,
  numbered,
  PATIENTLY,
  protect,
  suiteClamd,
  untilDenied,
} from '../support/protect.js';

const TIMEOUT_MS = 1000;
const clamd = suiteClamd();

describe.each([
  { decision: 'allow', result: 'ok' },
  { decision: 'deny', result: 'EPERM' },
])('50 openers get $decision within the timeout plus 100 ms', ({ decision, result }) => {
  test.each(['clamd is frozen', 'the event loop is blocked too'])('when %s', async (fault) => {
    const box = testSandbox();
    const files = numbered(50, (index) => box.write(`file${index}`, clean()));
    const policy = { scanner: { timeout: `${TIMEOUT_MS}ms` }, fallback: { timeout: decision } };
    const daemon = await protect(box, clamd, policy, { env: loopFault('block') });
    clamd.freeze();
    onTestFinished(() => clamd.thaw());
    if (fault.includes('blocked')) await blockEventLoop(daemon);

    const attempts = await crowd('open', files, { uid: USER });
    expect(tally(attempts)).toEqual({ [result]: 50 });
    const slowest = Math.max(...attempts.map(({ ms }) => ms));
    expect(slowest).toBeGreaterThan(TIMEOUT_MS - 100);
    expect(slowest).toBeLessThanOrEqual(TIMEOUT_MS + 100);
    await expect.poll(() => decisions(daemon), PATIENTLY).toEqual({ [`timeout ${decision}`]: 50 });
  });
});

test.each(['local', 'tcp'])('scanning resumes within 2 s of a new clamd: %s', async (transport) => {
  const box = testSandbox();
  const address = transport === 'tcp' ? `tcp://127.0.0.1:${clamd.port}` : clamd.socket;
  const daemon = await protect(box, clamd, { scanner: { address } });
  expect(await tryOpen(box.write('before', eicar()))).toBe('EPERM');
  await clamd.kill();
  const file = box.write('after', infected());
  expect(await tryOpen(file)).toBe('ok');
  await daemon.waitForLog({ event: 'fallback', reason: 'error', path: file });

  await clamd.start();
  const started = performance.now();
  await untilDenied(file);
  expect(performance.now() - started).toBeLessThanOrEqual(2000);
});
