// Sweeps: every file of the watches goes through the background queue. One runs at a time, and it
// goes on whether or not a client follows it.
import { randomUUID } from 'node:crypto';
import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import type { ControlHandlers } from '../control/protocol.js';
import type { Asker } from '../model/audit.js';
import { type Decision, isThreat } from '../model/decision.js';
import type { Events } from '../model/events.js';
import { messageOf, printable } from '../model/printable.js';
import { type Raw, spell, toRaw } from '../model/raw.js';
import type { SweepReport, SweepStatus } from '../model/sweep.js';
import { who } from '../report/describe.js';
import { within } from '../sys/within.js';
import { coversAllWatches } from './sweep/parts.js';
import { checkPaths, rootsOf } from './sweep/roots.js';
import { type State, type StoredSweep, StoredSweeps } from './sweep/stored.js';
import { Sweep, type SweepParts } from './sweep/sweep.js';

const TELL_MS = 250;
const SAVE_MS = 1000;
const DISK_PATIENCE_MS = 2000;
const SETTLE_PATIENCE_MS = 10_000;
/** For a client that joins. */
const MAX_KEPT_FINDS = 1000;
/** For the status, once it has ended. */
const MAX_LAST_FINDS = 100;

export interface SweepsParts extends SweepParts {
  events: Events;
  /** Resolves once the finds so far are in the log, and the quarantine has done what it can. */
  settled(): Promise<void>;
}

interface Follower {
  send(report: SweepReport): void;
  joined: boolean;
  finds: StoredSweep['finds'];
}

interface Job extends Omit<StoredSweep, 'progress'> {
  sweep: Sweep;
  by: Asker;
  followers: Set<Follower>;
  timers: NodeJS.Timeout[];
}

export class Sweeps {
  private running: Job | undefined;
  /** Each for as long as a client waits for it. */
  private waiting: Job[] = [];
  private last: State['last'] = null;
  private full: State['full'] = null;
  private readonly stored: StoredSweeps;
  private loaded: Promise<void> = Promise.resolve();
  private halted = false;

  constructor(private readonly parts: SweepsParts) {
    const { events } = parts;
    const directory = join(parts.policy().state.directory, 'sweep');
    this.stored = new StoredSweeps(events, directory, () => this.snapshot());
    events.on('decision', (decision) => this.noteFind(decision));
  }

  /** Takes up what the last daemon left. */
  start(): Promise<void> {
    const started = new Promise((resolve) => this.parts.events.once('started', resolve));
    const loading = this.stored.load().then((state) => {
      this.last ??= state?.last ?? null;
      this.full ??= state?.full ?? null;
      if (!state?.running || this.running) return undefined;
      const { progress, ...rest } = state.running;
      return (this.running = this.jobOf(rest, null, progress));
    });
    this.loaded = Promise.all([loading, started]).then(([job]) => job && this.launch(job, true));
    return loading.then(() => undefined);
  }

  /** Leaves the sweep for the next daemon. Call `save` once the gate has reported its last. */
  halt(): void {
    this.halted = true;
    this.running?.sweep.stop('The daemon is stopping.');
    for (const timer of this.running?.timers ?? []) clearInterval(timer);
  }

  async save(): Promise<void> {
    if (this.running) await this.stored.save();
  }

  begin: ControlHandlers['sweep'] = async (paths, by, send) => {
    const { coverage } = this.parts;
    await within(DISK_PATIENCE_MS, Promise.all([this.loaded, coverage.refresh()]));
    const roots = rootsOf(paths.map(toRaw));
    // A client that comes back must find its sweep, whatever has become of the paths.
    if (!this.jobFor(roots)) await checkPaths(coverage, this.parts.policy(), paths.map(toRaw));
    const same = this.jobFor(roots);
    const job = same ?? this.newJob(roots, by);
    const follower = { send, joined: same !== undefined, finds: [...job.finds] };
    job.followers.add(follower);
    if (!same) this.waiting.push(job);
    this.startNext();
    if (job === this.running) await within(DISK_PATIENCE_MS, this.stored.save());
    if (job === this.running || this.waiting.includes(job)) this.tell(job, this.reportOf(job));
    return () => {
      job.followers.delete(follower);
      this.waiting = this.waiting.filter(({ followers }) => followers.size > 0);
    };
  };

  /** Ends the sweep that runs, if it has that id or none is given. Gives its report. */
  async stop(id: string | null, by: Asker): Promise<SweepReport | null> {
    const job = this.running;
    if (!job || (id !== null && id !== job.id)) return null;
    job.sweep.stop(`It was stopped${by ? ` by ${who(by)}` : ''}.`);
    return (await this.finish(job)) ?? null;
  }

  status(): SweepStatus {
    const running = this.running ? this.reportOf(this.running) : null;
    return { running, last: this.last, last_full_timestamp: this.full?.timestamp ?? 0 };
  }

  private jobFor(roots: Raw[]): Job | undefined {
    return [this.running, ...this.waiting].find((job) => isDeepStrictEqual(job?.roots, roots));
  }

  private newJob(roots: Raw[], by: Asker): Job {
    const watches = this.parts.policy().watch.map(({ path }) => toRaw(path));
    const paths = (roots.length > 0 ? roots : watches).map(spell);
    const isRepeat = this.last?.state === 'finished' && isDeepStrictEqual(this.last.paths, paths);
    const earlier = roots.length === 0 ? this.full : isRepeat ? this.last : null;
    const heading = { id: randomUUID(), paths, started_at: new Date().toISOString() };
    return this.jobOf({ ...heading, expected_files: earlier?.files ?? null, roots, finds: [] }, by);
  }

  private jobOf(
    stored: Omit<StoredSweep, 'progress'>,
    by: Asker,
    progress?: StoredSweep['progress'],
  ): Job {
    // At once, since no later walk sees what the quarantine has taken.
    const sweep = new Sweep(this.parts, stored.roots, progress, () => void this.stored.save());
    return { ...stored, sweep, by, followers: new Set(), timers: [] };
  }

  private startNext(): void {
    const job = this.running || this.halted ? undefined : this.waiting.shift();
    if (!job) return;
    job.started_at = new Date().toISOString();
    this.launch((this.running = job), false);
  }

  private launch(job: Job, resumed: boolean): void {
    if (this.halted || job !== this.running) return;
    this.parts.events.emit('sweep_started', this.reportOf(job), job.by, resumed);
    const tellAll = (): void => {
      for (const each of [job, ...this.waiting]) this.tell(each, this.reportOf(each));
    };
    job.timers = [
      setInterval(tellAll, TELL_MS).unref(),
      setInterval(() => void this.stored.save(), SAVE_MS).unref(),
    ];
    void job.sweep
      .run()
      .catch((error: unknown) => job.sweep.stop(`It met an error: ${messageOf(error)}.`))
      .then(() => within(SETTLE_PATIENCE_MS, this.parts.settled()))
      .then(() => this.finish(job));
  }

  private async finish(job: Job): Promise<SweepReport | undefined> {
    if (this.halted || job !== this.running) return undefined;
    for (const timer of job.timers) clearInterval(timer);
    this.parts.files.clear();
    const [now, sofar, { stopped }] = [new Date(), this.reportOf(job), job.sweep];
    const problems = [...(stopped ? [stopped] : []), ...sofar.problems];
    const state = problems.length > 0 ? 'failed' : 'finished';
    const ending = { state, finished_at: now.toISOString(), problems, waiting_for: null } as const;
    const report = (this.last = { ...sofar, ...ending, finds: job.finds.slice(0, MAX_LAST_FINDS) });
    if (state === 'finished' && coversAllWatches(this.parts.coverage, job.roots))
      this.full = { timestamp: Math.floor(now.getTime() / 1000), files: report.files };
    this.running = undefined;
    this.parts.events.emit('sweep_finished', report);
    this.startNext();
    await within(DISK_PATIENCE_MS, this.stored.save());
    this.tell(job, report);
    return report;
  }

  private noteFind({ swept, reason, path, signature = '' }: Decision): void {
    if (!swept || !isThreat(reason) || !this.running) return;
    const { finds, followers } = this.running;
    const find = { path: printable(path), signature };
    // A daemon that was killed may have reported it without counting it.
    if (finds.some((each) => each.path === find.path)) return;
    if (finds.length < MAX_KEPT_FINDS) finds.push(find);
    for (const follower of followers) follower.finds.push(find);
  }

  private tell({ followers }: Job, report: SweepReport): void {
    for (const follower of followers)
      follower.send({ ...report, joined: follower.joined, finds: follower.finds.splice(0) });
  }

  private reportOf(job: Job): SweepReport {
    const { id, paths, started_at, expected_files, sweep } = job;
    const totals = sweep.account.totals();
    const other = job !== this.running && this.running;
    return {
      ...{ id, state: 'running', paths, started_at, finished_at: null, expected_files },
      ...totals,
      unscanned: Object.values(totals.unscanned_by).reduce((sum, count) => sum + count, 0),
      waiting_for: other ? `the sweep of ${other.paths.join(', ')}` : sweep.waitingFor,
    };
  }

  private snapshot(): State {
    const { running: job, last, full } = this;
    if (!job) return { running: null, last, full };
    const { id, paths, started_at, expected_files, roots, finds, sweep } = job;
    const progress = sweep.account.progress();
    return {
      running: { id, paths, started_at, expected_files, roots, finds, progress },
      last,
      full,
    };
  }
}
