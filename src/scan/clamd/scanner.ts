// One clamd address: the scans that it has been sent, and how each gets there.
import { setTimeout as sleep } from 'node:timers/promises';
import type { Policy, ScannerAddress } from '../../policy/policy.js';
import { messageOf } from '../../model/printable.js';
import type { BorrowedFile } from '../borrowed-file.js';
import { Cancellation, type Result } from './connection.js';
import { Availability, type Load } from './availability.js';
import type { ScannerStatus } from '../../model/results.js';
import { Sessions } from './sessions.js';
import { streamScan } from './stream.js';

/** Above clamd's default MaxScanTime, after which it would have answered. */
export const HARD_LIMIT_MS = 150_000;
/** How long a scanner that is back gets to answer what it was sent before. */
const CATCH_UP_MS = 1000;
const BACKLOG_RETRY_MS = 50;

export interface ScannerListener {
  changed(scanner: Scanner): void;
  verdictsStale(why: string): void;
}

/** One scan on one scanner. clamd cannot cancel it, so it holds a worker until it ends. */
class Attempt<File> extends Cancellation {
  readonly startedAt = performance.now();
  /** When its connection counts as lost. */
  lostAt = Infinity;

  constructor(readonly file: File) {
    super();
  }
}

export class Scanner<File extends BorrowedFile = BorrowedFile> {
  readonly availability: Availability;
  /** Oldest first. */
  readonly attempts = new Set<Attempt<File>>();
  /** Silent for so long that its scans had better go elsewhere, though it is not set aside yet. */
  doubted = false;
  private readonly sessions: Sessions | undefined;

  constructor(
    readonly address: ScannerAddress,
    public settings: Policy['scanner'],
    listener: ScannerListener,
  ) {
    this.availability = new Availability(address, () => this.load(), {
      changed: () => listener.changed(this),
      verdictsStale: (why) => listener.verdictsStale(why),
      backInTouch: () => {
        this.doubted = false;
        for (const attempt of this.attempts) attempt.lostAt = performance.now() + CATCH_UP_MS;
      },
    });
    if (address.kind !== 'unix') return;
    this.sessions = new Sessions(address.path, {
      answeredBy: (pid) => this.availability.answeredBy(pid),
      hungUp: () => this.availability.probeWithin(0),
    });
  }

  get busy(): number {
    return this.attempts.size + Number(this.availability.onTrial);
  }

  status(): ScannerStatus {
    const { state, problem, version, pid } = this.availability;
    return { address: this.address.text, state, problem, version, pid, busy: this.busy };
  }

  /** Never rejects. `done` is called later, just as the worker becomes free. */
  async scan(file: File, done: (result: Result) => void): Promise<void> {
    const attempt = new Attempt(file);
    this.attempts.add(attempt);
    let result: Result;
    try {
      result = await this.send(attempt);
    } catch (error) {
      result = { kind: 'error', detail: messageOf(error) };
    }
    this.attempts.delete(attempt);
    if (result.kind === 'clean' || result.kind === 'infected') this.availability.gaveVerdict();
    else if (result.kind === 'unreachable') this.availability.failed(result.detail);
    else if (result.kind === 'closed') this.availability.probeWithin(0);
    done(result);
  }

  /** Called several times in each timeout while the pool has work. */
  review(now: number): void {
    const { timeoutMs } = this.settings;
    this.doubted = this.availability.silentFor(timeoutMs / 8, now);
    for (const attempt of this.attempts) {
      const ageMs = now - attempt.startedAt;
      if (ageMs >= timeoutMs / 4) this.availability.probeWithin(timeoutMs / 4);
      if (ageMs >= Math.max(HARD_LIMIT_MS, timeoutMs)) {
        attempt.cancel({ kind: 'timeout', detail: `no reply in ${Math.round(ageMs / 1000)} s` });
      } else if (now >= attempt.lostAt) {
        attempt.cancel({ kind: 'closed', detail: 'the connection to clamd was lost' });
      }
    }
  }

  stop(detail: string): void {
    this.availability.stop();
    this.sessions?.close();
    for (const attempt of this.attempts) attempt.cancel({ kind: 'closed', detail });
  }

  private load(): Load {
    const now = performance.now();
    const { timeoutMs, workers } = this.settings;
    return {
      timeoutMs,
      workers,
      agesMs: [...this.attempts].map(({ startedAt }) => now - startedAt),
    };
  }

  private async send(attempt: Attempt<File>): Promise<Result> {
    const { file } = attempt;
    // A descriptor on a dead file server would hold one of clamd's threads for good.
    let sessions = file.job.remote ? undefined : this.sessions;
    for (;;) {
      const { maxFileSizeBytes, clamd } = this.settings;
      const limitBytes = Math.min(maxFileSizeBytes, clamd.streamMaxLengthBytes);
      const result = await (sessions?.scan(file, attempt) ??
        streamScan(this.address, file, limitBytes, attempt));

      if (result.kind === 'backlog') await sleep(BACKLOG_RETRY_MS);
      // AppArmor has clamd refuse a descriptor from another mount namespace, and SELinux may
      // close the connection on one. The content still gets through.
      else if (sessions && (result.kind === 'refused' || result.kind === 'closed'))
        sessions = undefined;
      else return result;
      if (attempt.result || file.returned) return attempt.result ?? result;
    }
  }
}
