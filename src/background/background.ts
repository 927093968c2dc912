// The work that nobody waits for: files that were used in monitor mode, written or moved in, and
// those that the quarantine must come back for. This takes it in, and wires the queue's parts.
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Coverage } from '../coverage/coverage.js';
import { laneKindOf } from '../coverage/kinds.js';
import { descriptorBudget } from '../coverage/rules.js';
import type { Quarantining } from '../detections/quarantining.js';
import type { Gate } from '../gate/gate.js';
import { type Decision, NOBODY, type Wanted } from '../model/decision.js';
import type { Events, FileToQuarantine } from '../model/events.js';
import { NO_NAME, type Raw, toRaw } from '../model/raw.js';
import type { BackgroundStatus } from '../model/results.js';
import type { Policy } from '../policy/policy.js';
import { addon } from '../sys/addon.js';
import { within } from '../sys/within.js';
import { Areas } from './areas.js';
import { Backlog } from './backlog.js';
import { CatchUp } from './catch-up.js';
import { Fetcher } from './fetcher.js';
import { Filesystems } from './filesystems.js';
import type { Checkpoint } from './format.js';
import { Held } from './held.js';
import { HungLanes } from './hung-lanes.js';
import { type Directories, Keeper, type Snapshot } from './keeper.js';
import { identityOf, type QueuedFile } from './queued-file.js';
import { Reported } from './reported.js';
import { Tally } from './tally.js';
import { Trees } from './trees.js';
import { SETTLE_MS, Turns } from './turns.js';
import { type Intake, Walker } from './walker.js';

/** For the disk at the start, for a listener that hangs, and for the log's reader. */
const START_PATIENCE_MS = 3000;
const DRAIN_PATIENCE_MS = 300;
const LOG_PATIENCE_MS = 10_000;
/** Above this a walk slows down, so that a new upload does not wait behind a whole watch. */
const WALK_AHEAD = 10_000;
const WALK_PAUSE_MS = 10_000;
const POLL_MS = 100;
/** No walk finds the quarantine's files again, so they may overfill the backlog. */
const THREAT_FULLNESS = 1.25;
/** The share of the descriptor budget for files with no handle. */
const HELD_SHARE = 1 / 8;
const OVERFLOW_LINE_MS = 10_000;
const LOSS_SHOWS_MS = 30_000;

export interface BackgroundParts {
  events: Events;
  gate: Gate;
  coverage: Coverage;
  quarantining: Quarantining;
  policy(): Policy;
  canScan(): boolean;
  /** Resolves once the log's lines so far have been written. */
  logged(limitMs: number): Promise<void>;
}

function delayOf({ cause, size }: Wanted): number {
  // This is nearly always a log that is appended to, and its scans must stay a small cost.
  return cause === 'opened_to_write' ? 5000 + size / 100 : SETTLE_MS;
}

export class Background {
  private readonly directory: string;
  private readonly filesystems: Filesystems;
  private readonly reported = new Reported();
  private readonly held: Held;
  private readonly tally: Tally;
  private readonly backlog: Backlog;
  private readonly turns: Turns;
  private readonly areas: Areas;
  private readonly trees: Trees;
  private readonly catchUp: CatchUp;
  private readonly keeper: Keeper;
  private halted = false;
  private detected = false;
  private overflow = { opens: false, at: -Infinity };
  private lossTimer: NodeJS.Timeout | undefined;

  constructor(private readonly parts: BackgroundParts) {
    const { events, gate, coverage, quarantining } = parts;
    const { reported } = this;
    const changed = (): void => this.keeper.changed();
    const directory = (this.directory = join(parts.policy().state.directory, 'queue'));
    const filesystems = (this.filesystems = new Filesystems(events, coverage));
    const heldLimit = Math.ceil(descriptorBudget(parts.policy()) * HELD_SHARE);
    const held = (this.held = new Held(heldLimit));
    const tally = (this.tally = new Tally(events));
    const hung = new HungLanes((lane) => gate.lanes.get(lane) === 'local');
    const backlog = (this.backlog = new Backlog({
      due: () => void this.turns.drain(),
      read: (name) => this.keeper.read(name),
      lost: (why) => this.lost(why),
    }));
    this.turns = new Turns({
      ...{ coverage, quarantining, backlog, filesystems, held, hung, reported, tally },
      fetcher: new Fetcher(gate, coverage, quarantining, held, reported),
      canScan: () => parts.canScan(),
      changed: (detected) => {
        this.detected ||= detected;
        changed();
      },
    });
    const intake: Intake = {
      add: (file) => this.add(file, 0),
      room: () => this.roomForWalk(),
      unlisted: (use, why) => tally.lostDirectory(use, 'unreadable', why),
    };
    const walker = new Walker(coverage, filesystems, hung, intake);
    const areas = (this.areas = new Areas(gate, coverage, changed));
    this.catchUp = new CatchUp(
      areas,
      coverage,
      filesystems,
      walker,
      intake,
      toRaw(directory),
      changed,
    );
    this.trees = new Trees(coverage, filesystems, walker, {
      changed,
      overflowed: (opens) => this.overflowed(opens),
      gaveUp: (tree) => tally.lostDirectory(tree, 'unmounted', 'its filesystem has gone'),
    });
    this.keeper = new Keeper(events, directory, {
      adopt: (checkpoint, directories) => this.adopt(checkpoint, directories),
      lost: (why) => this.lost(why),
      snapshot: () => this.snapshot(),
      saved: (segment) => backlog.saved(segment),
    });
    this.subscribe(events);
  }

  /** Call once the marks are placed. From its end on, no write is missed for a crash. */
  async start(): Promise<void> {
    await within(START_PATIENCE_MS, this.keeper.save());
  }

  /** Call before the marks go, and `save` once the gate has reported its last. */
  async halt(): Promise<void> {
    this.turns.halt();
    this.halted = true;
    await within(DRAIN_PATIENCE_MS, this.areas.advance());
    this.areas.freeze();
  }

  async save(): Promise<void> {
    if (this.keeper.started) await this.keeper.save();
  }

  status(): BackgroundStatus {
    const others = [...this.turns.active, ...this.trees.all(), ...this.catchUp.owed()];
    const oldest = Math.min(this.backlog.oldest(), ...others.map(({ queuedAt }) => queuedAt));
    return {
      backlog: this.backlog.size + others.length,
      missed: this.tally.missed,
      oldest_seconds: Math.max(Math.floor((Date.now() - oldest) / 1000), 0),
      unscanned: { ...this.tally.unscanned },
    };
  }

  private subscribe(events: Events): void {
    events.on('wanted', (wanted, fd) => this.want(wanted, fd));
    events.on('changes_missed', (opens) => this.overflowed(opens));
    events.on('quarantine_postponed', (decision, fd) => this.awaitWriters(decision, fd));
    events.on('quarantine_deferred', (decision, file) => this.defer(decision, file));
    events.on('threat', (_decision, file) => file && this.keeper.changed());
    events.on('quarantined', () => this.keeper.changed());
    events.on('reloaded', () => {
      this.turns.renewEpoch();
      this.reported.clear();
    });
    events.on('coverage_checked', () => {
      this.areas.update();
      void this.catchUp.wake();
    });
  }

  private want(wanted: Wanted, fd: number): void {
    const { cause, access, path, opener, extent, device, handle, file_id } = wanted;
    const use = { cause, access, path, opener };
    const common = { ...this.filesystems.homeOn(device), handle, queuedAt: Date.now() };
    if (extent !== 'file') {
      const since = extent === 'departed' ? this.areas.unheardSince(device) : 0;
      if (extent === 'departed') this.turns.recallUnclosed(path);
      return this.trees.add({ ...common, ...use, extent, since });
    }
    const file: QueuedFile = { ...common, uses: [use] };
    if (handle === NO_NAME) {
      const inode = file_id.slice(file_id.lastIndexOf(':') + 1);
      if (inode !== '0') file.inode = inode;
      this.held.hold(file, fd);
    }
    if (cause === 'written') this.turns.unclosed.delete(identityOf(file));
    if (this.backlog.fullness < 1) this.add(file, delayOf(wanted));
    else this.overflowed(cause !== 'written');
  }

  private add(file: QueuedFile, delayMs: number): void {
    this.backlog.add(file, delayMs, file.handle === NO_NAME && this.held.has(file));
    this.keeper.changed();
  }

  private entryFor({ path, file_id }: Decision, handle: Raw): QueuedFile {
    const { targets, tree } = this.parts.coverage.plan;
    const [major, minor, inode] = file_id.split(':');
    // A file of a subvolume or an overlay has a device that no mount has.
    const own = `${major}:${minor}`;
    const device =
      handle !== NO_NAME && targets.has(own) ? own : (tree.mountAt(toRaw(path))?.device ?? own);
    return {
      ...this.filesystems.homeOn(device),
      handle,
      inode,
      uses: [{ cause: 'unheard', access: 'write', path: toRaw(path), opener: NOBODY }],
      queuedAt: Date.now(),
    };
  }

  private awaitWriters(decision: Decision, fd: number): void {
    const mount = this.parts.coverage.plan.tree.mountAt(toRaw(decision.path));
    if (!mount) return;
    const handle = laneKindOf(mount.type) === 'local' ? addon().handleOf(fd) : NO_NAME;
    this.add({ ...this.entryFor(decision, handle), afterWriters: true }, SETTLE_MS);
  }

  private threatOf(
    decision: Decision,
    { handle, size, modifiedNs }: Omit<FileToQuarantine, 'fd'>,
  ): QueuedFile {
    const pathless = { ...decision, path: undefined };
    const threat = {
      epoch: this.turns.epoch,
      decision: pathless,
      size,
      modifiedNs: String(modifiedNs),
    };
    return { ...this.entryFor(decision, handle), byName: true, threat };
  }

  private defer(decision: Decision, file: Omit<FileToQuarantine, 'fd'>): void {
    if (this.backlog.fullness < THREAT_FULLNESS) {
      this.backlog.add(this.threatOf(decision, file), SETTLE_MS, true);
      return this.keeper.changed();
    }
    const detail = 'too many files are waiting; it is tried again at its next open';
    this.parts.events.emit('quarantine_failed', decision, detail);
  }

  private async roomForWalk(): Promise<void> {
    const until = performance.now() + WALK_PAUSE_MS;
    const ahead = (): boolean => this.backlog.size > WALK_AHEAD && performance.now() < until;
    while (this.backlog.fullness > 1 / 2 || ahead())
      await sleep(POLL_MS, undefined, { ref: false });
  }

  private overflowed(opens: boolean): void {
    this.areas.owe({ opens, all: false });
    this.turns.recallUnclosed();
    void this.catchUp.wake();
    const now = performance.now();
    if (now - this.overflow.at < OVERFLOW_LINE_MS && (this.overflow.opens || !opens)) return;
    this.overflow = { opens, at: now };
    this.parts.events.emit('catching_up', opens);
  }

  private lost(why: string): void {
    const { events } = this.parts;
    this.areas.owe({ opens: true, all: true });
    void this.catchUp.wake();
    if (this.lossTimer) return;
    const sentence = `Part of the background queue in ${this.directory} is lost: its file ${why}. The watches that monitor or scan writes are walked instead.`;
    events.emit('trouble', 'queue', sentence);
    this.lossTimer = setTimeout(() => {
      this.lossTimer = undefined;
      events.emit('trouble', 'queue', null);
    }, LOSS_SHOWS_MS).unref();
  }

  private adopt(checkpoint: Checkpoint, directories: Directories | undefined): void {
    this.reported.adopt(checkpoint.reported);
    this.areas.adopt(checkpoint.areas, directories);
    this.backlog.adopt(checkpoint, SETTLE_MS);
    for (const tree of checkpoint.trees) this.trees.add(tree);
    void this.catchUp.wake();
  }

  private async snapshot(): Promise<Snapshot> {
    if (!this.halted) await within(DRAIN_PATIENCE_MS, this.areas.advance());
    const { files, segments } = this.backlog.snapshot();
    const taking = this.parts.quarantining
      .pending()
      .map(({ decision, file }) => this.threatOf(decision, file));
    const pending = [...this.turns.active, ...taking, ...files, ...this.turns.unclosed.values()];
    const snapshot = {
      files: pending.map((file) => this.held.located(file)),
      segments,
      trees: this.trees.all().map((tree) => ({ ...tree })),
      ...this.areas.snapshot(),
      reported: this.reported.snapshot(),
    };
    if (this.detected) {
      this.detected = false;
      await this.parts.logged(LOG_PATIENCE_MS);
    }
    return snapshot;
  }
}
