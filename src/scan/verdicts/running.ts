// The scans under way, by content, so that copies of one file which are opened together cost one.
import type { Events } from '../../model/events.js';
import type { ScanJob, ScanOutcome } from '../job.js';
import type { ScanPool } from '../pool.js';

interface Running {
  job: ScanJob;
  started: boolean;
  outcome: Promise<ScanOutcome>;
}

export class RunningScans {
  private readonly scans = new Map<string, Running>();

  constructor(
    events: Events,
    private readonly pool: ScanPool,
  ) {
    events.on('verdicts_stale', () => this.scans.clear());
  }

  /** Nothing if there is none, or if `job` would get its own sooner. */
  join(sha256: string, job: ScanJob): Promise<ScanOutcome> | undefined {
    const scan = this.scans.get(sha256);
    if (!scan) return undefined;
    const sameTurn =
      scan.job.uid === job.uid &&
      scan.job.priority === job.priority &&
      scan.job.limits?.timeoutMs === job.limits?.timeoutMs;
    return scan.started || sameTurn || job.priority === 'background' ? scan.outcome : undefined;
  }

  /** `job` must be sure to hold these bytes. */
  async scan(sha256: string, job: ScanJob): Promise<ScanOutcome> {
    const state = { job, started: false };
    const outcome = this.pool.scan({ ...job, onStart: () => (state.started = true) });
    const scan = Object.assign(state, { outcome });
    this.scans.set(sha256, scan);
    await outcome;
    if (this.scans.get(sha256) === scan) this.scans.delete(sha256);
    return outcome;
  }
}
