// The lines in which files wait: for a scan, for the quarantine, and in a sweep. None holds up
// another. A sweep keeps its own line short, so that one is in no size or snapshot.
import { Backlog, type BacklogHooks, type Segment } from './backlog.js';
import type { Checkpoint } from './format.js';
import { isSwept, type QueuedFile } from './queued-file.js';
import { SweptFiles } from './swept-files.js';

/** Of the part of each that is in memory. */
const SCANS_WEIGHT = 2000;
const THREATS_WEIGHT = 1000;

export class Backlogs {
  readonly scans: Backlog;
  readonly threats: Backlog;
  readonly swept: SweptFiles;

  constructor(hooks: BacklogHooks) {
    this.scans = new Backlog(hooks, SCANS_WEIGHT);
    this.threats = new Backlog(hooks, THREATS_WEIGHT);
    this.swept = new SweptFiles(() => hooks.due());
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
    if (isSwept(file)) this.swept.again(file, delayMs);
    else (file.threat ? this.threats : this.scans).add(file, delayMs, urgent);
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
