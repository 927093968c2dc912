// Each way of having no verdict gets its own answer from the policy, a log line and a count.
import { describe, expect, onTestFinished, test } from 'vitest';
import { eicar } from '../../src/demo/samples.js';
import { SCAN_FAILURES, type ScanFailure } from '../../src/model/decision.js';
import { Daemon } from '../support/daemon.js';
import { testSandbox } from '../support/fixtures.js';
import { crowd, Opener, openerProgram, tally, tryOpen, USER } from '../support/opener.js';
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
import type { Sandbox } from '../support/sandbox.js';

const clamd = suiteClamd();

function freezeClamd() {
  clamd.freeze();
  onTestFinished(() => clamd.thaw());
}

describe.each([
  { decision: 'allow', opposite: 'deny', result: 'ok' },
  { decision: 'deny', opposite: 'allow', result: 'EPERM' },
])('with the answer $decision', ({ decision, opposite, result }) => {
  /** Only the watch's override of this one reason gives the answer that is expected. */
  function answering(box: Sandbox, reason: ScanFailure) {
    return {
      fallback: Object.fromEntries(SCAN_FAILURES.map((each) => [each, opposite])),
      watch: [{ path: box.root, fallback: { [reason]: decision } }],
    };
  }

  async function expectFallback(box: Sandbox, daemon: Daemon, reason: string, path: string) {
    const user = Opener.start(box, { uid: USER });
    expect(await user.open(path)).toBe(result);
    const line = await daemon.waitForLog({ event: 'fallback' });
    const opener = { pid: user.pid, uid: USER, exe: openerProgram() };
    expect(line).toMatchObject({ path, reason, decision, access: 'open', ...opener });
    expect(line).not.toHaveProperty('signature');
    await expect.poll(() => decisions(daemon), PATIENTLY).toEqual({ [`${reason} ${decision}`]: 1 });
  }

  test('timeout: clamd is frozen', async () => {
    const box = testSandbox();
    const policy = { ...answering(box, 'timeout'), scanner: { timeout: '300ms' } };
    const daemon = await protect(box, clamd, policy);
    freezeClamd();
    await expectFallback(box, daemon, 'timeout', box.write('file', clean()));
    expect((await daemon.status()).state).toBe('degraded');
  });

  test('error: there is no clamd', async () => {
    const box = testSandbox();
    const daemon = await Daemon.start(box, answering(box, 'error'));
    await expectFallback(box, daemon, 'error', box.write('file', clean()));
    expect((await daemon.cli('status')).code).toBe(1);
  });

  test('oversize: the file is one byte above max_file_size', async () => {
    const box = testSandbox();
    const policy = { ...answering(box, 'oversize'), scanner: { max_file_size: '64KiB' } };
    const daemon = await protect(box, clamd, policy);
    await expectFallback(box, daemon, 'oversize', box.write('above', Buffer.alloc(65_537, 'a')));
    const path = box.write('at', Buffer.concat([eicar()], 65_536));
    expect(await tryOpen(path)).toBe('EPERM');
    await daemon.waitForLog({ event: 'detection', path });
  });

  test('oversize: clamd would pass the file unread', async () => {
    const box = testSandbox();
    const limited = await startClamd(box, { conf: { MaxFileSize: '1M' } });
    const daemon = await protect(box, limited, answering(box, 'oversize'));
    const path = box.write('large', Buffer.concat([eicar()], 2 ** 20 + 1));
    await expectFallback(box, daemon, 'oversize', path);
  });

  test('overload: more openers wait than there are descriptors for', async () => {
    const box = testSandbox();
    const files = numbered(300, (index) => box.write(`file${index}`, clean()));
    const daemon = await protect(box, clamd, answering(box, 'overload'), { descriptors: 256 });
    freezeClamd();
    const attempts = crowd('open', files);
    await daemon.waitForLog({ event: 'fallback', reason: 'overload', decision });
    clamd.thaw();
    const { EPERM: denied = 0, ok } = tally(await attempts);
    const counts = await until('every answer to be counted', async () => {
      const now = await decisions(daemon);
      return Object.values(now).reduce((sum, count) => sum + count) >= files.length ? now : null;
    });
    const overloaded = counts[`overload ${decision}`]!;
    expect(counts).toEqual({
      [`overload ${decision}`]: overloaded,
      'clean allow': 300 - overloaded,
    });
    expect([denied, ok]).toEqual(decision === 'deny' ? [overloaded, 300 - overloaded] : [0, 300]);
  });
});

test('a file that was let through while clamd was not up yet is denied once it is', async () => {
  const box = testSandbox();
  const late = idleClamd(box);
  await late.prepare();
  const daemon = await Daemon.start(box, policyFor(box, late));
  const file = box.write('file', eicar());
  expect([await tryOpen(file), await tryOpen(file)]).toEqual(['ok', 'ok']);
  expect((await daemon.status()).state).toBe('degraded');
  await late.start();
  await daemon.waitForLog({ event: 'scanner_up' });
  await untilDenied(file);
});
