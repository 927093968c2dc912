// The two lines in which files wait: for a scan, and for the quarantine. Neither holds up the other.
import { Backlog, type BacklogHooks, type Segment } from './backlog.js';
import type { Checkpoint } from './format.js';
import type { QueuedFile } from './queued-file.js';

/** Of the part of each that is in memory. */
const SCANS_WEIGHT = 2000;
const THREATS_WEIGHT = 1000;

export class Backlogs {
  readonly scans: Backlog;
  readonly threats: Backlog;

  constructor(hooks: BacklogHooks) {
    this.scans = new Backlog(hooks, SCANS_WEIGHT);
    this.threats = new Backlog(hooks, THREATS_WEIGHT);
  }

  get size(): number {
    return this.scans.size + this.threats.size;
  }

  /** They share their room. */
  get fullness(): number {
    return this.scans.fullness + this.threats.fullness;
  }

  oldest(): number {
    return Math.min(this.scans.oldest(), this.threats.oldest());
  }

  has(key: string): boolean {
    return this.scans.has(key) || this.threats.has(key);
  }

  add(file: QueuedFile, delayMs: number, urgent = false): void {
    (file.threat ? this.threats : this.scans).add(file, delayMs, urgent);
  }

  snapshot(): { files: QueuedFile[]; segments: Segment[] } {
    const [scans, threats] = [this.scans.snapshot(), this.threats.snapshot()];
    return {
      files: [...scans.files, ...threats.files],
      segments: [...scans.segments, ...threats.segments],
    };
  }

  saved(segment: Segment): void {
    (segment.threats ? this.threats : this.scans).saved(segment);
  }

  adopt({ files, segments }: Pick<Checkpoint, 'files' | 'segments'>, delayMs: number): void {
    for (const file of files) this.add(file, delayMs);
    this.scans.adopt(segments.filter(({ threats }) => !threats));
    this.threats.adopt(segments.filter(({ threats }) => threats));
  }
}
