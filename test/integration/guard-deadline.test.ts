// The guard never hangs the machine either.
import { expect, test } from 'vitest';
import { loopFault } from '../support/faults.js';
import { testSandbox } from '../support/fixtures.js';
import { guardedHost, untilGuard } from '../support/guarded.js';
import { attempt, crowd, tally } from '../support/opener.js';
import { numbered, suiteClamd } from '../support/protect.js';
import { untilStopped } from '../support/project.js';

const clamd = suiteClamd();
const scanner = { timeout: '500ms' };

test('each of 300 openers is denied at its own deadline', async () => {
  const box = testSandbox();
  const { host, good } = guardedHost(box, clamd, { scanner });
  await host.guard();
  const attempts = await crowd(
    'open',
    numbered(300, () => good),
  );
  expect(tally(attempts)).toEqual({ EPERM: 300 });
  expect(Math.min(...attempts.map(({ ms }) => ms))).toBeGreaterThan(490);
  expect(Math.max(...attempts.map(({ ms }) => ms))).toBeLessThan(1500);
});

test("a killed daemon's watch stays shut, and on time, while the guard's event loop is blocked", async () => {
  const box = testSandbox();
  const { host, bad, outside } = guardedHost(box, clamd, { scanner });
  const guard = await host.guard({ env: loopFault('block') });
  const daemon = await host.again();
  await untilGuard(guard, 'standing_by');
  guard.child.kill('SIGUSR2');
  await daemon.stop('SIGKILL');
  const [shut, other] = [await attempt('open', bad), await attempt('open', outside)];
  expect([shut.result, other.result]).toEqual(['EPERM', 'ok']);
  expect(shut.ms).toBeLessThan(1500);
  expect(other.ms).toBeLessThan(200);
  expect(guard.lines({ event: 'guard' }).at(-1)).toMatchObject({ state: 'standing_by' });
  await untilGuard(guard, 'standing_in');
});

test("a frozen guard that holds a dead daemon's gate is killed, with no service manager", async () => {
  const box = testSandbox();
  const { host, outside } = guardedHost(box, clamd, { scanner });
  const guard = await host.guard();
  const daemon = await host.again();
  await untilGuard(guard, 'standing_by');
  guard.child.kill('SIGSTOP');
  await untilStopped(guard.pid);
  await daemon.stop('SIGKILL');
  const { result, ms } = await attempt('open', outside);
  expect(result).toBe('ok');
  expect(ms).toBeLessThan(11_000);
  expect((await guard.waitForExit()).signal).toBe('SIGKILL');
});
