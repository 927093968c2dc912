// The work that nobody waits for: files that were used in monitor mode or on an earlier verdict,
// written or moved in, those that the quarantine must come back for, and sweeps. This takes it in,
// and wires the queue's parts.
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Coverage } from '../coverage/coverage.js';
import { descriptorBudget } from '../coverage/rules.js';
import type { Quarantining } from '../detections/quarantining.js';
import type { Gate } from '../gate/gate.js';
import { unlessClosed } from '../gate/requests.js';
import { partsOf, type Wanted } from '../model/decision.js';
import type { Events } from '../model/events.js';
import { NO_NAME, toRaw } from '../model/raw.js';
import type { BackgroundStatus } from '../model/results.js';
import { quarantines, type Watch } from '../model/watch.js';
import type { Policy } from '../policy/policy.js';
import { within } from '../sys/within.js';
import { Areas } from './areas.js';
import { Backlogs } from './backlogs.js';
import { CatchUp } from './catch-up.js';
import { Checkpoints, type Directories, type Snapshot } from './checkpoints.js';
import { Fetcher } from './fetcher.js';
import { Filesystems } from './filesystems.js';
import type { Checkpoint, Journaled } from './format.js';
import { Held } from './held.js';
import { HotFiles } from './hot-files.js';
import { HungLanes } from './hung-lanes.js';
import { openWrites } from './open-writes.js';
import { OwedWalks } from './owed-walks.js';
import { QuarantineBacklog } from './quarantine-backlog.js';
import type { QueuedFile } from './queued-file.js';
import { Reported } from './reported.js';
import { Sweeps } from './sweeps.js';
import { Tally } from './tally.js';
import { Trees } from './trees.js';
import { SETTLE_MS, Turns } from './turns.js';
import { Unclosed } from './unclosed.js';
import { type Intake, Walker } from './walker.js';

/** For the disk at the start, for a listener that hangs, and for the log's reader. */
const START_PATIENCE_MS = 3000;
const DRAIN_PATIENCE_MS = 300;
const LOG_PATIENCE_MS = 10_000;
/** Above this a walk slows down, so that a new upload does not wait behind a whole watch. */
const WALK_AHEAD = 10_000;
const WALK_PAUSE_MS = 10_000;
const POLL_MS = 100;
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
  /** No scan waits for a worker. */
  isSpare(): boolean;
  /** Resolves once the log's lines so far have been written. */
  logged(limitMs: number): Promise<void>;
}

function delayOf({ cause, size, presumed }: Wanted): number {
  // A walk may yet show that it was in the watch.
  if (presumed) return 4 * SETTLE_MS;
  // This is nearly always a log that is appended to, and its scans must stay a small cost.
  return cause === 'opened_to_write' ? 5000 + size / 100 : SETTLE_MS;
}

function needsQueue(watch: Watch): boolean {
  const { mode, events, recheck } = watch;
  return (
    mode === 'monitor' || events.includes('write') || recheck === 'background' || quarantines(watch)
  );
}

export class Background {
  readonly sweeps: Sweeps;
  private readonly directory: string;
  private readonly filesystems: Filesystems;
  private readonly reported = new Reported();
  private readonly held: Held;
  private readonly tally: Tally;
  private readonly backlog: Backlogs;
  private readonly unclosed = new Unclosed((file) => this.backlog.add(file, SETTLE_MS));
  private readonly turns: Turns;
  private readonly hotFiles: HotFiles;
  private readonly forQuarantine: QuarantineBacklog;
  private readonly areas: Areas;
  private readonly trees: Trees;
  private readonly catchUp: CatchUp;
  private readonly checkpoints: Checkpoints;
  private readonly owedWalks: OwedWalks;
  private halted = false;
  private detected = false;
  private overflow = { opens: false, at: -Infinity };
  private lossTimer: NodeJS.Timeout | undefined;

  constructor(private readonly parts: BackgroundParts) {
    const { events, gate, coverage, quarantining } = parts;
    const { reported, unclosed } = this;
    const changed = (): void => this.checkpoints.changed();
    const added = (file: QueuedFile): void => this.checkpoints.added({ file });
    const directory = (this.directory = join(parts.policy().state.directory, 'queue'));
    const filesystems = (this.filesystems = new Filesystems(events, coverage));
    const heldLimit = Math.ceil(descriptorBudget(parts.policy()) * HELD_SHARE);
    const held = (this.held = new Held(heldLimit, added));
    const tally = (this.tally = new Tally(events));
    const hung = new HungLanes((lane) => gate.lanes.get(lane) === 'local');
    const backlog = (this.backlog = new Backlogs({
      due: () => this.turns.drain(),
      read: (name) => this.checkpoints.read(name),
      lost: (why) => this.lost(why),
    }));
    const fetcher = new Fetcher(gate, coverage, quarantining, held, reported);
    this.hotFiles = new HotFiles({
      events,
      gate,
      filesystems,
      fetcher,
      isSpare: () => parts.canScan() && parts.isSpare(),
    });
    this.turns = new Turns({
      ...{ coverage, quarantining, backlog, filesystems, held, hung, reported, tally, unclosed },
      fetcher,
      canScan: () => parts.canScan(),
      changed: (detected) => {
        this.detected ||= detected;
        changed();
      },
    });
    this.forQuarantine = new QuarantineBacklog({
      ...{ events, coverage, filesystems, backlog, changed, added },
      epoch: () => this.turns.epoch,
    });
    const intake: Intake = {
      add: (file) => this.add(file, 0),
      room: () => this.roomForWalk(),
      isFull: () => backlog.fullness > 3 / 4,
      unlisted: (use, why) => tally.lostDirectory(use, 'unreadable', why),
      departures: () => gate.drainMoves().catch(unlessClosed),
    };
    const walker = new Walker(coverage, filesystems, hung, intake);
    this.owedWalks = new OwedWalks(gate, () => [this.areas, this.trees]);
    const walksChanged = (): void => {
      this.owedWalks.changed();
      changed();
    };
    const areas = (this.areas = new Areas(gate, coverage, walksChanged));
    this.catchUp = new CatchUp(
      areas,
      coverage,
      filesystems,
      walker,
      intake,
      toRaw(directory),
      walksChanged,
    );
    this.trees = new Trees(coverage, filesystems, walker, {
      changed: walksChanged,
      overflowed: (opens) => this.overflowed(opens),
      gaveUp: (tree) => tally.lostDirectory(tree, 'unmounted', 'its filesystem has gone'),
    });
    this.checkpoints = new Checkpoints(events, directory, {
      adopt: (checkpoint, directories) => this.adopt(checkpoint, directories),
      replay: (entry) => this.replay(entry),
      lost: (why) => this.lost(why),
      snapshot: () => this.snapshot(),
      isNeeded: () => parts.policy().watch.some(needsQueue),
      saved: (segment) => backlog.saved(segment),
    });
    this.sweeps = new Sweeps({
      ...{ events, gate, coverage, filesystems, hung },
      files: backlog.swept,
      policy: () => parts.policy(),
      canScan: () => parts.canScan(),
      settled: () => parts.logged(LOG_PATIENCE_MS).then(() => quarantining.drained()),
    });
    this.subscribe(events);
  }

  /** Call once the marks are placed. From its end on, no write is missed for a crash. */
  async start(): Promise<void> {
    const loading = this.checkpoints.save().then(() => this.owedWalks.started());
    await within(START_PATIENCE_MS, Promise.all([loading, this.sweeps.start()]));
  }

  /** Call before the marks go, and `save` once the gate has reported its last. */
  async halt(): Promise<void> {
    this.turns.halt();
    this.hotFiles.halt();
    this.sweeps.halt();
    this.halted = true;
    await within(DRAIN_PATIENCE_MS, this.areas.advance());
    this.areas.freeze();
  }

  /** Call after `halt`, and before the marks go too. */
  async noteOpenWrites(): Promise<void> {
    const { plan } = this.parts.coverage;
    for await (const file of openWrites(
      this.areas.present(),
      this.filesystems,
      plan,
      this.parts.policy(),
    ))
      this.backlog.add(file, 0);
  }

  async save(): Promise<void> {
    await Promise.all([this.checkpoints.started && this.checkpoints.save(), this.sweeps.save()]);
  }

  status(): BackgroundStatus {
    const others = [...this.turns.files(), ...this.trees.all(), ...this.catchUp.owed()];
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
    events.on('reloaded', () => {
      this.turns.renewEpoch();
      this.reported.clear();
      this.checkpoints.changed();
    });
    events.on('coverage_checked', () => {
      this.areas.update();
      this.owedWalks.changed();
      void this.catchUp.wake();
    });
  }

  private want(wanted: Wanted, fd: number): void {
    const { cause, access, path, opener, presumed, extent, device, handle, file_id } = wanted;
    const use = { cause, access, path, opener, ...(presumed && { presumed }) };
    const common = { ...this.filesystems.homeOn(device), handle, queuedAt: Date.now() };
    // It may have been opened since any earlier report, though it has not changed.
    if (cause === 'unheard') this.reported.clear();
    const slipped = extent === 'slipped_file' || extent === 'slipped_tree';
    // Every directory that leaves has a walk for its new files, which must not count for itself.
    if (slipped && !this.owedWalks.at(path, extent === 'slipped_file')) return;
    if (extent !== 'file' && extent !== 'slipped_file') {
      const since = extent === 'departed' ? this.areas.unheardSince(path) : 0;
      if (extent === 'departed') this.unclosed.recallAll(path);
      const tree = { ...common, ...use, extent: slipped ? 'departed' : extent, since } as const;
      this.checkpoints.added({ tree });
      return this.trees.add(tree);
    }
    const file: QueuedFile = { ...common, uses: [use] };
    if (handle === NO_NAME) {
      const { inode } = partsOf(file_id);
      if (inode !== '0') file.inode = inode;
      this.held.hold(file, fd);
    }
    if (this.backlog.fullness >= 1) {
      // No walk finds what has left, or looks in an enforcing watch for what was only opened.
      if (slipped || cause === 'rechecked')
        return this.tally.lost(file, 'overload', 'the queue is full', false);
      return this.overflowed(cause !== 'written');
    }
    if (cause === 'written') this.unclosed.release(file);
    this.checkpoints.added({ file });
    this.add(file, delayOf(wanted));
  }

  private add(file: QueuedFile, delayMs: number): void {
    this.backlog.add(file, delayMs, file.handle === NO_NAME && this.held.has(file));
    this.checkpoints.changed();
  }

  private async roomForWalk(): Promise<void> {
    const until = performance.now() + WALK_PAUSE_MS;
    const ahead = (): boolean => this.backlog.scans.size > WALK_AHEAD && performance.now() < until;
    while (this.backlog.fullness > 1 / 2 || ahead())
      await sleep(POLL_MS, undefined, { ref: false });
  }

  private overflowed(opens: boolean): void {
    this.areas.owe({ opens, all: false });
    this.unclosed.recallAll();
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
    this.areas.adopt(checkpoint, directories);
    this.backlog.adopt(checkpoint, SETTLE_MS);
    for (const tree of checkpoint.trees) this.trees.add(tree);
    this.owedWalks.changed();
    void this.catchUp.wake();
  }

  private replay(entry: Journaled): void {
    if ('tree' in entry) this.trees.add(entry.tree);
    else this.backlog.add(entry.file, SETTLE_MS);
  }

  private async snapshot(): Promise<Snapshot> {
    if (!this.halted) await within(DRAIN_PATIENCE_MS, this.areas.advance());
    const { files, segments } = this.backlog.snapshot();
    const taking = this.parts.quarantining
      .pending()
      .map(({ decision, file }) => this.forQuarantine.threatOf(decision, file));
    const pending = [...this.turns.files(), ...taking, ...files, ...this.unclosed.files()];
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
