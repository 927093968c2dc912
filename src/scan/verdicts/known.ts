// The verdicts that are known by content, on this host and in the fleet, and which of them hold.
import type { Events } from '../../model/events.js';
import type { VerdictStatus } from '../../model/results.js';
import type { KnownVerdict, SignatureSet } from '../../model/signatures.js';
import type { Policy } from '../../policy/policy.js';
import { within } from '../../sys/within.js';
import type { ScanPool } from '../pool.js';
import { SharedCache } from './shared/cache.js';
import { VerdictStore } from './stored/store.js';

const MAX_WAIT_FOR_SIGNATURES_MS = 2000;
/** Between the clocks of two hosts. */
const SKEW_MS = 5000;

export interface Recalled {
  /** An `earlier` verdict is clean, and from signatures that have been replaced. */
  source: 'stored' | 'shared' | 'earlier';
  signature: string | null;
  set: string;
  /** How much of `cache.max_age` it has used up. */
  ageMs: number;
}

export class KnownVerdicts {
  private readonly store: VerdictStore;
  private readonly shared: SharedCache;
  /** One wait for each look at the signatures, however many files meet it. */
  private readonly waits = new WeakMap<Promise<void>, Promise<void>>();

  constructor(
    events: Events,
    private readonly pool: ScanPool,
    private readonly policy: () => Policy,
  ) {
    this.store = new VerdictStore(events, policy().state.directory);
    this.shared = new SharedCache(events);
  }

  get isOn(): boolean {
    const { stored, shared } = this.policy().cache;
    return stored > 0 || shared !== null;
  }

  /** Call at the start, and with each new policy. */
  async configure(): Promise<void> {
    const { stored, shared } = this.policy().cache;
    this.store.configure(stored);
    await this.shared.configure(shared);
  }

  /**
   * It leaves at least half of the opener's time for a scan. Given when the file last changed, it
   * may also find an earlier verdict.
   */
  async recall(
    sha256: string,
    timeoutMs: number,
    changedAt?: number,
  ): Promise<Recalled | undefined> {
    const patienceMs = timeoutMs / 4;
    const pending = this.pool.signaturesPending();
    if (pending) {
      const ms = Math.min(patienceMs, MAX_WAIT_FOR_SIGNATURES_MS);
      if (!this.waits.has(pending)) this.waits.set(pending, within(ms, pending));
      // Its watch may have less patience than that of the first to wait.
      await within(ms, this.waits.get(pending) ?? pending);
    }
    return within(patienceMs, this.lookUp(sha256, changedAt));
  }

  /** `set` must surely have given this verdict on these very bytes. */
  record(
    sha256: string,
    set: SignatureSet,
    found: Omit<KnownVerdict, 'set'>,
    share: boolean,
  ): void {
    const verdict = { ...found, set: set.id };
    this.store.put(sha256, verdict);
    if (share && set.shareable) this.shared.put(sha256, verdict);
  }

  /** So that nobody goes ahead on an earlier verdict. */
  forget(sha256: string): void {
    this.store.forget(sha256);
  }

  status(): Pick<VerdictStatus, 'stored' | 'shared'> {
    return { stored: this.store.status(), shared: this.shared.status() };
  }

  async stop(): Promise<void> {
    await Promise.all([this.store.stop(), this.shared.stop()]);
  }

  private async lookUp(sha256: string, changedAt?: number): Promise<Recalled | undefined> {
    const stored = await this.store.get(sha256);
    const own = stored && this.ifItHolds(stored, 'stored');
    if (own) return own;
    for (const { id, shareable } of this.policy().cache.shared ? this.pool.signatureSets() : []) {
      const shared = shareable ? await this.shared.get(sha256, id) : undefined;
      const found = shared && this.ifItHolds(shared, 'shared');
      if (!found) continue;
      this.store.put(sha256, shared);
      return found;
    }
    if (stored?.signature !== null || changedAt === undefined) return undefined;
    // A file that was put there after the update is no old acquaintance, whatever it holds.
    const made = this.pool.signatureStatus().map(({ timestamp }) => timestamp * 1000);
    if (changedAt > Math.max(stored.scannedAt, ...made)) return undefined;
    return { source: 'earlier', signature: null, set: stored.set, ageMs: 0 };
  }

  private ifItHolds(verdict: KnownVerdict, source: Recalled['source']): Recalled | undefined {
    const { signature, scannedAt } = verdict;
    const set = this.pool.signatureSets().find(({ id }) => id === verdict.set);
    if (!set || scannedAt < set.notBefore) return undefined;
    if (!set.bounded) return { source, signature, set: set.id, ageMs: 0 };
    const ageMs = Date.now() - scannedAt;
    if (ageMs < -SKEW_MS || ageMs >= this.policy().cache.maxAgeMs) return undefined;
    return { source, signature, set: set.id, ageMs: Math.max(ageMs, 0) };
  }
}
