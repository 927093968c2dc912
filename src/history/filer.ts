// Decides when the recent entries are filed and pruned, and has a thread do it. The thread costs
// memory, so it is seldom started and does not stay.
import { messageOf } from '../model/printable.js';
import { startWorker } from '../sys/worker.js';
import type { Appender } from './appender.js';
import type { Limits } from './table.js';
import type { Job, Notice } from './worker.js';

const FILE_AT_BYTES = 256 * 1024;
/** Between two runs, which leaves readers a database at rest even in a flood. */
const REST_MS = 1000;
const LAST_RETRY_MS = 600_000;
const HOUR_MS = 3_600_000;

export interface FilerListener {
  damage(sentence: string): void;
  /** The tally is out of date. Call `consider` once it has been read again. */
  ended(): void;
}

export class Filer {
  /** Why the last run failed. */
  problem: string | null = null;
  private isBusy = false;
  private restMs = REST_MS;
  private endedAt = -Infinity;
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly appender: Appender,
    private readonly limits: () => Limits,
    private readonly listener: FilerListener,
  ) {}

  /** Call whenever the tally or the limits may have changed. */
  consider(): void {
    clearTimeout(this.timer);
    if (this.isBusy) return;
    const waitMs = Math.max(this.dueInMs(), this.endedAt + this.restMs - performance.now());
    if (waitMs <= 0) this.run();
    else this.timer = setTimeout(() => this.consider(), Math.min(waitMs, HOUR_MS)).unref();
  }

  /** After a reload, which may follow a repair. */
  retrySoon(): void {
    this.restMs = REST_MS;
  }

  private dueInMs(): number {
    const { maxAgeMs, maxEntries } = this.limits();
    const { tally, unfiledBytes } = this.appender;
    const isFull = unfiledBytes >= FILE_AT_BYTES || (tally.entries ?? Infinity) > maxEntries;
    if (isFull || this.problem) return 0;
    const graceMs = Math.min(maxAgeMs / 100, 24 * HOUR_MS);
    return (tally.oldest ?? Infinity) + maxAgeMs + graceMs - Date.now();
  }

  private run(): void {
    this.isBusy = true;
    let problem: string | null = null;
    try {
      const job: Job = { path: this.appender.path, limits: this.limits() };
      startWorker('history/worker.js', job)
        .on('message', (notice: Notice) => {
          if ('damage' in notice) this.listener.damage(notice.damage);
          else problem = notice.failed;
        })
        .on('error', (error) => (problem = `its thread failed: ${messageOf(error)}`))
        .on('exit', () => this.ended(problem))
        .unref();
    } catch (error) {
      this.ended(`its thread cannot be started: ${messageOf(error)}`);
    }
  }

  private ended(problem: string | null): void {
    this.isBusy = false;
    this.problem = problem;
    this.endedAt = performance.now();
    this.restMs = problem ? Math.min(2 * this.restMs, LAST_RETRY_MS) : REST_MS;
    this.listener.ended();
  }
}
