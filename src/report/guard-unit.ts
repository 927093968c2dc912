// Under systemd, starts the guard for a reloaded policy that needs it. At a start, the units do.
import type { Events } from '../model/events.js';
import { isGuarded } from '../model/watch.js';
import type { Policy } from '../policy/policy.js';
import { runProgram } from '../sys/program.js';

const LIMIT_MS = 60_000;

/** A failure shows as a guard that stays absent. */
export function startGuardOnReload(events: Events, policy: () => Policy): void {
  const unit = process.env['FANGATE_GUARD_UNIT'];
  if (!unit) return;
  events.on('reloaded', () => {
    if (!policy().watch.some(isGuarded)) return;
    const command = ['systemctl', 'start', '--no-block', '--', unit];
    void runProgram(command, { limitMs: LIMIT_MS, keep: 'stderr' });
  });
}
