// Knows the signature set of the clamd at one address, across its restarts, in the best way that
// each process allows. It also says which set gave a verdict, where that is sure.
import type { Events } from '../../../model/events.js';
import type { SignatureStatus } from '../../../model/results.js';
import type { SignatureSet } from '../../../model/signatures.js';
import type { ClamdConf, ScannerAddress } from '../../../policy/policy.js';
import type { AcceptedSets } from './accepted.js';
import { type Known, nameOf, parseVersion, type Version, type Watch } from './known.js';
import type { ProcessFacts, RememberedSets } from './remembered.js';
import { VersionWatch } from './version-watch.js';

export interface Tracking {
  events: Events;
  accepted: AcceptedSets;
  remembered: RememberedSets;
}

export class SignatureTracker {
  known: Known | undefined;
  facts: ProcessFacts | null = null;
  isUp = true;
  recalled = false;
  pending: Promise<void> | undefined;
  private watch: Watch | undefined;

  constructor(
    private readonly tracking: Tracking,
    readonly address: ScannerAddress,
    private readonly conf: () => ClamdConf,
  ) {}

  async start(probed: Promise<void>): Promise<void> {
    await probed;
    this.recalled = true;
  }

  stop(): void {
    this.watch?.stop();
  }

  answered(_pid: number | null, text: string | null): void {
    const version: Version = parseVersion(text);
    if (this.watch) return this.watch.answered(version);
    const watch = new VersionWatch(
      {
        conf: this.conf,
        publish: (known, why) => {
          const before = this.status();
          this.known = known;
          this.tracking.accepted.review('signatures', `clamd at ${this.address.text} ${why}`);
          const now = this.status();
          if (before && now && before.id !== now.id)
            this.tracking.events.emit('signatures_changed', now, before);
        },
        doubt: () => undefined,
        identifying: () => undefined,
        settled: () => undefined,
      },
      this.address.text,
      "clamd's process cannot be seen",
      version,
    );
    this.watch = watch;
    watch.start(this.known, false);
  }

  restarted(why: string): void {
    if (this.watch instanceof VersionWatch) this.watch.dropVerdicts(why);
  }

  entered(state: string): void {
    this.isUp = state === 'up';
    this.tracking.accepted.review('scanner', `clamd at ${this.address.text} is ${state}`);
  }

  /** For `setOf`, when the scan has ended. */
  atStart(): Known | undefined {
    return this.watch && this.known;
  }

  async setOf(atStart: Known | undefined, cleanAfterMs: number): Promise<SignatureSet | undefined> {
    const { watch } = this;
    const sure = watch && cleanAfterMs < watch.scanLimitMs && (await watch.isSteady());
    return sure && atStart === this.known ? atStart?.set : undefined;
  }

  status(): SignatureStatus | undefined {
    if (!this.known) return undefined;
    const { set, timestamp, knownBy } = this.known;
    return {
      address: this.address.text,
      id: set.id,
      version: `${nameOf(this.known)} (${set.id.slice(0, 8)})`,
      timestamp,
      age_seconds: timestamp ? Math.max(0, Math.floor(Date.now() / 1000) - timestamp) : null,
      known_by: knownBy,
      loading: this.watch?.loading ?? false,
      note: this.watch?.note ?? null,
    };
  }
}
