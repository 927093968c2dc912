// Decides whose verdicts hold, from what is known of each scanner, and tells when that changes.
import type { FlushCause } from '../../../model/decision.js';
import type { Events } from '../../../model/events.js';
import type { SignatureSet } from '../../../model/signatures.js';
import type { Known } from './known.js';
import type { Entry, RememberedSets } from './remembered.js';

interface Tracker {
  readonly address: { text: string };
  readonly isUp: boolean;
  /** What the last run knew has been read. */
  readonly recalled: boolean;
  readonly known: Known | undefined;
  readonly facts: Entry['facts'];
}

function keyOf({ id, notBefore }: SignatureSet): string {
  return `${id} ${notBefore}`;
}

export class AcceptedSets {
  sets: SignatureSet[] = [];
  trackers: Tracker[] = [];
  /** Sets that lag behind another scanner's. Their verdicts are the gate's all the same. */
  private lagging: string[] = [];

  constructor(
    private readonly events: Events,
    private readonly remembered: RememberedSets,
  ) {}

  /** Call when a scanner's set or state is new. `doubted` drops the verdicts in any case. */
  review(cause: FlushCause, why: string, doubted = false): void {
    const recalled = this.trackers.every((tracker) => tracker.recalled);
    const all = this.trackers.flatMap(({ known }) => known ?? []);
    const up = this.trackers.flatMap(({ isUp, known }) => (isUp && known) || []);
    const source = up.length === 0 && this.sets.length === 0 && recalled ? all : up;
    const stale = source.length > 0 && this.accept(source);
    if (stale || doubted) this.events.emit('verdicts_stale', cause, why);
    if (recalled) this.remember();
  }

  /** Whether verdicts that were given so far may no longer hold. */
  private accept(up: Known[]): boolean {
    const daily = Math.max(...up.map((known) => known.daily));
    const newest = new Map<string, SignatureSet>();
    for (const { set } of up.filter((known) => known.daily === daily)) newest.set(keyOf(set), set);
    const inUse = up.map(({ set }) => keyOf(set));
    const before = this.sets.map(keyOf);
    const same = before.length === newest.size && before.every((key) => newest.has(key));
    const caughtUp = this.lagging.some((key) => !inUse.includes(key));
    this.lagging = inUse.filter((key) => !newest.has(key));
    if (!same) this.sets = [...newest.values()];
    return caughtUp || (!same && before.length > 0);
  }

  private remember(): void {
    const entries = this.trackers.flatMap(({ address, known, facts }): [string, Entry][] =>
      known ? [[address.text, { known, facts }]] : [],
    );
    if (entries.length > 0) this.remembered.keep(entries);
  }
}
