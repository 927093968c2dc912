// One clamd address: the scans that it has been sent, and how each gets there.
import { setTimeout as sleep } from 'node:timers/promises';
import {
  type AttemptResult,
  HARD_LIMIT_MS,
  type Scanner,
  type ScannerSettings,
} from '../backend.js';
import type { ScannerAddress } from '../../policy/policy.js';
import { messageOf } from '../../model/printable.js';
import type { BorrowedFile } from '../borrowed-file.js';
import { Cancellation, type Result } from './connection.js';
import { Availability, type Load } from './availability.js';
import type { ScannerStatus } from '../../model/results.js';
import { scanReadable } from './readable.js';
import { Sessions } from './sessions.js';
import { SignatureTracker, type Tracking } from './signatures/tracker.js';
import { streamScan } from './stream.js';

/** How long a scanner that is back gets to answer what it was sent before. */
const CATCH_UP_MS = 1000;
const BACKLOG_RETRY_MS = 50;

/** One scan on one scanner. clamd cannot cancel it, so it holds a worker until it ends. */
class Attempt extends Cancellation {
  readonly startedAt = performance.now();
  /** When its connection counts as lost. */
  lostAt = Infinity;

  constructor(readonly file: BorrowedFile) {
    super();
  }
}

function forThePool(result: Result): AttemptResult {
  if (result.kind === 'clean' || result.kind === 'infected') return result;
  const { kind, detail } = result;
  return { kind: kind === 'refused' || kind === 'backlog' ? 'error' : kind, detail };
}

export class ClamdScanner implements Scanner {
  readonly signatures: SignatureTracker | undefined;
  private readonly availability: Availability;
  /** Oldest first. */
  private readonly attempts = new Set<Attempt>();

  doubted = false;
  private readonly sessions: Sessions | undefined;

  constructor(
    readonly address: ScannerAddress,
    public settings: ScannerSettings,
    changed: () => void,
    tracking: Tracking | undefined,
  ) {
    this.signatures =
      tracking &&
      new SignatureTracker(tracking, address, {
        conf: () => this.settings.clamd,
        probeNow: () => this.availability.probeWithin(0),
      });
    this.availability = new Availability(address, {
      load: () => this.load(),
      answered: (pid, version) => this.signatures?.answered(pid, version),
      restarted: (why) => this.signatures?.restarted(why, this.availability.pid),
      changed: () => {
        this.signatures?.entered(this.state);
        changed();
      },
      backInTouch: () => {
        this.doubted = false;
        for (const attempt of this.attempts) attempt.lostAt = performance.now() + CATCH_UP_MS;
      },
    });
    if (address.kind === 'unix') this.sessions = new Sessions(address.path, this.availability);
  }

  get state(): ScannerStatus['state'] {
    return this.availability.state;
  }

  get busy(): number {
    return this.attempts.size + Number(this.availability.onTrial);
  }

  async start(): Promise<void> {
    await Promise.all([this.signatures?.start(), this.availability.start()]);
  }

  status(): ScannerStatus {
    const { state, problem, version, pid } = this.availability;
    return { address: this.address.text, state, problem, version, pid, busy: this.busy };
  }

  async scan(file: BorrowedFile, done: (result: AttemptResult) => void): Promise<void> {
    const attempt = new Attempt(file);
    this.attempts.add(attempt);
    const atStart = this.signatures?.atStart();
    let result: Result;
    try {
      result = await this.send(attempt);
    } catch (error) {
      result = { kind: 'error', detail: messageOf(error) };
    }
    if (this.signatures && (result.kind === 'clean' || result.kind === 'infected')) {
      const cleanAfterMs = result.kind === 'clean' ? performance.now() - attempt.startedAt : 0;
      const set = await this.signatures.setOf(atStart, cleanAfterMs);
      if (set) result = { ...result, set };
    }
    this.attempts.delete(attempt);
    if (result.kind === 'clean' || result.kind === 'infected') this.availability.gaveVerdict();
    else if (result.kind === 'unreachable') this.availability.failed(result.detail);
    else if (result.kind === 'closed') this.availability.probeWithin(0);
    done(forThePool(result));
  }

  review(now: number): void {
    const { timeoutMs } = this.settings;
    this.doubted = this.availability.silentFor(timeoutMs / 8, now);
    for (const attempt of this.attempts) {
      const ageMs = now - attempt.startedAt;
      if (ageMs >= timeoutMs / 4) this.availability.probeWithin(timeoutMs / 4);
      if (ageMs >= Math.max(HARD_LIMIT_MS, this.timeoutOf(attempt))) {
        attempt.cancel({ kind: 'timeout', detail: `no reply in ${Math.round(ageMs / 1000)} s` });
      } else if (now >= attempt.lostAt) {
        attempt.cancel({ kind: 'closed', detail: 'the connection to clamd was lost' });
      }
    }
  }

  stop(detail: string): void {
    this.availability.stop();
    this.signatures?.stop();
    this.sessions?.close();
    for (const attempt of this.attempts) attempt.cancel({ kind: 'closed', detail });
  }

  private load(): Load {
    const now = performance.now();
    const { timeoutMs, workers } = this.settings;
    return {
      timeoutMs,
      workers,
      // A scan whose watch waits longer is overdue that much later.
      agesMs: [...this.attempts].map(
        (attempt) => (now - attempt.startedAt) * (timeoutMs / this.timeoutOf(attempt)),
      ),
    };
  }

  private timeoutOf({ file }: Attempt): number {
    return Math.max(file.job.limits?.timeoutMs ?? 0, this.settings.timeoutMs);
  }

  private async send(attempt: Attempt): Promise<Result> {
    const { file } = attempt;
    // A descriptor on a dead file server would hold one of clamd's threads for good.
    let sessions = file.job.remote ? undefined : this.sessions;
    for (;;) {
      const { maxFileSizeBytes } = file.job.limits ?? this.settings;
      const limitBytes = Math.min(maxFileSizeBytes, this.settings.clamd.streamMaxLengthBytes);
      const result = await (sessions
        ? scanReadable(sessions, file, limitBytes, attempt)
        : streamScan(this.address, file, limitBytes, attempt));

      if (result.kind === 'backlog') await sleep(BACKLOG_RETRY_MS);
      // AppArmor has clamd refuse a descriptor from another mount namespace, and SELinux may
      // close the connection on one. The content still gets through. See also readable.ts.
      else if (sessions && (result.kind === 'refused' || result.kind === 'closed'))
        sessions = undefined;
      else return result;
      if (attempt.result || file.returned) return attempt.result ?? result;
    }
  }
}
