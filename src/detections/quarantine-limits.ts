// Keeps the quarantine within quarantine.max_age and quarantine.max_size: says when to look.
import type { Events } from '../model/events.js';
import { messageOf } from '../model/printable.js';
import type { Policy } from '../policy/policy.js';
import { UNREADABLE_MS } from '../quarantine/inventory.js';
import { quarantineOf } from './current-quarantine.js';

/** Between two looks, so that a burst of detections shares them. */
const REST_MS = 1000;
/** A timer stops in a suspend, and knows nothing of the clock being set. */
const LONGEST_WAIT_MS = 3_600_000;
const MAX_IDS_SHOWN = 3;

export class QuarantineLimits {
  private timer: NodeJS.Timeout | undefined;
  /** These two are by `performance.now()`. */
  private dueAt = Infinity;
  private restedAt = 0;
  /** Of the look that is under way. */
  private looking: AbortController | undefined;
  private troubled = false;
  private stopped = false;

  constructor(
    private readonly events: Events,
    private readonly policy: () => Policy,
  ) {
    events.on('started', () => this.lookIn(0));
    events.on('quarantined', () => this.lookIn(0));
    events.on('quarantine_changed', () => this.troubled && !this.looking && this.lookIn(0));
    events.on('reloaded', () => {
      // What was chosen under the old limits may have a place under the new.
      this.looking?.abort();
      if (!this.hasLimits()) this.report(null);
      this.lookIn(0);
    });
  }

  stop(): void {
    this.stopped = true;
    this.looking?.abort();
    clearTimeout(this.timer);
  }

  private hasLimits(): boolean {
    const { maxAgeMs, maxSizeBytes } = this.policy().quarantine;
    return maxAgeMs !== null || maxSizeBytes !== null;
  }

  /** Or sooner, if a look is due by then. */
  private lookIn(ms: number): void {
    if (this.stopped || !this.hasLimits()) return;
    const now = performance.now();
    this.dueAt = Math.min(this.dueAt, now + ms);
    if (this.looking || this.dueAt === Infinity) return;
    clearTimeout(this.timer);
    const waitMs = Math.max(this.dueAt, this.restedAt, now) - now;
    this.timer = setTimeout(() => void this.look(), waitMs).unref();
  }

  private async look(): Promise<void> {
    this.dueAt = Infinity;
    if (!this.hasLimits()) return;
    const { signal } = (this.looking = new AbortController());
    const { problem, againInMs } = await this.trim(signal).catch((error: unknown) => ({
      problem: `The quarantine's limits cannot be kept: ${messageOf(error)}.`,
      againInMs: Infinity,
    }));
    if (!signal.aborted) this.report(problem);
    this.looking = undefined;
    this.restedAt = performance.now() + REST_MS;
    this.lookIn(Math.min(againInMs, problem ? UNREADABLE_MS : Infinity));
  }

  private async trim(signal: AbortSignal): Promise<{ problem: string | null; againInMs: number }> {
    const policy = this.policy();
    const { maxAgeMs } = policy.quarantine;
    const { unreadable, faults, putOff, oldestAt } = await quarantineOf(policy).trim(
      policy.quarantine,
      (change) => void this.events.emit('quarantine_changed', change, null),
      signal,
    );
    const agesInMs =
      maxAgeMs === null ? Infinity : Math.min(oldestAt + maxAgeMs - Date.now(), LONGEST_WAIT_MS);
    const problems = [
      ...faults.slice(0, 1).map((fault) => `The quarantine's limits cannot be kept: ${fault}.`),
      ...(unreadable.length > 0 ? [aboutUnreadable(unreadable)] : []),
    ];
    return { problem: problems.join(' ') || null, againInMs: putOff ? 0 : agesInMs };
  }

  private report(problem: string | null): void {
    if (problem || this.troubled) this.events.emit('trouble', 'quarantine_limits', problem);
    this.troubled = problem !== null;
  }
}

function aboutUnreadable(ids: string[]): string {
  const more = ids.length > MAX_IDS_SHOWN ? ` and ${ids.length - MAX_IDS_SHOWN} more` : '';
  const shown = ids.sort().slice(0, MAX_IDS_SHOWN).join(', ');
  return `The quarantine's limits neither count nor delete what cannot be read: ${shown}${more}. "fangate quarantine list" says why, and "fangate quarantine delete" removes an entry.`;
}
