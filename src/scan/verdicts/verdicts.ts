// The verdict on a file's content: from the block list, from what is known, or else from a scan.
// Every file gets its verdict here, the gate's or a command's, and the allow lists apply last.
import type { Outcome } from '../../gate/protocol.js';
import type { Events } from '../../model/events.js';
import type { Raw } from '../../model/raw.js';
import { VERDICT_SOURCES, type VerdictSource, type VerdictStatus } from '../../model/results.js';
import { BLOCKLISTED } from '../../model/signatures.js';
import { BlockList } from '../../policy/block-list.js';
import type { Policy } from '../../policy/policy.js';
import { within } from '../../sys/within.js';
import { HARD_LIMIT_MS } from '../backend.js';
import type { ScanJob, ScanOutcome } from '../job.js';
import type { ScanPool } from '../pool.js';
import { Copy } from './copy.js';
import { type Hashed, hashFile } from './hashing.js';
import type { KnownVerdicts } from './known.js';
import { RunningScans } from './running.js';

const MAX_TEXT = 1000;
/** Anyone can make a sparse file that would take years. */
const OVERSIZE_LIMIT_MS = 600_000;
const AFTERWARDS_MS = 2000;
const BLOCKED: Outcome = { reason: 'blocklisted', text: BLOCKLISTED };

export interface Subject {
  job: ScanJob;
  /** Stands for its filesystem. */
  device: string;
  name: Raw;
}

/** A file that a lane asks about. */
export interface GatedSubject extends Subject {
  /** Only the scanner's own word will do. */
  afresh: boolean;
  /** Its ctime, if its openers may go ahead on an earlier verdict. */
  lenientSince: number | undefined;
  /** It had better be copied even if nothing is remembered. */
  copy: boolean;
  /** A copy has taken its place, and its descriptor is not needed any more. */
  copied(): void;
  /** Its descriptor may still be read after the verdict has been given. */
  keepUntil(done: Promise<unknown>): void;
  /** For a file that was scanned in place: who may rely on its not having changed meanwhile. */
  confirm(): Promise<'nobody' | 'host' | 'fleet'>;
}

export interface Found {
  outcome: Outcome;
  /** Not set if there is no verdict. */
  source?: VerdictSource;
  /** Of what was judged, where that is known. Every detection has it, unless reading took too long. */
  sha256?: string;
  /** The id of the signatures that gave the verdict, where that is sure. */
  set?: string;
  /** See Recalled. */
  ageMs?: number;
}

export class Verdicts {
  blocked = BlockList.EMPTY;
  private readonly running: RunningScans;
  private readonly sources = Object.fromEntries(VERDICT_SOURCES.map((name) => [name, 0])) as Record<
    VerdictSource,
    number
  >;

  constructor(
    events: Events,
    private readonly pool: ScanPool,
    private readonly policy: () => Policy,
    private readonly known?: KnownVerdicts,
  ) {
    this.running = new RunningScans(events, pool);
  }

  async on(file: GatedSubject): Promise<Found> {
    const oversize = this.isOversize(file);
    const copy =
      !oversize && (file.copy || file.afresh || this.known?.isOn) && new Copy(file.job, file.name);
    try {
      const started = performance.now();
      const found = await this.find(file, copy || undefined, oversize);
      if (found.source) this.sources[found.source]++;
      if (found.sha256 || !['infected', 'allowlisted'].includes(found.outcome.reason)) return found;
      // Only finds are hashed here, and a denial must not turn into a timeout for it.
      const leftMs = this.limitsOf(file).timeoutMs - (performance.now() - started);
      const limitMs = leftMs > 0 ? Math.min(leftMs / 4, AFTERWARDS_MS) : AFTERWARDS_MS;
      return { ...found, sha256: await this.sha256Of(file, limitMs) };
    } finally {
      if (copy) copy.drop();
    }
  }

  /** For `fangate scan`, which asks the scanner whatever is known, and releases nothing unread. */
  async afresh(file: Subject): Promise<Outcome> {
    const matters = this.isOversize(file) ? this.blocked.size > 0 : this.hasHashLists();
    const hashed = matters ? await this.hash(file) : undefined;
    const sha256 = hashed?.kind === 'hashed' ? hashed.sha256 : undefined;
    if (sha256 && this.blocked.has(sha256)) return BLOCKED;
    if (hashed && hashed.kind !== 'hashed') return this.judge(hashed, undefined).outcome;
    const scanned = await this.pool.scan(file.job);
    return this.judge(scanned, scanned.kind === 'oversize' ? undefined : sha256).outcome;
  }

  /** With no `set`, of the signatures that are in use now. Empty if no scanner has ever said. */
  signaturesVersion(set: string | undefined): string {
    const all = this.pool.signatureStatus();
    const known = all.find(({ id }) => id === set) ?? all[0];
    return (
      known?.version ?? this.pool.status().scanners.find(({ version }) => version)?.version ?? ''
    );
  }

  status(known: Pick<VerdictStatus, 'stored' | 'shared'>): VerdictStatus {
    return { sources: { ...this.sources }, ...known, blocked_hashes: this.blocked.size };
  }

  private async find(
    file: GatedSubject,
    copy: Copy | undefined,
    oversize: boolean,
  ): Promise<Found> {
    if (!copy && !this.hasHashLists()) return this.judge(await this.pool.scan(file.job), undefined);
    const hashed = await this.hash(file, copy);
    if (hashed.kind !== 'hashed') {
      // The gate answers this as oversize too, but neither caches it nor has the file quarantined.
      const unknown = { kind: 'error', detail: 'its hash could not be taken' } as const;
      return this.judge(oversize ? unknown : hashed, undefined);
    }
    const { sha256 } = hashed;
    if (copy?.job) file.copied();
    if (this.blocked.has(sha256)) return { outcome: BLOCKED, source: 'block_list', sha256 };
    if (oversize || file.afresh || !this.known?.isOn)
      return this.judge(await this.pool.scan(copy?.job ?? file.job), sha256);

    const recalled = await this.known.recall(
      sha256,
      this.limitsOf(file).timeoutMs,
      file.lenientSince,
    );
    if (recalled) {
      const { source, signature, ageMs, set } = recalled;
      const said: ScanOutcome =
        signature === null ? { kind: 'clean' } : { kind: 'infected', signature };
      return { ...this.judge(said, sha256, source), ageMs, set };
    }
    const joined = this.running.join(sha256, file.job);
    if (!joined) return this.judge(await this.scan(file, copy?.job, sha256, this.known), sha256);
    copy?.drop();
    return this.judge(await joined, sha256, 'joined');
  }

  /** Records the verdict only if the bytes that were hashed are the bytes that were scanned. */
  private async scan(
    file: GatedSubject,
    copy: ScanJob | undefined,
    sha256: string,
    known: KnownVerdicts,
  ): Promise<ScanOutcome> {
    const scannedAt = Date.now();
    const outcome = await (copy ? this.running.scan(sha256, copy) : this.pool.scan(file.job));
    const set = 'set' in outcome ? outcome.set : undefined;
    const signature = outcome.kind === 'infected' ? outcome.signature : null;
    const reach = set && (copy ? 'fleet' : await file.confirm());
    if (set && reach !== 'nobody')
      known.record(sha256, set, { signature, scannedAt }, reach === 'fleet');
    else if (outcome.kind === 'infected' || outcome.kind === 'oversize') known.forget(sha256);
    return outcome;
  }

  private limitsOf({ job }: Subject): NonNullable<ScanJob['limits']> {
    return job.limits ?? this.policy().scanner;
  }

  private isOversize(file: Subject): boolean {
    return file.job.sizeBytes > this.limitsOf(file).maxFileSizeBytes;
  }

  private hasHashLists(): boolean {
    return this.blocked.size > 0 || this.policy().allow.sha256.length > 0;
  }

  private async sha256Of(file: GatedSubject, limitMs: number): Promise<string | undefined> {
    const hashing = this.hash(file, undefined, limitMs);
    file.keepUntil(hashing);
    const hashed = await within(limitMs, hashing);
    return hashed?.kind === 'hashed' ? hashed.sha256 : undefined;
  }

  private hash(file: Subject, copy?: Copy, limitMs = HARD_LIMIT_MS): Promise<Hashed> {
    const { job, device } = file;
    const { maxFileSizeBytes } = this.limitsOf(file);
    const oversize = this.isOversize(file);
    return hashFile({
      job,
      line: `${device} ${oversize} ${job.priority === 'background'}`,
      maxBytes: Math.max(job.sizeBytes, maxFileSizeBytes),
      limitMs: oversize ? OVERSIZE_LIMIT_MS : limitMs,
      each: (chunk) => copy?.append(chunk),
    });
  }

  /** By the lists as they are now: a reload may have come meanwhile. */
  private judge(
    said: ScanOutcome,
    sha256: string | undefined,
    source: VerdictSource = 'scanner',
  ): Found {
    if (sha256 && this.blocked.has(sha256))
      return { outcome: BLOCKED, source: 'block_list', sha256 };
    const { allow } = this.policy();
    const listed = (): boolean => sha256 !== undefined && allow.sha256.includes(sha256);
    if (said.kind === 'clean')
      return {
        outcome: { reason: source === 'earlier' ? 'rechecking' : 'clean', text: '' },
        source,
      };
    if (said.kind === 'infected') {
      const reason =
        allow.signatures.includes(said.signature) || listed() ? 'allowlisted' : 'infected';
      return {
        outcome: { reason, text: said.signature.slice(0, MAX_TEXT) },
        source,
        sha256,
        set: said.set?.id,
      };
    }
    if (said.kind === 'oversize' && listed())
      return { outcome: { reason: 'allowlisted', text: '' }, sha256 };
    return { outcome: { reason: said.kind, text: said.detail.slice(0, MAX_TEXT) }, sha256 };
  }
}
