// Gets each job a verdict from one of the scanners, or says why there is none. The gate answers the
// opener at its deadline by itself, so a scan that runs late goes on: its verdict is still of use.
import type { Events } from '../model/events.js';
import type { PoolStatus, SignatureStatus } from '../model/results.js';
import type { SignatureSet } from '../model/signatures.js';
import type { ScannerAddress } from '../policy/policy.js';
import { within } from '../sys/within.js';
import {
  type AttemptResult,
  type Backend,
  HARD_LIMIT_MS,
  type Scanner,
  type ScannerSettings,
} from './backend.js';
import { BorrowedFile } from './borrowed-file.js';
import type { ScanJob, ScanOutcome } from './job.js';
import { withoutScanner } from './no-scanner.js';
import { type Claim, FairQueue } from './queue.js';
import { WorkerLimits, type Workers } from './worker-limits.js';

export const QUEUE_CAPACITY = 1024;
const START_WAIT_MS = 250;
/** So that a file which crashes a scanner is not carried round a whole farm. */
const MAX_FAILURES = 3;
const STOPPING = 'fangate is stopping';

class Task extends BorrowedFile {
  queued = false;
  begun = false;
  readonly runningOn: Scanner[] = [];
  readonly failedOn: Scanner[] = [];

  constructor(
    job: ScanJob,
    readonly deadline: number,
    readonly resolve: (outcome: ScanOutcome) => void,
  ) {
    super(job);
  }
}

export class ScanPool {
  private scanners: Scanner[] = [];
  private readonly queue = new FairQueue<Task>(QUEUE_CAPACITY);
  private readonly limits = new WorkerLimits();
  /** The tasks that some scanner has, oldest first. */
  private readonly started = new Set<Task>();
  /** Runs only while there is work, in place of a timer for each scan. */
  private ticker: NodeJS.Timeout | undefined;
  private running = false;
  private scans = 0;

  constructor(
    private readonly events: Events,
    private readonly backend: Backend,
    private settings: ScannerSettings,
  ) {}

  /** Probes each address. One that is slow to answer counts as up, with a `problem`, for now. */
  async start(): Promise<void> {
    this.running = true;
    this.scanners = this.settings.addresses.map((address) => this.scannerAt(address));
    this.backend.use(this.scanners);
    await within(START_WAIT_MS, Promise.all(this.scanners.map((scanner) => scanner.start())));
  }

  /** Addresses that stay keep their state. Scans on one that goes are sent to another. */
  configure(settings: ScannerSettings): void {
    this.settings = settings;
    if (!this.running) return;

    const old = this.scanners;
    this.scanners = settings.addresses.map(
      (address) =>
        old.find((kept) => kept.address.text === address.text) ?? this.scannerAt(address),
    );
    const added = this.scanners.filter((scanner) => !old.includes(scanner));
    const removed = old.filter((scanner) => !this.scanners.includes(scanner));
    for (const scanner of this.scanners) scanner.settings = settings;
    for (const scanner of added) void scanner.start();
    for (const scanner of removed) scanner.stop('the scanner was taken out of the policy');
    this.backend.use(this.scanners);
    this.dispatch();
  }

  /** Always resolves, and leaves `job.fd` alone from then on. */
  scan(job: ScanJob): Promise<ScanOutcome> {
    return new Promise((resolve) => {
      const { maxFileSizeBytes, timeoutMs } = job.limits ?? this.settings;
      if (job.sizeBytes > maxFileSizeBytes) {
        return resolve({ kind: 'oversize', detail: `larger than ${maxFileSizeBytes} bytes` });
      }
      this.enqueue(new Task(job, performance.now() + timeoutMs, resolve), 'last');
      this.dispatch();
    });
  }

  status(): PoolStatus {
    return {
      scanners: this.scanners.map((scanner) => scanner.status()),
      queued: this.queue.size,
      scans: this.scans,
      workers: this.settings.workers * this.scanners.length,
    };
  }

  /** The sets whose verdicts hold now. While no scanner is up, those that held last. */
  signatureSets(): SignatureSet[] {
    return this.backend.signatureSets();
  }

  /** Defined while a scanner's set is being identified. It never rejects, but may take long. */
  signaturesPending(): Promise<void> | undefined {
    return this.backend.signaturesPending();
  }

  /** Of each scanner whose set has ever been known. */
  signatureStatus(): SignatureStatus[] {
    return this.backend.signatureStatus();
  }

  /** Every job that is left gets an error. */
  stop(): void {
    this.running = false;
    clearTimeout(this.ticker);
    for (const scanner of this.scanners) scanner.stop(STOPPING);
    this.dispatch();
  }

  private scannerAt(address: ScannerAddress): Scanner {
    const scanner = this.backend.scannerAt(address, this.settings, () => {
      if (!this.scanners.includes(scanner)) return;
      this.events.emit('scanner_changed', scanner.status());
      this.dispatch();
    });
    return scanner;
  }

  private enqueue(task: Task, place: 'first' | 'last'): void {
    task.queued = true;
    const shed = this.queue.add(task, place);
    if (shed) this.turnAway(shed, { kind: 'overload', detail: 'the scan queue is full' });
  }

  /** Starts every queued scan that may start. */
  private dispatch(): void {
    if (this.queue.size === 0) return;
    const usable = this.usable();
    if (usable.length === 0) {
      const outcome = this.whyNoScanner();
      for (const task of this.queue.remove(() => true)) this.turnAway(task, outcome);
      return;
    }
    this.keepTicking();

    const each = this.settings.workers;
    const workers: Workers = { total: each * usable.length, free: 0 };
    for (const scanner of usable) workers.free += Math.max(0, each - scanner.busy);
    const now = performance.now();
    let chosen: { scanner: Scanner; claim: Claim } | undefined;
    const mayStart = (task: Task, claim: Claim): boolean => {
      const scanner = this.limits.allow(task.job, claim, workers) && this.choose(task, usable);
      if (scanner) chosen = { scanner, claim };
      return !!scanner;
    };
    for (; workers.free > 0 && this.queue.size > 0; workers.free--) {
      const task = this.queue.take(now, mayStart);
      if (!task || !chosen) return;
      this.begin(task, chosen.scanner, chosen.claim);
    }
  }

  /** The scanners that are up, less the doubted ones if that leaves any. */
  private usable(): Scanner[] {
    const up = this.scanners.filter((scanner) => this.running && scanner.state === 'up');
    return up.every(isDoubted) || !up.some(isDoubted) ? up : up.filter((one) => !one.doubted);
  }

  /** The least busy scanner with a free worker, and not one that failed this task if others remain. */
  private choose(task: Task, usable: Scanner[]): Scanner | undefined {
    const avoided = hasUntried(task, usable) ? task.failedOn : undefined;
    let best: Scanner | undefined;
    // Equals take turns, so that every scanner's failure is noticed.
    for (let step = 0; step < usable.length; step++) {
      const scanner = usable[(this.scans + step) % usable.length];
      if (!scanner || scanner.busy >= (best?.busy ?? this.settings.workers)) continue;
      if (!task.runningOn.includes(scanner) && !avoided?.includes(scanner)) best = scanner;
    }
    return best;
  }

  private begin(task: Task, scanner: Scanner, claim: Claim): void {
    this.scans++;
    task.queued = false;
    task.runningOn.push(scanner);
    this.started.add(task);
    this.limits.count(task.job, claim, 1);
    if (!task.begun) task.job.onStart?.();
    task.begun = true;
    void scanner.scan(task, (result) => {
      task.runningOn.splice(task.runningOn.indexOf(scanner), 1);
      if (task.runningOn.length === 0) this.started.delete(task);
      this.limits.count(task.job, claim, -1);
      if (!task.returned) this.conclude(task, scanner, result);
      this.dispatch();
    });
  }

  private conclude(task: Task, scanner: Scanner, result: AttemptResult): void {
    const { kind } = result;
    if (kind === 'clean' || kind === 'infected' || kind === 'oversize')
      return this.settle(task, result);
    // The file never reached a scanner that could not be reached, so that does not count against it.
    if (kind !== 'unreachable') task.failedOn.push(scanner);
    if (task.queued || task.runningOn.length > 0) return;
    if (kind === 'timeout' || kind === 'overload')
      return this.settle(task, { kind, detail: result.detail });

    const failures = task.failedOn.length;
    const again =
      kind === 'unreachable' ||
      (kind === 'closed' && failures === 1) ||
      (failures < MAX_FAILURES && hasUntried(task, this.usable()));
    if (again) this.enqueue(task, 'first');
    else this.settle(task, { kind: 'error', detail: result.detail });
  }

  /** For a task that has left the queue without starting. One that also runs somewhere goes on. */
  private turnAway(task: Task, outcome: ScanOutcome): void {
    task.queued = false;
    if (task.runningOn.length === 0) this.settle(task, outcome);
  }

  private settle(task: Task, outcome: ScanOutcome): void {
    if (task.queued) this.queue.remove((other) => other === task);
    task.giveBack(() => task.resolve(outcome));
  }

  private whyNoScanner(): ScanOutcome {
    const why = this.running ? withoutScanner(this.status().scanners) : null;
    return { kind: why?.reason ?? 'error', detail: why?.text ?? STOPPING };
  }

  private keepTicking(): void {
    this.ticker ??= setTimeout(() => this.tick(), Math.min(this.settings.timeoutMs / 8, 250));
  }

  private tick(): void {
    this.ticker = undefined;
    const now = performance.now();
    for (const scanner of this.scanners) scanner.review(now);

    // A scan on a scanner that has gone quiet is sent to another as well. The first verdict wins.
    const usable = this.usable();
    if (this.started.size > 0) this.keepTicking();
    for (const task of usable.length > 0 ? this.started : []) {
      const covered = task.queued || task.runningOn.some((scanner) => usable.includes(scanner));
      if (covered || task.returned || task.failedOn.length >= MAX_FAILURES) continue;
      this.enqueue(task, 'first');
    }
    for (const task of this.queue.remove(({ deadline }) => now - deadline > HARD_LIMIT_MS)) {
      this.turnAway(task, { kind: 'timeout', detail: 'no worker became free' });
    }
    this.dispatch();
  }
}

function isDoubted(scanner: Scanner): boolean {
  return scanner.doubted;
}

function hasUntried(task: Task, scanners: Scanner[]): boolean {
  return scanners.some((scanner) => !task.failedOn.includes(scanner));
}
