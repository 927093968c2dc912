// Gives the backlog's files their turns, a few at a time, and decides what becomes of each.
import { randomUUID } from 'node:crypto';
import pLimit from 'p-limit';
import type { Coverage } from '../coverage/coverage.js';
import type { Quarantining } from '../detections/quarantining.js';
import { SMALL_AT_ONCE } from '../detections/taking-line.js';
import { isThreat, type Reason, type UnscannedReason } from '../model/decision.js';
import { bytesOf, NO_NAME, type Raw } from '../model/raw.js';
import { within } from '../sys/within.js';
import type { Backlog } from './backlog.js';
import type { Backlogs } from './backlogs.js';
import type { Fetched, Fetcher } from './fetcher.js';
import type { Filesystems } from './filesystems.js';
import type { Held } from './held.js';
import type { HungLanes } from './hung-lanes.js';
import {
  identityOf,
  isOpen,
  isSwept,
  judgedUses,
  keyOf,
  pathOf,
  type QueuedFile,
} from './queued-file.js';
import type { Reported } from './reported.js';
import { Slots } from './slots.js';
import { LONG_PATIENCE_MS } from './swept-files.js';
import type { Tally } from './tally.js';
import type { Unclosed } from './unclosed.js';

/** A turn is a chain of short steps, and on a busy host each waits for the event loop to come round. */
const SCAN_SLOTS = 12;
/** More would only wait for a worker, and keep their filesystems busy. */
const LARGE_SCANS = 4;
const SWEEP_SLOTS = 8;
/** Of those, for files that are large or may hang. Workers and turns must be left for an upload. */
const SLOW_SWEEP_SLOTS = 2;
const SMALL_BYTES = 2 ** 20;
/** For its user to be done with it, and with its filesystem. */
export const SETTLE_MS = 250;
const MAX_FAILURES = 3;
const RETRY_MS = 500;
const MAX_RETRY_MS = 2000;
/** How long a file waits for its filesystem to be mounted again. */
const PATIENCE_MS = 600_000;
const OPEN_PATIENCE_MS = 5000;

export interface TurnParts {
  coverage: Coverage;
  quarantining: Quarantining;
  backlog: Backlogs;
  filesystems: Filesystems;
  fetcher: Fetcher;
  held: Held;
  hung: HungLanes;
  reported: Reported;
  tally: Tally;
  unclosed: Unclosed;
  canScan(): boolean;
  changed(detected: boolean): void;
}

/** What is left to do once a file has given up its place in the lane. */
interface Attempt {
  large?: boolean;
  quarantining?: Promise<void>;
}

export class Turns {
  /** Stands for the policy in force. */
  epoch = randomUUID();
  /** The files that are having their turn. One that hangs gives up its slot, and stays here. */
  private readonly active = new Set<QueuedFile>();
  private readonly slots: Slots[];
  private readonly largeScans = pLimit(LARGE_SCANS);
  private readonly slowSweeps = pLimit(SLOW_SWEEP_SLOTS);
  private halted = false;

  constructor(private readonly parts: TurnParts) {
    const { backlog, quarantining, held } = parts;
    const slotsFor = (count: number, line: Pick<Backlog, 'take'>, isOpen: () => boolean): Slots =>
      new Slots(count, {
        isOpen,
        take: () => (this.halted ? undefined : line.take()),
        // Each link of a threat or a swept file has an entry, and they go one after another.
        groupOf: (file) => (file.threat || isSwept(file) ? identityOf(file) : undefined),
        begin: (file) => this.begin(held.located(file)),
      });
    this.slots = [
      slotsFor(SCAN_SLOTS, backlog.scans, () => parts.canScan()),
      // A threat that has changed needs another scan.
      slotsFor(SMALL_AT_ONCE, backlog.threats, () => parts.canScan() && quarantining.hasPlace()),
      slotsFor(SWEEP_SLOTS, backlog.swept, () => parts.canScan()),
    ];
  }

  /** The files that have left the backlog, and are not done with. A sweep keeps its own count. */
  files(): QueuedFile[] {
    const all = [...this.active, ...this.slots.flatMap((slots) => slots.waiting())];
    return all.filter((file) => !isSwept(file));
  }

  /** What has not been concluded by now stays pending. */
  halt(): void {
    this.halted = true;
  }

  renewEpoch(): void {
    this.epoch = randomUUID();
  }

  drain(): void {
    for (const slots of this.slots) void slots.drain();
  }

  /** Its links may lie in watches of both modes. */
  private async begin(file: QueuedFile): Promise<void> {
    const { coverage, filesystems, backlog, held } = this.parts;
    // Two turns at once could each report it.
    const identity = identityOf(file);
    if ([...this.active].some((other) => identityOf(other) === identity))
      return backlog.add(file, SETTLE_MS, true);
    const device = filesystems.find(file);
    const lanes = judgedUses(file).map((use) => {
      const heard = isOpen(use) || use.path === NO_NAME ? 'listener' : undefined;
      const role = use.cause === 'rechecked' ? 'gate' : heard;
      return device && coverage.laneFor(use.path, device, role);
    });
    const shares = [...new Set(lanes)].map((lane) => {
      const share = { ...file, uses: file.uses.filter((_, at) => lanes[at] === lane) };
      this.active.add(share);
      return { lane, share };
    });
    for (const { lane, share } of shares) {
      if (device && typeof lane === 'number') await this.turn(share, device, lane);
      else await this.conclude(share, { kind: 'away' });
    }
    if (!backlog.has(keyOf(file)) && !file.byName) held.done(file);
  }

  /** One that hangs gives up its place to the next. */
  private async turn(
    file: QueuedFile,
    device: string,
    lane: number,
    mayBeLarge = false,
  ): Promise<void> {
    const { hung } = this.parts;
    const attempt = (): Promise<Attempt> =>
      hung.inTurn(lane, () => this.attempt(file, device, lane, mayBeLarge));
    // A large one has its place there already.
    const mayHang = !mayBeLarge && isSwept(file) && !hung.isLocal(lane);
    const { large, quarantining } = await (mayHang ? this.slowSweeps(attempt) : attempt());
    const fewAtOnce = isSwept(file) ? this.slowSweeps : this.largeScans;
    if (large) await fewAtOnce(() => this.turn(file, device, lane, true));
    else if (quarantining) await within(OPEN_PATIENCE_MS, quarantining);
  }

  private async attempt(
    file: QueuedFile,
    device: string,
    lane: number,
    mayBeLarge: boolean,
  ): Promise<Attempt> {
    const { hung, fetcher, held, filesystems, backlog } = this.parts;
    const dropped = isSwept(file) && !backlog.swept.isOpen(file);
    const later = this.halted || dropped || hung.isLeftAlone(lane);
    // It may have waited long, and has kept nothing busy.
    if (later || filesystems.find(file) !== device) {
      await this.conclude(file, { kind: later ? 'later' : 'away' });
      return {};
    }
    // On other lanes few turns run in any case, and a second open may cost much.
    const maxScanBytes = hung.isLocal(lane) && !mayBeLarge ? SMALL_BYTES : Infinity;
    const terms = { epoch: this.epoch, maxScanBytes };
    const fetching = fetcher.fetch(held.located(file), device, lane, terms);
    const kind = (await hung.watch(lane, OPEN_PATIENCE_MS, fetching))?.kind;
    if (kind === 'large') return { large: true };
    if (!kind && isSwept(file)) {
      void within(LONG_PATIENCE_MS, fetching).then((fetched) => {
        if (!fetched) backlog.swept.end(file, 'timeout', 'its filesystem does not answer');
      });
    }
    const concluded = fetching.then((fetched) => this.conclude(file, fetched));
    if (kind === 'quarantining') return { quarantining: concluded };
    if (kind) await hung.watch(lane, OPEN_PATIENCE_MS, concluded);
    return {};
  }

  private async conclude(file: QueuedFile, fetched: Fetched): Promise<void> {
    const reason = fetched.kind === 'handed' ? await fetched.ended : undefined;
    const taken = fetched.kind === 'quarantining' && (await fetched.taken);
    const detected = isThreat(reason);
    // A stop makes scans fail.
    if (this.halted && !detected && !taken && reason !== 'clean') return;
    this.active.delete(file);
    if (isSwept(file)) return this.parts.backlog.swept.conclude(file, fetched, reason);
    if (fetched.kind === 'lost') {
      this.lose(file, fetched.reason, fetched.why);
      if (fetched.renumbered) this.parts.backlog.add({ ...file, inode: undefined }, 0);
    } else if (fetched.kind === 'handed' && reason) {
      if (this.isRetried(file, reason)) return;
      if (!file.threat) this.parts.tally.ended(reason);
      this.leaveQuarantine(file);
      const final = detected || reason === 'oversize' || reason === 'encrypted';
      if (final && !file.uses.every(isOpen))
        this.parts.reported.add(identityOf(file), fetched.stamp);
      if (final) this.queueLinks(file, fetched.links);
      if (fetched.writer) this.awaitClose(file);
      // It is stored as it was.
      if (fetched.writer && file.unclosedAt !== undefined && !detected) return;
    } else if (fetched.kind === 'away' || fetched.kind === 'handed') {
      if (this.waitedMs(file) < PATIENCE_MS) return this.postpone(file);
      this.lose(file, 'unmounted', 'its filesystem has gone');
    } else if (fetched.kind !== 'needless' && !taken) return this.postpone(file);
    this.parts.changed(detected);
  }

  private isRetried(file: QueuedFile, reason: Reason): boolean {
    const failures = (file.failures ?? 0) + 1;
    if (reason === 'overload') this.postpone(file);
    else if ((reason === 'error' || reason === 'timeout') && failures < MAX_FAILURES)
      this.parts.backlog.add({ ...file, failures }, RETRY_MS, this.parts.held.has(file));
    else return false;
    return true;
  }

  private waitedMs({ postponedAt }: QueuedFile): number {
    return postponedAt === undefined ? 0 : Math.max(Date.now() - postponedAt, 0);
  }

  private postpone(file: QueuedFile): void {
    const { backlog, held } = this.parts;
    const delayMs = Math.min(SETTLE_MS + this.waitedMs(file) / 4, MAX_RETRY_MS);
    backlog.add({ ...file, postponedAt: file.postponedAt ?? Date.now() }, delayMs, held.has(file));
  }

  /** Each is reported, and taken, by itself. */
  private queueLinks(file: QueuedFile, links: Raw[]): void {
    for (const path of links) {
      const uses = file.uses
        .filter(({ cause }) => cause === 'written')
        .map((use) => ({ ...use, path }));
      if (uses.length > 0)
        this.parts.backlog.add({ ...file, uses, earlierNames: undefined, byName: true }, SETTLE_MS);
    }
  }

  /** Even if its close is in the backlog by now, since that may not say where it lay. */
  private awaitClose(file: QueuedFile): void {
    const uses = file.uses.filter(({ cause }) => cause === 'written');
    if (!this.parts.unclosed.keep({ ...file, uses })) this.postpone({ ...file, uses });
  }

  private leaveQuarantine({ threat }: QueuedFile): void {
    if (threat) this.parts.quarantining.forget(threat.decision.file_id);
  }

  private lose(file: QueuedFile, reason: UnscannedReason, why: string): void {
    const { reported, tally, held, quarantining } = this.parts;
    this.leaveQuarantine(file);
    const certain = file.handle !== NO_NAME || held.has(file);
    if (file.threat && !(reason === 'gone' && certain))
      quarantining.giveUp({ ...file.threat.decision, path: bytesOf(pathOf(file)) }, why);
    // These have had their verdict, and mostly it is the quarantine that has taken them.
    const judged = file.threat !== undefined || file.afterWriters === true;
    if (judged || (!file.uses.some(isOpen) && reported.has(identityOf(file)))) return;
    tally.lost(file, reason, why, certain);
  }
}
