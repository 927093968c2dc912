// Makes the walks that areas are owed. It goes by ctime, which a write, a rename and a new link all
// move, and which no user can set.
import type { BigIntStats } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Coverage } from '../coverage/coverage.js';
import { NOBODY, type Use } from '../model/decision.js';
import { isWithin, NO_NAME, type Raw } from '../model/raw.js';
import type { Area, Areas, Presence } from './areas.js';
import type { Filesystems } from './filesystems.js';
import type { Debt } from './format.js';
import { fingerprintOf, KnownDirectories, MAX_DIRECTORIES } from './known-directories.js';
import { boundariesBelow } from './sweep/parts.js';
import type { Intake, Walk, Walker } from './walker.js';

/** Lets a burst of losses share one walk. */
const GATHER_MS = 250;
/** Between two walks of one area, so that a lasting flood causes few. */
const REST_MS = 10_000;

function changedSince({ ctimeNs, ctimeMs }: BigIntStats, since: number): boolean {
  // Some filesystems keep whole seconds, and FAT counts in twos.
  return Number(ctimeMs) + (ctimeNs % 1_000_000_000n === 0n ? 2000 : 0) >= since;
}

/** Gives each directory's `since`, in a walk's order: 0 within one that may have been moved in. */
function byChange({ top, point, root, known }: Area, since: number): Walk['since'] {
  const above: { path: Raw; changed: boolean; whole: boolean }[] = [];
  return (path, stats) => {
    while (!isWithin(path, above.at(-1)?.path ?? path)) above.pop();
    const parent = above.at(-1);
    const changed = changedSince(stats, since);
    // A new entry moves both times, and a rename only the ctime.
    const onlyEntries = stats.ctimeNs === stats.mtimeNs;
    let whole: boolean;
    if (parent) {
      const stayed = onlyEntries && known?.has(fingerprintOf(path, stats));
      whole = parent.whole || (parent.changed && changed && !stayed);
    } else whole = top !== point && (root ? root !== String(stats.ino) : changed && !onlyEntries);
    above.push({ path, changed, whole });
    return whole ? 0 : since;
  };
}

export class CatchUp {
  private running = false;
  private readonly restsUntil = new WeakMap<Area, number>();

  constructor(
    private readonly areas: Areas,
    private readonly coverage: Coverage,
    private readonly filesystems: Filesystems,
    private readonly walker: Walker,
    private readonly intake: Intake,
    /** Our own files, which change all the time. */
    private readonly ours: Raw,
    private readonly changed: () => void,
  ) {}

  /** The walks that can be made now. */
  owed(): Debt[] {
    return this.areas.present().flatMap(({ debts }) => debts);
  }

  async wake(): Promise<void> {
    if (this.running) return;
    this.running = true;
    while (this.areas.present().some((area) => area.debts.length > 0 || this.isUnknown(area))) {
      await sleep(GATHER_MS, undefined, { ref: false });
      for (const area of this.areas.present()) {
        const { present, debts } = area;
        if (!present || performance.now() < (this.restsUntil.get(area) ?? 0)) continue;
        if (debts.length > 0 || this.isUnknown(area)) await this.visit(area, present, debts[0]);
      }
    }
    this.running = false;
  }

  /** A new area's directories are listed once, though none of its files is looked at. */
  private isUnknown({ present, known }: Area): boolean {
    return !known && present?.kind === 'local' && present.writes && !present.isFile;
  }

  private async visit(area: Area, present: Presence, debt: Debt | undefined): Promise<void> {
    const [started, resumedAfter] = [performance.now(), debt?.after];
    const useOf = (path: Raw): Use => {
      return { cause: debt?.cause ?? 'written', access: 'write', path, opener: NOBODY };
    };
    // This walk serves a later debt too, unless that one asks for more.
    if (debt && resumedAfter === undefined) {
      for (const next of area.debts.splice(1)) {
        debt.since = Math.min(debt.since, next.since);
        if (next.cause === 'unheard') debt.cause = next.cause;
      }
    }
    let complete = true;
    if (present.isFile) {
      const home = this.filesystems.homeOn(present.device);
      this.intake.add({ ...home, handle: NO_NAME, uses: [useOf(area.top)], queuedAt: Date.now() });
    } else complete = await this.walk(area, present, debt, useOf);
    const held = this.areas.holds(area, present);
    // What seemed to have gone may only have been unmounted.
    if (debt && !held) debt.after = resumedAfter;
    if (debt && held && complete) area.debts.shift();
    if (!complete || (debt && held && resumedAfter === undefined))
      this.restsUntil.set(area, started + REST_MS);
    this.changed();
  }

  private async walk(
    area: Area,
    present: Presence,
    debt: Debt | undefined,
    useOf: Walk['useOf'],
  ): Promise<boolean> {
    const isBoundary = boundariesBelow(this.coverage.plan, area.top);
    const sinceOf = debt ? byChange(area, debt.since) : () => null;
    const [fromTheTop, heardUpTo] = [debt?.after === undefined, area.since];
    const room = MAX_DIRECTORIES - this.areas.knownCount() + (area.known?.size ?? 0);
    const met: number[] = [];
    let root: string | undefined;
    const complete = await this.walker.run({
      top: area.top,
      skips: (directory) =>
        directory === this.ours || isBoundary(directory) || !this.areas.holds(area, present),
      since: (directory, stats) => {
        root ??= String(stats.ino);
        // With no debt, nothing vouches for a directory that has just come.
        if (met.length < room && (debt || !changedSince(stats, heardUpTo)))
          met.push(fingerprintOf(directory, stats));
        return sinceOf(directory, stats);
      },
      useOf,
      progress: debt ?? { queuedAt: 0 },
    });
    if (!complete || !this.areas.holds(area, present)) return false;
    if (fromTheTop && present.writes) {
      area.root = root;
      this.areas.learn(area, KnownDirectories.of(met));
    }
    return true;
  }
}
