// Monitor mode for a while. A pause outlasts a reload, but not its time and not the daemon.
import type { Asker } from '../model/audit.js';
import type { EventMap, Events } from '../model/events.js';
import type { PauseResult } from '../model/results.js';
import type { Policy } from '../policy/policy.js';
import type { Serial } from '../sys/serial.js';

const MAX_PAUSE_MS = 24 * 3_600_000;
const LOOK_MS = 1000;

export class Pause {
  until: Date | null = null;
  private stopped = false;
  private timer: NodeJS.Timeout | undefined;

  /** `changes` is the line that reloads stand in, and `apply` puts `amend`'s policy in force. */
  constructor(
    private readonly events: Events,
    private readonly changes: Serial,
    private readonly apply: () => Promise<void>,
  ) {}

  amend(policy: Policy): Policy {
    if (!this.until) return policy;
    return { ...policy, watch: policy.watch.map((watch) => ({ ...watch, mode: 'monitor' })) };
  }

  /** It replaces a pause that is running. */
  begin(ms: number, by: Asker): Promise<PauseResult> {
    if (!(ms > 0 && ms <= MAX_PAUSE_MS)) throw new Error('A pause lasts 24 hours at most.');
    return this.changes.run(async () => {
      if (this.stopped) throw new Error('The daemon is stopping.');
      const was_paused = this.until !== null;
      const until = (this.until = new Date(Date.now() + ms));
      const paused_until = until.toISOString();
      this.endAt(until, performance.now() + ms);
      this.events.emit('paused', until, by);
      const problem = `Paused until ${paused_until}: nothing is denied or quarantined. "fangate resume" ends the pause.`;
      this.events.emit('trouble', 'pause', problem);
      await this.apply();
      return { was_paused, paused_until };
    });
  }

  end(by: Asker): Promise<PauseResult> {
    return this.changes.run(async () => {
      const was_paused = this.until !== null;
      if (was_paused) await this.resume('asked', by);
      return { was_paused, paused_until: null };
    });
  }

  stop(): void {
    this.stopped = true;
    clearTimeout(this.timer);
    if (this.until) this.events.emit('resumed', 'stopping', null);
    this.until = null;
  }

  /** By whichever clock gets there first: one can be set back, and the other stops in a suspend. */
  private endAt(until: Date, monotonic: number): void {
    clearTimeout(this.timer);
    const leftMs = Math.min(until.getTime() - Date.now(), monotonic - performance.now());
    if (leftMs > 0) {
      this.timer = setTimeout(() => this.endAt(until, monotonic), Math.min(leftMs, LOOK_MS));
      return;
    }
    void this.changes.run(async () => {
      if (this.until === until) await this.resume('expired', null);
    });
  }

  private async resume(...why: EventMap['resumed']): Promise<void> {
    clearTimeout(this.timer);
    this.until = null;
    try {
      await this.apply();
    } finally {
      this.events.emit('trouble', 'pause', null);
      this.events.emit('resumed', ...why);
    }
  }
}
