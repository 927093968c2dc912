// Scans files that were written or moved in, once they have settled, a few at a time. It remembers
// paths and never descriptors, so that it keeps no filesystem busy while it waits.
import { setTimeout as sleep } from 'node:timers/promises';
import type { Opener } from '../model/decision.js';
import type { Gate } from '../gate/gate.js';
import type { Events } from '../model/events.js';
import { isWithin, NO_NAME, type Raw, ROOT } from '../model/raw.js';
import type { Coverage } from '../coverage/coverage.js';
import { HungLanes } from './hung-lanes.js';
import { withFileAt } from './no-links.js';
import { type Batch, entriesOf, walk } from './walk.js';
import type { Scanning } from '../scan/scanning.js';

const SETTLE_MS = 250;
/** A file that is written again and again is still scanned this often. */
const MAX_DELAY_MS = 10_000;
const MAX_FILES = 20_000;
const MAX_DIRECTORIES = 1000;
const AT_ONCE = 4;
const MAX_ATTEMPTS = 3;
const RETRY_MS = 500;
const CATCH_UP_EVERY_MS = 10_000;

const OPEN_PATIENCE_MS = 5000;
const LIST_PATIENCE_MS = 180_000;
const NOBODY: Opener<Raw> = { pid: 0, uid: -1, exe: NO_NAME, login_uid: -1, cgroup: NO_NAME };

interface Written {
  writer: Opener<Raw>;
  first: number;
  last: number;
}

export class WriteScanner {
  /** By path, in the order in which they fall due. */
  private readonly files = new Map<Raw, Written>();
  private readonly directories = new Map<Raw, Opener<Raw>>();
  private readonly active = new Set<Promise<unknown>>();
  private readonly hung = new HungLanes(() => this.catchUp());
  private behind = false;
  private nextCatchUp = 0;
  private draining = false;
  private walking = false;

  constructor(
    private readonly events: Events,
    private readonly gate: Gate,
    private readonly coverage: Coverage,
    private readonly scanning: Scanning,
    /** Whether a scan could succeed now, and what it finds be dealt with. */
    private readonly canScan: () => boolean,
  ) {
    events.on('changes_missed', () => this.catchUp());
    events.on('change', ({ wanted, directory, path, opener }) => {
      if (!wanted) return;
      if (directory) this.addDirectory(path, opener);
      else this.addFile(path, opener);
    });
  }

  private catchUp(): void {
    if (this.behind) return;
    this.behind = true;
    this.events.emit('catching_up');
    this.events.emit('verdicts_stale', 'lost_events', 'events were lost');
    if (!this.walking) void this.walkAll();
  }

  private addFile(path: Raw, opener: Opener<Raw>): void {
    const now = performance.now();
    const known = this.files.get(path);
    if (!known && this.files.size >= MAX_FILES) return this.catchUp();
    if (known && now - known.first > MAX_DELAY_MS) return;
    this.files.delete(path);
    // A process that has already gone cannot be named, but an earlier event may have named it.
    const writer = opener.uid < 0 && known ? known.writer : opener;
    this.files.set(path, { writer, first: known?.first ?? now, last: now });
    if (!this.draining) void this.drain();
  }

  private addDirectory(path: Raw, mover: Opener<Raw>): void {
    if (this.directories.size >= MAX_DIRECTORIES) return this.catchUp();
    this.directories.set(path, mover);
    if (!this.walking) void this.walkAll();
  }

  private async drain(): Promise<void> {
    this.draining = true;
    for (const [path, written] of this.files) {
      const wait = written.last + SETTLE_MS - performance.now();
      if (wait > 0) await sleep(wait);
      await this.turn();
      if (this.files.get(path) !== written) continue;
      this.files.delete(path);
      this.begin(path, written.writer);
    }
    this.draining = false;
  }

  private async walkAll(): Promise<void> {
    this.walking = true;
    while (this.behind || this.directories.size > 0) {
      // Lets a burst of overflows share one walk, and a lasting flood cause few.
      await sleep(SETTLE_MS);
      if (this.behind && performance.now() >= this.nextCatchUp) {
        this.nextCatchUp = performance.now() + CATCH_UP_EVERY_MS;
        this.behind = false;
        this.directories.clear();
        this.directories.set(ROOT, NOBODY);
      }
      for (const [directory, mover] of [...this.directories]) {
        this.directories.delete(directory);
        for (const top of this.watchedParts(directory)) await this.scanTree(top, mover);
      }
    }
    this.walking = false;
  }

  /** The topmost directories at or below `directory` in which writes are scanned. */
  private watchedParts(directory: Raw): Raw[] {
    const watched = this.coverage.plan.watches
      .filter(({ watch }) => watch.events.includes('write'))
      .map(({ path }) => path);
    if (watched.some((path) => isWithin(directory, path))) return [directory];
    return watched.filter(
      (path) =>
        isWithin(path, directory) &&
        !watched.some((other) => other !== path && isWithin(path, other)),
    );
  }

  private async scanTree(top: Raw, mover: Opener<Raw>): Promise<void> {
    for await (const { kind, path } of walk(top, {
      list: (directory) => this.list(directory, mover),
    })) {
      // An error means that a directory has gone or moved, and a move has an event of its own.
      if (kind !== 'file') continue;
      await this.turn();
      this.begin(path, mover);
    }
  }

  /** Lists only what is gated, and only for as long as its filesystem answers. */
  private async *list(directory: Raw, mover: Opener<Raw>): AsyncGenerator<Batch> {
    const lane = this.coverage.laneAt(directory);
    if (lane === undefined) return;
    if (this.hung.postpones(lane, () => this.addDirectory(directory, mover))) return;
    const batches = entriesOf(directory);
    for (;;) {
      const next = await this.hung.watch(lane, LIST_PATIENCE_MS, batches.next());
      if (!next || next.done) break;
      yield next.value;
    }
    batches.return().catch(() => undefined);
  }

  private async turn(): Promise<void> {
    while (this.active.size >= AT_ONCE || !this.canScan()) {
      await (this.active.size >= AT_ONCE ? Promise.race(this.active) : sleep(RETRY_MS));
    }
  }

  private begin(path: Raw, writer: Opener<Raw>): void {
    const work: Promise<unknown> = this.scan(path, writer).then(() => this.active.delete(work));
    this.active.add(work);
  }

  private async scan(path: Raw, writer: Opener<Raw>): Promise<void> {
    for (let attempt = 1; attempt <= MAX_ATTEMPTS; attempt++) {
      const lane = this.coverage.laneAt(path);
      if (lane === undefined) return;
      if (this.hung.postpones(lane, () => this.addFile(path, writer))) return;
      const handing = withFileAt(path, async (fd) => ({
        verdict: this.scanning.outcomeOf(lane, await this.gate.inspect(lane, fd, writer)),
      }));
      const handed = await this.hung.watch(lane, OPEN_PATIENCE_MS, handing).catch(() => null);
      const outcome = await handed?.verdict;
      if (!outcome || !['error', 'timeout', 'overload'].includes(outcome.reason)) return;
      do await sleep(RETRY_MS);
      while (!this.canScan());
    }
  }
}
