// Says whether the daemon is doing its whole job, and logs each change in that.
import type { Counters, FallbackReason } from '../model/decision.js';
import type { Log } from './log.js';
import type { ScannerStatus } from '../model/results.js';
import type { Coverage } from '../coverage/coverage.js';

/** How long trouble that is over still shows. */
const MEMORY_MS = 30_000;
/** An oversize file is the policy at work, not trouble. */
const TROUBLE: FallbackReason[] = ['timeout', 'error', 'overload'];

export class Problems {
  /** When each kind of passing trouble was last seen, by its sentence. */
  private readonly recent = new Map<string, number>();
  private readonly scannerStates = new Map<string, ScannerStatus['state']>();
  private logged = new Set<string>();
  private losses = { dropped_reports: 0, lost_events: 0 };

  constructor(
    private readonly log: Log,
    private readonly coverage: Coverage,
    private readonly scanners: () => ScannerStatus[],
  ) {}

  list(): string[] {
    for (const [sentence, seen] of this.recent) {
      if (performance.now() - seen > MEMORY_MS) this.recent.delete(sentence);
    }
    // A pool does its job for as long as one of its scanners answers.
    const scanners = this.scanners();
    const silent = scanners.some(({ state, problem }) => state === 'up' && !problem)
      ? []
      : scanners;
    return [
      ...this.coverage.watches().flatMap(({ problems }) => problems),
      ...silent.map(
        ({ address, problem }) => `The scanner at ${address} is not answering: ${problem}.`,
      ),
      ...this.recent.keys(),
    ];
  }

  fellBack(reason: string): void {
    if (!TROUBLE.some((trouble) => trouble === reason)) return;
    this.recent.set(
      `Files got the ${reason} fallback in the last ${MEMORY_MS / 1000} s.`,
      performance.now(),
    );
  }

  scannerChanged({ address, state, problem, version }: ScannerStatus): void {
    if (this.scannerStates.get(address) === state) return;
    this.scannerStates.set(address, state);
    if (state === 'up') {
      this.log.event('scanner_up', `The scanner at ${address} is answering.`, { address, version });
    } else {
      const how = state === 'down' ? 'is down' : 'is set aside';
      this.log.event('scanner_down', `The scanner at ${address} ${how}: ${problem}.`, {
        address,
        state,
        detail: problem,
      });
    }
  }

  coverageChanged(): void {
    const lines = new Map<string, { path: string; covered?: boolean }>();
    for (const { path, problems, filesystems } of this.coverage.watches()) {
      for (const { mount_point, type, device, covered, note } of filesystems) {
        const line = covered
          ? `Covering ${mount_point} (${type}, ${device}).`
          : `${mount_point} is not covered: ${note}.`;
        // Only a problem says `covered: false`, which makes the line a warning.
        lines.set(line, covered ? { path: mount_point, covered } : { path: mount_point });
      }
      for (const problem of problems) lines.set(problem, { path, covered: false });
    }
    for (const [line, fields] of lines)
      if (!this.logged.has(line)) this.log.event('coverage', line, fields);
    this.logged = new Set(lines.keys());
  }

  /** Reports what the gate could not. */
  review({ dropped_reports, lost_events }: Counters): void {
    const dropped = dropped_reports - this.losses.dropped_reports;
    const lost = lost_events - this.losses.lost_events;
    this.losses = { dropped_reports, lost_events };
    if (dropped > 0) {
      this.log.event('dropped', `${dropped} detections or fallbacks came too fast to be logged.`, {
        count: dropped,
      });
    }
    if (lost > 0) {
      this.log.event(
        'dropped',
        `The kernel could not open the files of ${lost} events for fangate, and denied their openers.`,
        { count: lost },
      );
    }
  }
}
