// Decides when the recent entries are filed and pruned, and has a process do it. A thread would
// leave its memory behind in the daemon, more with each run.
import { fileURLToPath } from 'node:url';
import { runProgram } from '../sys/program.js';
import type { Appender } from './appender.js';
import type { Job, Notice } from './filing-process.js';
import type { Limits } from './table.js';

const PROGRAM = fileURLToPath(new URL('../../dist/history/filing-process.js', import.meta.url));
/** It ends before optimised code would pay for itself. */
const FLAGS = ['--no-wasm-tier-up', '--no-wasm-dynamic-tiering'];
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
  private readonly stopping = new AbortController();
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
    if (this.isBusy || this.stopping.signal.aborted) return;
    const waitMs = Math.max(this.dueInMs(), this.endedAt + this.restMs - performance.now());
    if (waitMs <= 0) void this.run();
    else this.timer = setTimeout(() => this.consider(), Math.min(waitMs, HOUR_MS)).unref();
  }

  /** After a reload, which may follow a repair. */
  retrySoon(): void {
    this.restMs = REST_MS;
  }

  /** The next daemon does what is left. */
  stop(): void {
    this.stopping.abort();
  }

  private dueInMs(): number {
    const { maxAgeMs, maxEntries } = this.limits();
    const { tally, unfiledBytes } = this.appender;
    const isFull = unfiledBytes >= FILE_AT_BYTES || (tally.entries ?? Infinity) > maxEntries;
    if (isFull || this.problem) return 0;
    const graceMs = Math.min(maxAgeMs / 100, 24 * HOUR_MS);
    return (tally.oldest ?? Infinity) + maxAgeMs + graceMs - Date.now();
  }

  private async run(): Promise<void> {
    this.isBusy = true;
    const { signal } = this.stopping;
    const job: Job = { path: this.appender.path, limits: this.limits() };
    const command = [process.execPath, ...FLAGS, PROGRAM, JSON.stringify(job)];
    const outcome = await runProgram(command, { limitMs: HOUR_MS, keep: 'stdout', signal });
    if (signal.aborted) return;
    let problem = outcome.problem && `its process ${outcome.problem}`;
    for (const line of outcome.output.toString().match(/^\{".*"\}$/gm) ?? []) {
      const notice = JSON.parse(line) as Notice;
      if ('damage' in notice) this.listener.damage(notice.damage);
      else problem = notice.failed;
    }
    this.ended(problem);
  }

  private ended(problem: string | null): void {
    this.isBusy = false;
    this.problem = problem;
    this.endedAt = performance.now();
    this.restMs = problem ? Math.min(2 * this.restMs, LAST_RETRY_MS) : REST_MS;
    this.listener.ended();
  }
}
