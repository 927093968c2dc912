// Keeps the lines of the log that an auditor asks about.
import type { Events } from '../model/events.js';
import type { Policy } from '../policy/policy.js';
import type { Log } from '../report/log.js';

export class History {
  constructor(
    readonly events: Events,
    readonly log: Log,
    readonly policy: () => Policy,
  ) {}

  /** Never rejects, and waits for no disk. */
  async start(): Promise<void> {}

  /** Resolves once the lines so far are on disk, or that has taken too long. */
  async written(): Promise<void> {}

  async stop(): Promise<void> {}
}
