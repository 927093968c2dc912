// The keys that a running daemon cannot change.
import { isDeepStrictEqual } from 'node:util';
import type { Policy } from './policy.js';

/** `next` with the old value of each key that needs a restart, and those of them that differed. */
export function keepRestartKeys(
  old: Policy,
  next: Policy,
): { policy: Policy; needsRestart: string[] } {
  const needsRestart: string[] = [];
  if (old.control.socket !== next.control.socket) needsRestart.push('control.socket');
  if (!isDeepStrictEqual(old.metrics.listen, next.metrics.listen))
    needsRestart.push('metrics.listen');
  return { policy: { ...next, control: old.control, metrics: old.metrics }, needsRestart };
}
