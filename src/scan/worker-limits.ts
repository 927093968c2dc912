// How many workers one user, background work and remote files may take. A scan cannot be cancelled,
// so the only way to have a worker for the next user is to keep one free.
import type { ScanJob } from './job.js';
import type { Claim } from './queue.js';

const SMALL_FILE_BYTES = 256 * 1024;

export interface Workers {
  total: number;
  free: number;
}

export class WorkerLimits {
  /** Running scans by user, other than those that began as background work. */
  private readonly held = new Map<number, number>();
  private readonly heldRemote = new Map<number, number>();
  /** Running scans of remote files. */
  remote = 0;
  /** Running scans that no process was waiting for when they began. */
  private background = 0;

  /** Counts a scan that starts (1) or ends (-1). */
  count(job: ScanJob, claim: Claim, change: 1 | -1): void {
    if (claim !== 'awaited') this.background += change;
    if (job.priority !== 'background') adjust(this.held, job.uid, change);
    if (!job.remote) return;
    adjust(this.heldRemote, job.uid, change);
    this.remote += change;
  }

  allow(job: ScanJob, claim: Claim, { total, free }: Workers): boolean {
    if (claim === 'spare' && free <= Math.ceil(total / 2) && free < total) return false;
    const isShare = claim === 'share' || claim === 'overdue';
    if (isShare && this.background >= shareOf(total, job)) return false;
    if (job.remote && this.remote > 0) {
      const keptForOthers =
        claim === 'awaited' ? Number(this.heldRemote.has(job.uid)) : Number(claim !== 'overdue');
      if (this.remote + keptForOthers >= Math.floor(total / 2)) return false;
    }
    // Of two workers, keeping one back from small files would leave all of them behind one slow scan.
    if (total <= 2 && isSmall(job)) return free > 0;
    const reserve = Math.min(Math.ceil(total / 5), total - 1);
    if (!isShare) return free > Math.min(this.held.get(job.uid) ?? 0, reserve);
    // It counts as one more user, but leaves the reserve together with the busiest one, and a large
    // file gets the last worker only when it is overdue.
    const kept = Math.max(
      Math.min(this.background, reserve),
      isSmall(job) || claim === 'overdue' ? 0 : 1,
    );
    return free > kept && Math.max(0, ...this.held.values()) + this.background < total - reserve;
  }
}

function isSmall({ sizeBytes }: ScanJob): boolean {
  return sizeBytes <= SMALL_FILE_BYTES;
}

/** The workers that background work may hold while processes wait. Of few, none for a slow scan. */
function shareOf(total: number, job: ScanJob): number {
  return Math.max(Math.floor(total / 4), isSmall(job) ? 1 : 0);
}

function adjust(counts: Map<number, number>, uid: number, change: number): void {
  const count = (counts.get(uid) ?? 0) + change;
  if (count > 0) counts.set(uid, count);
  else counts.delete(uid);
}
