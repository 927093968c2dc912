// One sweep: it walks each part, and gives the queue a few files at a time.
import { setTimeout as sleep } from 'node:timers/promises';
import type { Coverage } from '../../coverage/coverage.js';
import type { Gate } from '../../gate/gate.js';
import { NOBODY, type Use } from '../../model/decision.js';
import { whyUnreadable } from '../../model/printable.js';
import { NO_NAME, type Raw, ROOT, spell } from '../../model/raw.js';
import type { Policy } from '../../policy/policy.js';
import type { Filesystems } from '../filesystems.js';
import type { HungLanes } from '../hung-lanes.js';
import { statsAt } from '../no-links.js';
import { pathOf, type QueuedFile } from '../queued-file.js';
import { LONG_PATIENCE_MS, type OnEnd, type SweptFiles } from '../swept-files.js';
import { type Intake, Walker } from '../walker.js';
import { Account } from './account.js';
import { allBelow, boundariesBelow, exclusionIn, isInPlace, type Part, partsOf } from './parts.js';
import { type Candidate, Sieve, SIFTED_AT_ONCE } from './sieve.js';
import type { Progress } from './stored.js';

/** The walk waits while so many files do. */
const AHEAD = 256;
const POLL_MS = 20;
/** Times scanner.timeout, which by default gives clamd 150 s to load its signatures. */
const SCANNER_PATIENCE = 30;
const MAX_SCANNER_PATIENCE_MS = 600_000;
/** After a boot, some mounts come later than the daemon. */
const MOUNT_PATIENCE_MS = 30_000;
const MOUNT_POLL_MS = 500;
/** Longer than a file can take, unless its disk has stopped answering. */
const STALL_MS = 1_800_000;

export interface SweepParts {
  gate: Gate;
  coverage: Coverage;
  filesystems: Filesystems;
  hung: HungLanes;
  files: SweptFiles;
  policy(): Policy;
  canScan(): boolean;
}

interface Unsifted extends Candidate {
  file: QueuedFile;
  onEnd: OnEnd;
}

function useOf(path: Raw): Use {
  return { cause: 'swept', access: 'write', path, opener: NOBODY };
}

export class Sweep {
  readonly account: Account;
  waitingFor: string | null = null;
  /** Why it has ended early. */
  stopped: string | undefined;
  private readonly sieve: Sieve;
  /** Of the part that is being walked. Many small directories share one batch. */
  private readonly unsifted: Unsifted[] = [];
  private lastEnding = performance.now();

  constructor(
    private readonly parts: SweepParts,
    private readonly roots: Raw[],
    private readonly resumed: Progress | undefined,
    private readonly onFind: () => void,
  ) {
    this.account = new Account(structuredClone(resumed));
    this.sieve = new Sieve(parts.gate, parts.coverage);
  }

  /** From now on its account stays as it is, but for the files that the queue has. */
  stop(why: string): void {
    this.stopped ??= why;
  }

  /** It may take long to notice a stop. */
  async run(): Promise<void> {
    const { coverage, files } = this.parts;
    const done = new Set(this.resumed?.done);
    const plan = (): ReturnType<typeof partsOf> =>
      partsOf(coverage, this.parts.policy(), this.roots);
    if (this.resumed) await this.awaitMounts(plan);
    await this.until(() => true);
    // The second round is for what was mounted or came into the policy during the first.
    for (const isLast of [false, true]) {
      const { parts, problems } = plan();
      const isBegun = ({ top }: Part): number => Number(top === this.resumed?.place?.top);
      for (const part of parts.sort((a, b) => isBegun(b) - isBegun(a))) {
        if (this.stopped) return;
        if (done.has(part.top) || !(isLast || isInPlace(coverage, part))) continue;
        await this.walk(part);
        done.add(part.top);
      }
      if (isLast && !this.stopped) for (const problem of problems) this.account.unlisted(problem);
    }
    await this.until(() => files.size === 0);
  }

  private async awaitMounts(plan: () => ReturnType<typeof partsOf>): Promise<void> {
    const begun = this.resumed?.place?.top;
    for (let waitedMs = 0; waitedMs < MOUNT_PATIENCE_MS; waitedMs += MOUNT_POLL_MS) {
      const { parts, problems } = plan();
      const isThere = begun === undefined || parts.some(({ top }) => top === begun);
      if (this.stopped || (isThere && problems.length === 0)) break;
      this.waitingFor = 'its filesystems';
      await sleep(MOUNT_POLL_MS, undefined, { ref: false });
    }
    this.waitingFor = null;
  }

  /** Waits for a scanner too, and stops the sweep if nothing moves. */
  private async until(isReady: () => boolean): Promise<void> {
    const { timeoutMs } = this.parts.policy().scanner;
    const patienceMs = Math.min(SCANNER_PATIENCE * timeoutMs, MAX_SCANNER_PATIENCE_MS);
    const began = performance.now();
    for (let upAt = began; !this.stopped; await sleep(POLL_MS, undefined, { ref: false })) {
      const [now, isUp] = [performance.now(), this.parts.canScan()];
      this.waitingFor = isUp ? null : 'a scanner';
      if (isUp && isReady()) return;
      if (isUp) upAt = now;
      if (now - upAt > patienceMs)
        this.stop(`No scanner has answered for ${Math.round(patienceMs / 1000)} s.`);
      else if (now - Math.max(began, this.lastEnding) > STALL_MS)
        this.stop(`No file could be scanned for ${STALL_MS / 60_000} minutes.`);
    }
  }

  private async walk(part: Part): Promise<void> {
    const { coverage, filesystems, hung } = this.parts;
    const { top, watch, mount } = part;
    const isBoundary = boundariesBelow(coverage.plan, top);
    const excludes = exclusionIn(coverage.plan, this.parts.policy(), watch);
    // What is skipped meanwhile stays skipped, even if the part comes back.
    let over = false;
    const isOver = (): boolean =>
      (over ||= this.stopped !== undefined || !isInPlace(coverage, part));
    const intake = this.intake(part, isOver, (path) => !isBoundary(path) && !excludes(path));
    const kind = await this.kindOf(top, intake);
    if (kind === 'file') {
      const file = { handle: NO_NAME, uses: [useOf(top)], byName: true, queuedAt: Date.now() };
      intake.add({ ...filesystems.homeOn(mount.device), ...file });
    } else if (kind === 'directory') {
      const place = this.resumed?.place?.top === top ? this.resumed.place : undefined;
      await new Walker(coverage, filesystems, hung, intake).run({
        top,
        skips: (path) => isOver() || isBoundary(path) || !!excludes(allBelow(path)),
        since: () => 0,
        useOf,
        progress: { ...place, queuedAt: Date.now() },
        reached: (now) => isOver() || this.account.reached({ top, ...now }),
        missed: (path) => intake.unlisted(useOf(path), 'its filesystem does not answer'),
      });
      // If it has been moved, its directories looked as if they had gone.
      if (!isOver()) await this.kindOf(top, intake);
    }
    await this.sift(part, 1);
    if (this.stopped) return;
    if (isOver()) this.account.unlisted(`${spell(top)} went out of reach during the sweep.`);
    this.account.reachedEndOf(top);
  }

  private async kindOf(top: Raw, intake: Intake): Promise<'file' | 'directory' | undefined> {
    const { coverage, hung } = this.parts;
    const lane = coverage.laneFor(top);
    try {
      if (top === ROOT) return 'directory';
      const mayAsk = lane !== undefined && !hung.isLeftAlone(lane);
      const stats = mayAsk && (await hung.watch(lane, LONG_PATIENCE_MS, statsAt(top)));
      if (!stats) throw new Error('its filesystem does not answer');
      return stats.isDirectory() ? 'directory' : stats.isFile() ? 'file' : undefined;
    } catch (error) {
      intake.unlisted(useOf(top), whyUnreadable((error as Error).cause ?? error));
      return undefined;
    }
  }

  private intake(part: Part, isOver: () => boolean, isWanted: (path: Raw) => boolean): Intake {
    return {
      add: (file, surveyed) => {
        const path = pathOf(file);
        if (this.stopped || !isWanted(path) || this.account.isCounted(path)) return;
        const onEnd = this.begin(path);
        if (!surveyed) return this.parts.files.add(file, onEnd);
        const { handle, state, inode, empty } = surveyed;
        if (empty) onEnd('clean');
        else this.unsifted.push({ file, onEnd, inode, listed: { path, handle, state } });
      },
      room: async () => {
        await this.sift(part, SIFTED_AT_ONCE);
        await this.room();
        if (isOver()) throw new Error('the walk is over');
      },
      // So that a directory is closed for each wait.
      isFull: () => true,
      unlisted: ({ path }, why) => {
        if (!isOver()) this.account.unlisted(`${spell(path)} cannot be listed: ${why}.`);
      },
      departures: () => Promise.resolve(),
    };
  }

  private room(): Promise<void> {
    return this.until(() => this.parts.files.size < AHEAD);
  }

  /** For as long as so many files wait for that. */
  private async sift(part: Part, atLeast: number): Promise<void> {
    while (this.unsifted.length >= atLeast) {
      await this.room();
      const batch = this.unsifted.splice(0, SIFTED_AT_ONCE);
      const clean = new Set(this.stopped ? [] : await this.sieve.cleanAmong(batch, part));
      if (this.stopped) return;
      for (const each of batch) {
        if (clean.has(each)) each.onEnd('clean');
        else this.parts.files.add(each.file, each.onEnd);
      }
    }
  }

  private begin(path: Raw): OnEnd {
    const count = this.account.begin(path);
    return (ending, why) => {
      this.lastEnding = performance.now();
      count(ending, why);
      if (ending === 'infected') this.onFind();
    };
  }
}
