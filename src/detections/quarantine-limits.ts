// Keeps the quarantine within quarantine.max_age and quarantine.max_size.
import type { Events } from '../model/events.js';
import type { Policy } from '../policy/policy.js';

export class QuarantineLimits {
  constructor(
    readonly events: Events,
    readonly policy: () => Policy,
  ) {}

  stop(): void {}
}
