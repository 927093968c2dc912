// The soak's daemons, one after another, and the guard that outlasts them all.
import { type Counters, type Reason, REASONS } from '../../src/model/decision.js';
import type { Daemon, LogLine } from '../support/daemon.js';
import { nowMs, type Span } from './clock.js';

/** Enough to explain a death. */
const KEPT_LINES = 100;

export type StopSignal = 'SIGKILL' | 'SIGTERM';

/** From the signal to one daemon until the next has logged `started`. */
export interface Absence extends Span {
  signal: StopSignal;
}

export class Lives {
  readonly absences: Absence[] = [];
  /** True while there is no daemon to ask. */
  away = false;
  private readonly pastCounters: Counters[] = [];
  /** How many of each process's kept lines have been handed out. */
  private readonly taken = new Map<Daemon, number>();

  private constructor(
    public daemon: Daemon,
    readonly guard: Daemon,
  ) {}

  static async begin(host: Daemon, limitSeconds: number): Promise<Lives> {
    const guard = await host.guard({ limitSeconds });
    const daemon = await host.again();
    await daemon.waitForScanner();
    const lives = new Lives(daemon, guard);
    lives.taken.set(daemon, 0);
    return lives;
  }

  /** Ends the daemon, and starts the next once `meanwhile` is over. */
  async restart(signal: StopSignal, meanwhile: () => Promise<void>): Promise<void> {
    this.pastCounters.push((await this.daemon.status()).counters);
    this.away = true;
    const start = nowMs();
    await this.daemon.stop(signal);
    await meanwhile();
    this.daemon = await this.daemon.again();
    // By the line's own time, since this process may have been busy when it came.
    const { time } = await this.daemon.waitForLog({ event: 'started' });
    this.absences.push({ signal, start, end: nowMs() - (Date.now() - Number(time)) });
    this.taken.set(this.daemon, 0);
    this.away = false;
  }

  /** The daemons' lines since the last call. Older ones are forgotten. */
  takeLines(): LogLine[] {
    return [...this.taken].flatMap(([daemon, taken]) => {
      const lines = daemon.log.slice(taken);
      daemon.log.splice(0, daemon.log.length - KEPT_LINES);
      this.taken.set(daemon, daemon.log.length);
      return lines;
    });
  }

  /** Summed over every daemon, each up to its signal. */
  async decisions(): Promise<Counters['decisions']> {
    const all = [...this.pastCounters, (await this.daemon.status()).counters];
    const sum = (reason: Reason, answer: 'allow' | 'deny') =>
      all.reduce((total, { decisions }) => total + decisions[reason][answer], 0);
    return Object.fromEntries(
      REASONS.map((reason) => [reason, { allow: sum(reason, 'allow'), deny: sum(reason, 'deny') }]),
    ) as Counters['decisions'];
  }
}
