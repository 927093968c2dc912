// A watch with `fallback.stopped: deny`, beside a watch without it and a directory that none covers.
import { readFileSync } from 'node:fs';
import type { PrivateClamd } from '../../src/demo/private-clamd.js';
import { eicar } from '../../src/demo/samples.js';
import { Daemon, type TestPolicy } from './daemon.js';
import type { Opener } from './opener.js';
import { until } from './project.js';
import { clean, policyFor } from './protect.js';
import type { Sandbox } from './sandbox.js';

export const FAIL_CLOSED = { timeout: 'deny', error: 'deny', overload: 'deny', stopped: 'deny' };

/** Nothing runs yet: `host.guard()` and `host.again()` start the two processes. */
export function guardedHost(box: Sandbox, clamd: PrivateClamd, policy: Partial<TestPolicy> = {}) {
  const watch = [{ path: box.mkdir('shut'), fallback: FAIL_CLOSED }, { path: box.mkdir('lax') }];
  const user = { uid: 61001 };
  return {
    host: Daemon.prepare(box, policyFor(box, clamd, { watch, ...policy })),
    good: box.write('shut/good', clean(), user),
    bad: box.write('shut/bad', eicar(), user),
    lax: box.write('lax/file', clean(), user),
    outside: box.write('outside/file', clean(), user),
  };
}

/** Waits until the kernel holds the opener for a fanotify answer. */
export async function untilHeld({ pid }: Opener): Promise<void> {
  await until('the opener to wait', () =>
    /fanotify/.test(readFileSync(`/proc/${pid}/wchan`, 'utf8')),
  );
}

/** Waits until the guard's last word on its state is this one. */
export async function untilGuard(guard: Daemon, state: 'standing_in' | 'standing_by') {
  await until(
    `the guard to be ${state}`,
    () => guard.lines({ event: 'guard' }).at(-1)?.['state'] === state,
  );
}
