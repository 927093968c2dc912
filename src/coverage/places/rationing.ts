// Rations libuv's threads among filesystems. A call that a server holds cannot be called off, so
// each filesystem gets a few threads, and one that hangs keeps only its own work waiting.

/** After this long, a job counts as held. */
const OVERDUE_MS = 2000;

/** How many jobs run at once for one filesystem or one user, and for all of that kind. */
const THREADS = {
  local: { each: 4, all: 8 },
  server: { each: 2, all: 10 },
  user: { each: 1, all: 4 },
};

/** What a job may have to wait for. */
export interface Source {
  kind: keyof typeof THREADS;
  name: string;
}

class Line<Job> {
  readonly urgent = new Set<Job>();
  readonly routine = new Set<Job>();
  readonly running = new Set<Job>();
  overdue = 0;

  take(): Job | undefined {
    for (const waiting of [this.urgent, this.routine]) {
      for (const job of waiting) if (!this.running.has(job) && waiting.delete(job)) return job;
    }
    return undefined;
  }
}

class Group<Job> {
  readonly lines = new Map<string, Line<Job>>();
  readonly overdue = new Set<Job>();
  running = 0;
}

export class Rationing<Job extends { source: Source }> {
  private readonly groups = {
    local: new Group<Job>(),
    server: new Group<Job>(),
    user: new Group<Job>(),
  };

  constructor(
    private readonly run: (job: Job) => Promise<void>,
    /** Called when `isHeld` may have changed. */
    private readonly heldChanged: () => void,
  ) {}

  /** A job waits only once. One that is running runs again. */
  add(job: Job, urgent: boolean): void {
    const { kind, name } = job.source;
    const { lines } = this.groups[kind];
    const line = lines.get(name) ?? new Line<Job>();
    lines.set(name, line);
    if (urgent) line.routine.delete(job);
    if (!line.urgent.has(job)) (urgent ? line.urgent : line.routine).add(job);
    // By then its caller has said all that it wants of it.
    queueMicrotask(() => this.start(kind));
  }

  cancel(job: Job): void {
    const line = this.lineOf(job);
    line?.urgent.delete(job);
    line?.routine.delete(job);
  }

  has(job: Job): boolean {
    const line = this.lineOf(job);
    return !!line && (line.running.has(job) || line.urgent.has(job) || line.routine.has(job));
  }

  /** Whether it is overdue, or waits for threads that all are. */
  isHeld(job: Job): boolean {
    const { overdue } = this.groups[job.source.kind];
    if (overdue.size === 0 || !this.has(job)) return false;
    const { each, all } = THREADS[job.source.kind];
    return overdue.has(job) || overdue.size >= all || this.lineOf(job)?.overdue === each;
  }

  private lineOf({ source }: Job): Line<Job> | undefined {
    return this.groups[source.kind].lines.get(source.name);
  }

  private start(kind: Source['kind']): void {
    const [group, { each, all }] = [this.groups[kind], THREADS[kind]];
    for (const [name, line] of group.lines) {
      if (group.running >= all) return;
      for (let job; group.running < all && line.running.size < each && (job = line.take());)
        void this.runOne(job, line, group);
      if (line.running.size === 0) group.lines.delete(name);
    }
  }

  private async runOne(job: Job, line: Line<Job>, group: Group<Job>): Promise<void> {
    line.running.add(job);
    group.running++;
    const timer = setTimeout(() => {
      group.overdue.add(job);
      line.overdue++;
      this.heldChanged();
    }, OVERDUE_MS);
    await this.run(job);
    clearTimeout(timer);
    line.running.delete(job);
    group.running--;
    if (group.overdue.delete(job)) {
      line.overdue--;
      this.heldChanged();
    }
    this.start(job.source.kind);
  }
}
