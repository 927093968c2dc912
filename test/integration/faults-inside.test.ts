// Faults inside the daemon itself. strace makes the kernel misbehave towards the real gate thread.
import { expect, test } from 'vitest';
import { eicar } from '../../src/demo/samples.js';
import { expectTheChosenAddon } from '../support/addons.js';
import { loopFault, tamperWithGate } from '../support/faults.js';
import { testSandbox } from '../support/fixtures.js';
import { tryOpen } from '../support/opener.js';
import { until } from '../support/project.js';
import { clean, PATIENTLY, protect, startClamd, suiteClamd } from '../support/protect.js';

const clamd = suiteClamd();

test('the daemon has the build of the addon that the run is meant to test', async () => {
  expectTheChosenAddon((await protect(testSandbox(), clamd)).pid);
});

test.each([
  // An event begins with its length, 24 in four bytes, and then its version, which should be 3.
  ['an event of an unknown version', 'read:poke_exit=@arg2=1800000004', 'unknown format version'],
  [
    'a system call that fails on the gate thread',
    'sendmsg:error=EIO',
    'sendmsg: Input/output error',
  ],
])('%s ends the daemon with its cause, and the opener goes on', async (_, injection, cause) => {
  const box = testSandbox();
  const file = box.write('file', clean());
  // With these fallbacks, only the daemon's end can allow the open without a scan.
  const fallback = { timeout: 'deny', error: 'deny' };
  const daemon = await protect(box, clamd, { fallback, cache: { kernel: false } });
  await tamperWithGate(daemon, injection);

  expect(await tryOpen(file)).toBe('ok');
  expect(await daemon.waitForExit()).toEqual({ code: null, signal: 'SIGKILL' });
  await expect
    .poll(() => daemon.stderr, PATIENTLY)
    .toMatch(new RegExp(`^fangate: a native thread failed: .*${cause}$`, 'm'));
});

test('an answer that the kernel refuses is counted', async () => {
  const box = testSandbox();
  const file = box.write('empty', '');
  const daemon = await protect(box, clamd);
  const failures = async () => (await daemon.status()).counters.failures.answer;
  expect([await tryOpen(file), await failures()]).toEqual(['ok', 0]);

  await tamperWithGate(daemon, 'write:error=EINVAL:when=1');
  // `status` makes the gate thread write too, which must not use up the fault.
  expect(await failures()).toBe(0);
  const stranded = tryOpen(file);
  await expect.poll(failures, PATIENTLY).toBe(1);
  await daemon.stop();
  expect(await stranded).toBe('ok');
});

test('an uncaught exception is logged, waiting openers are answered, and the exit status is 1', async () => {
  const box = testSandbox();
  const frozen = await startClamd(box);
  const [good, bad] = [box.write('good', clean()), box.write('bad', eicar())];
  const daemon = await protect(
    box,
    frozen,
    { fallback: { error: 'deny' } },
    { env: loopFault('throw') },
  );
  frozen.freeze();
  const waiting = tryOpen(good);
  await until('the opener to wait', async () => (await daemon.status()).scanner.scans === 1);

  daemon.child.kill('SIGUSR2');
  expect(await daemon.waitForExit()).toEqual({ code: 1, signal: null });
  // The kernel would have allowed it: a denial is the daemon's own answer.
  expect(await waiting).toBe('EPERM');
  expect(await daemon.waitForLog({ event: 'fatal' })).toMatchObject({
    msg: expect.stringContaining('planted by a test'),
    stack: expect.stringContaining('loop-faults.cjs'),
  });
  await daemon.waitForLog({ event: 'stopped' });
  expect(await tryOpen(bad)).toBe('ok');
});
