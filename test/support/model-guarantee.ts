// The answers that one host may give, as its signatures, block list, daemon and clamd come and go.
//
// With `wait`, an open gets the answer that the file's content calls for. With `background`, a file
// that is to be denied may open for one of two excuses, until it has been detected.
import { statSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { sha256 } from './content.js';
import type { LogLine } from './daemon.js';
import { MARKER, type Pool, slotOf } from './model-pool.js';
import type { Random } from './model-random.js';
import type { File, Open, Referee, Ruling } from './model-referee.js';

/** The gate's 2 s, which it counts from when it has heard of the close. */
const REOPEN_MS = 3000;
const DETECTION_LIMIT_MS = 30_000;

export type Recheck = 'wait' | 'background';
type Excuse = 'an earlier verdict' | 'a reopen';

/** A time in which the right answers depend on the files alone. */
export interface Era {
  signed: string[];
  blocked: string[];
  away?: 'daemon' | 'clamd';
  /** The daemon is away by SIGKILL. */
  killed?: boolean;
}

export interface Terms {
  recheck: Recheck;
  /** The policy's `fallback.error`. */
  fallback: 'allow' | 'deny';
  /** Of the host's daemons, one after another. */
  logs(): LogLine[][];
  /** Whether to leave the file alone until it is detected. */
  follows(excuse: Excuse): boolean;
  count(kind: string, times?: number): void;
}

function isSigned(content: Buffer, { signed }: Era): boolean {
  return [MARKER, ...signed].includes(slotOf(content) ?? '');
}

function isBlocked(content: Buffer, { blocked }: Era): boolean {
  return blocked.includes(sha256(content));
}

function isThreat(content: Buffer, era: Era): boolean {
  return isSigned(content, era) || isBlocked(content, era);
}

export class Guarantee implements Referee {
  /** The files that are left alone until their detection, by path. */
  readonly awaited = new Map<string, Excuse | 'a move'>();
  /** Ends those waits. */
  abandoned = false;
  private readonly eras: Era[];
  /** The eras from this one on may each be in force. */
  private oldest = 0;
  /** Hashes of what lay on the host while it was clean there. A rescan may have seen any of it. */
  private readonly onceClean = new Set<string>();
  /** Since which era each file has had its content, and what it held before. */
  private readonly pasts = new WeakMap<File, { since: number; contents: Buffer[] }>();
  /** In which era each file was last detected with its present content. */
  private readonly detected = new WeakMap<File, number>();

  constructor(
    private readonly pool: Pool,
    private readonly terms: Terms,
    signed: string[],
  ) {
    this.eras = [{ signed, blocked: [] }];
  }

  get era(): Era {
    return this.eras.at(-1)!;
  }

  /** From now until `settle`, an answer may be the new era's or an older one's. */
  begin(change: Partial<Era>, files: File[]): void {
    const { signed, blocked } = this.era;
    this.eras.push({ signed, blocked, ...change });
    for (const file of files) this.noteIfClean(file);
  }

  settle(): void {
    this.oldest = this.eras.length - 1;
  }

  newContent(random: Random): Buffer {
    return random.pick(this.pool.contents())!;
  }

  newSlot(content: Buffer, random: Random): Buffer {
    return random.pick(this.pool.slotsOtherThan(content))!;
  }

  isInfected(content: Buffer): boolean {
    return isThreat(content, this.era);
  }

  describe(content: Buffer): string {
    const state = isSigned(content, this.era) ? 'infected' : 'clean';
    const blocked = isBlocked(content, this.era) ? ' blocked' : '';
    return `${state}${blocked} ${slotOf(content) ?? 'cut'} ${sha256(content).slice(0, 6)}`;
  }

  changed(file: File): void {
    const contents = [...(this.pasts.get(file)?.contents ?? []), file.content];
    this.pasts.set(file, { since: this.eras.length - 1, contents });
    this.detected.delete(file);
    this.noteIfClean(file);
  }

  expect(open: Open): Ruling {
    const { file, watched } = open;
    const [from, began] = [this.oldest, Date.now()];
    let excuse: Excuse | undefined;
    const judge = (result: string) => {
      const eras = this.eras.slice(from);
      if (watched && eras.length > 1) this.terms.count('an open during a change');
      if (watched && result === 'EPERM') return this.judgeDenial(file, from);
      if (result !== 'ok') return `Expected ok but got ${result}`;
      if (!watched || !eras.every((era) => this.mustDeny(file.content, era))) return undefined;
      if (this.terms.recheck === 'wait') return 'Expected EPERM but got ok';
      if (this.stillHolds(file, this.detected.get(file))) return 'It opened after its detection';
      excuse = this.excuseFor(open, eras);
      if (!excuse) return 'It opened with no excuse';
      this.terms.count(`gone ahead on ${excuse}`);
      return undefined;
    };
    const follow: Ruling['follow'] = async (reopen) => {
      if (!excuse || !this.terms.follows(excuse)) return undefined;
      const found = await this.detectionOf(open.path, excuse, began, () =>
        this.stillHolds(file, from),
      );
      if (found === 'missing') return `It went ahead on ${excuse}, and no detection followed`;
      if (found === 'void' || this.mayBeOfThePast(found, file)) return undefined;
      this.detected.set(file, from);
      await reopen();
      // One that names no opener is from the rescan after an update. That nearly always overtakes
      // the scan for an earlier verdict, and must not hide that those for reopens are lost.
      const unasked = excuse === 'a reopen' && !(Number(found['pid']) > 0);
      this.terms.count(unasked ? 'detected unasked' : `detected after ${excuse}`);
      return undefined;
    };
    return { judge, follow };
  }

  /** For a Watcher. Nothing is owed once anything but the files has changed. */
  awaitReport(): (path: string) => Promise<boolean> {
    const [from, began] = [this.oldest, Date.now()];
    const isOwed = () => this.eras.length === from + 1 && !this.era.away;
    return async (path) => (await this.detectionOf(path, 'a move', began, isOwed)) !== 'missing';
  }

  private mustDeny(content: Buffer, era: Era): boolean {
    if (era.away === 'daemon') return false;
    if (era.away === 'clamd' && this.terms.fallback === 'allow') return isBlocked(content, era);
    return isThreat(content, era);
  }

  private judgeDenial(file: File, from: number): string | undefined {
    const eras = this.eras.slice(from);
    if (this.terms.fallback === 'deny' && eras.some(({ away }) => away)) return undefined;
    if (!eras.some((era) => isThreat(file.content, era))) return 'Expected ok but got EPERM';
    this.detected.set(file, from);
    if (!eras.some((era) => isSigned(file.content, era)))
      this.terms.count('denied by the block list');
    return undefined;
  }

  private excuseFor(open: Open, eras: Era[]): Excuse | undefined {
    const { file, readWrite, byHolder, sinceWriterMs } = open;
    const unblocked = (era: Era) => !isBlocked(file.content, era);
    const reopens = byHolder || (readWrite && sinceWriterMs < REOPEN_MS);
    // A reopen is not hashed. But a reload ends them, so a write must have made it a blocked file.
    const listed = this.eras.findLastIndex(unblocked) + 1;
    if (reopens && (eras.some(unblocked) || this.pasts.get(file)!.since >= listed)) {
      if (!eras.some(unblocked)) this.terms.count('a blocked file reopened');
      return 'a reopen';
    }
    const earlier = eras.some(unblocked) && this.onceClean.has(sha256(file.content));
    return earlier ? 'an earlier verdict' : undefined;
  }

  /**
   * Whether a detection in era `from`, or the promise of one, binds the daemon. SIGKILL ends both:
   * the scan for a reopen is owed in memory alone, and the rest is written down a moment late.
   */
  private stillHolds({ content }: File, from: number | undefined): boolean {
    if (from === undefined) return false;
    const eras = this.eras.slice(from);
    if (eras.some(({ killed }) => killed)) return false;
    return (
      eras.every((era) => isBlocked(content, era)) ||
      eras.every((era) => isSigned(content, era) && !isBlocked(content, era))
    );
  }

  /** A scan that began before the file's last change may have ended after the open. */
  private mayBeOfThePast({ signature, reason }: LogLine, file: File): boolean {
    const gives = (content: Buffer) =>
      reason === 'blocklisted'
        ? this.eras.some((era) => isBlocked(content, era))
        : String(signature).includes(slotOf(content) ?? 'nothing');
    return this.pasts.get(file)!.contents.some((old) => !old.equals(file.content) && gives(old));
  }

  private async detectionOf(
    path: string,
    why: Excuse | 'a move',
    began: number,
    isOwed: () => boolean,
  ) {
    const inode = `:${statSync(path).ino}`;
    const isIt = (line: LogLine) =>
      Number(line['time']) >= began &&
      line['event'] === 'detection' &&
      (line['decision'] === 'allow' || why === 'a move') &&
      String(line['file_id']).endsWith(inode);
    this.awaited.set(path, why);
    try {
      while (Date.now() - began < DETECTION_LIMIT_MS) {
        if (this.abandoned || !isOwed()) return 'void';
        const line = this.terms.logs().flatMap((log) => log.filter(isIt))[0];
        if (line) return line;
        await sleep(20);
      }
      return 'missing';
    } finally {
      this.awaited.delete(path);
    }
  }

  private noteIfClean({ content }: File): void {
    const eras = this.eras.slice(this.oldest).filter(({ away }) => away !== 'daemon');
    if (eras.some((era) => !isSigned(content, era))) this.onceClean.add(sha256(content));
  }
}
