// Scans what nobody waits for, a few files at a time: those used in monitor mode, written or moved
// in, and those that the quarantine must come back for. It decides when each has its turn.
import { setTimeout as sleep } from 'node:timers/promises';
import type { Coverage } from '../coverage/coverage.js';
import { laneKindOf } from '../coverage/kinds.js';
import type { Gate } from '../gate/gate.js';
import { type Decision, NOBODY, type Use, type Wanted } from '../model/decision.js';
import type { Events } from '../model/events.js';
import { NO_NAME, toRaw } from '../model/raw.js';
import type { BackgroundStatus } from '../model/results.js';
import type { Scanning } from '../scan/scanning.js';
import { addon } from '../sys/addon.js';
import { type Fetched, Fetcher } from './fetcher.js';
import { HungLanes } from './hung-lanes.js';
import { Queue, type QueuedFile } from './queue.js';
import { Trees } from './trees.js';

const AT_ONCE = 4;
/** For its user to be done with it, and with its filesystem. */
const SETTLE_MS = 250;
const MAX_FAILURES = 3;
const RETRY_MS = 500;
const MAX_RETRY_MS = 2000;
/** How long a file waits for its filesystem to be mounted again. */
const AWAY_MS = 600_000;
const OPEN_PATIENCE_MS = 5000;

function delayOf({ cause, size }: Wanted): number {
  // This is nearly always a log that is appended to, and its scans must stay a small cost.
  return cause === 'opened_to_write' ? 5000 + size / 100 : SETTLE_MS;
}

function isOpen({ cause }: Use): boolean {
  return cause === 'opened' || cause === 'opened_to_write';
}

export class Background {
  private readonly queue = new Queue(() => void this.drain());
  private readonly active = new Set<Promise<unknown>>();
  private readonly hung: HungLanes;
  private readonly trees: Trees;
  private readonly fetcher: Fetcher;
  private draining = false;
  private missed = 0;

  constructor(
    private readonly events: Events,
    gate: Gate,
    private readonly coverage: Coverage,
    scanning: Scanning,
    /** Whether a scan could succeed now, and what it finds be dealt with. */
    private readonly canScan: () => boolean,
  ) {
    this.hung = new HungLanes(
      (lane) => gate.lanes.get(lane) === 'local',
      () => this.trees.catchUp(true),
    );
    this.trees = new Trees(events, coverage, this.hung, (use) => this.scanListed(use));
    this.fetcher = new Fetcher(gate, coverage, scanning);
    events.on('changes_missed', (opens) => this.trees.catchUp(opens));
    events.on('wanted', (wanted) => this.want(wanted));
    events.on('quarantine_postponed', (decision, fd) => this.comeBackFor(decision, fd));
  }

  status(): BackgroundStatus {
    return { backlog: this.queue.size + this.active.size + this.trees.size, missed: this.missed };
  }

  private want(wanted: Wanted): void {
    const { cause, access, path, opener, extent, device, handle } = wanted;
    const use = { cause, access, path, opener };
    if (extent === 'file') this.add({ device, handle, uses: [use] }, delayOf(wanted));
    else this.trees.add({ ...use, extent, device, handle });
  }

  private comeBackFor(decision: Decision, fd: number): void {
    const path = toRaw(decision.path);
    const mount = this.coverage.plan.tree.mountAt(path);
    if (!mount) return;
    const handle = laneKindOf(mount.type) === 'local' ? addon().handleOf(fd) : NO_NAME;
    const use = { cause: 'unheard', access: 'write', path, opener: NOBODY } as const;
    this.add({ device: mount.device, handle, uses: [use], afterWriters: true }, SETTLE_MS);
  }

  private add(file: QueuedFile, delayMs: number): void {
    if (!this.queue.add(file, delayMs))
      this.trees.catchUp(file.uses.some(({ cause }) => cause !== 'written'));
  }

  private async drain(): Promise<void> {
    if (this.draining) return;
    this.draining = true;
    for (let file; await this.turn(), (file = this.queue.take());) this.begin(file);
    this.draining = false;
  }

  private async scanListed(use: Use): Promise<void> {
    await this.turn();
    const device = this.coverage.plan.tree.mountAt(use.path)?.device ?? '';
    if (this.coverage.plan.targets.has(device))
      this.begin({ device, handle: NO_NAME, uses: [use] });
  }

  private async turn(): Promise<void> {
    while (this.active.size >= AT_ONCE || !this.canScan()) {
      await (this.active.size >= AT_ONCE ? Promise.race(this.active) : sleep(RETRY_MS));
    }
  }

  private begin(file: QueuedFile): void {
    const work: Promise<unknown> = this.scanInEachLane(file).then(() => this.active.delete(work));
    this.active.add(work);
  }

  /** Its links may lie in watches of both modes. */
  private async scanInEachLane(file: QueuedFile): Promise<void> {
    const lanes = file.uses.map((use) =>
      this.coverage.laneFor(use.path, file.device, isOpen(use) ? 'listener' : undefined),
    );
    for (const lane of new Set(lanes)) {
      const part = { ...file, uses: file.uses.filter((_, at) => lanes[at] === lane) };
      if (lane === undefined) this.postpone(part, 'away');
      else await this.scan(part, lane);
    }
  }

  private async scan(file: QueuedFile, lane: number): Promise<void> {
    if (this.hung.postpones(lane, () => this.add(file, 0))) return;
    const fetching = this.fetcher.fetch(file, lane);
    const inTime = await this.hung.watch(lane, OPEN_PATIENCE_MS, fetching);
    const done = fetching.then((fetched) => this.conclude(file, fetched));
    // One that hangs gives up its place to the next.
    if (inTime) await done;
  }

  private async conclude(file: QueuedFile, fetched: Fetched): Promise<void> {
    if (fetched.kind === 'lost') return this.miss(file, fetched.why);
    if (fetched.kind !== 'handed') return this.postpone(file, fetched.kind);
    // The lane has reported a fallback, so the last failure needs nothing more.
    const outcome = await fetched.verdict;
    const failures = (file.failures ?? 0) + 1;
    const failed = outcome && ['error', 'timeout', 'overload'].includes(outcome.reason);
    if (failed && failures < MAX_FAILURES) this.add({ ...file, failures }, RETRY_MS);
  }

  private postpone(file: QueuedFile, why: 'later' | 'away'): void {
    const { postponedAt = performance.now() } = file;
    const waitedMs = performance.now() - postponedAt;
    if (why === 'away' && waitedMs > AWAY_MS) return this.miss(file, 'its filesystem has gone');
    this.add({ ...file, postponedAt }, Math.min(SETTLE_MS + waitedMs / 4, MAX_RETRY_MS));
  }

  /** A file that was only written, and has gone, has harmed nobody. */
  private miss({ uses }: QueuedFile, why: string): void {
    const use = uses.findLast(({ cause }) => cause === 'opened');
    if (!use) return;
    this.missed++;
    // One whose directory went too before it was placed is mostly a temporary file outside the watch.
    if (use.path !== NO_NAME) this.events.emit('missed', use, why);
  }
}
