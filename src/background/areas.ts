// An area is the part of one watch that lies on one mount. Each knows up to when its writes have
// been heard of, and so which of its files to look at after a stop, a remount or lost events.
import { isDeepStrictEqual } from 'node:util';
import type { Coverage } from '../coverage/coverage.js';
import { laneKindOf } from '../coverage/kinds.js';
import type { Gate } from '../gate/gate.js';
import type { LaneKind } from '../gate/protocol.js';
import { unlessClosed } from '../gate/requests.js';
import { isWithin, latin1Of, type Raw } from '../model/raw.js';
import type { Checkpoint, Debt, StoredArea } from './format.js';
import type { Directories } from './checkpoints.js';
import { KnownDirectories } from './known-directories.js';

/** A file's times are the kernel's last tick, or come from a file server's clock. */
const SLACK_MS: Record<LaneKind, number> = { local: 25, overlay: 25, remote: 5000 };
/** Far longer than a new match on a file server goes unnoticed. */
const UNNOTICED_MS = 300_000;
/** Areas whose mount or path is away. */
const MAX_ABSENT = 500;

export interface Presence {
  device: string;
  generation: number;
  kind: LaneKind;
  isFile: boolean;
  /** It is the top of a wildcard's match. */
  isMatch: boolean;
  writes: boolean;
  monitored: boolean;
}

export interface Area extends StoredArea {
  /** Only while it is marked. */
  present?: Presence;
  known?: KnownDirectories;
}

function keyOf({ top, point }: StoredArea): string {
  return `${latin1Of(top)}\0${latin1Of(point)}`;
}

function owe(area: Area, cause: Debt['cause'], since: number): void {
  // The first may be under way, and is left to go on from where it is.
  const next = area.debts.length > 1 ? area.debts.pop() : undefined;
  area.debts.push({
    cause: next?.cause === 'unheard' ? next.cause : cause,
    since: Math.min(since, next?.since ?? since),
    queuedAt: next?.queuedAt ?? Date.now(),
  });
}

function heardSince({ since, present }: Area): number {
  return Math.max(since - SLACK_MS[present?.kind ?? 'remote'], 0);
}

export class Areas {
  private readonly areas = new Map<string, Area>();
  /** The lanes that have yet to answer `advance`. */
  private readonly draining = new Set<number>();
  /** By each watch that scans writes, when its mounts were last looked at. */
  private checked = new Map<string, number>();
  /** The watches that scanned writes or monitored at the last update. */
  private listening = new Set<string>();
  private stored: Directories | undefined;
  private frozen = false;

  constructor(
    private readonly gate: Gate,
    private readonly coverage: Coverage,
    private readonly changed: () => void,
  ) {}

  present(): Area[] {
    return [...this.areas.values()].filter(({ present }) => present);
  }

  /** Whether it is still marked as it was. */
  holds(area: Area, { device, generation }: Presence): boolean {
    return (
      this.areas.get(keyOf(area)) === area &&
      area.present?.generation === generation &&
      this.coverage.markOf(device)?.generation === generation
    );
  }

  /** Follows the coverage. An area of a new watch has no past, and any other that comes has a gap. */
  update(): void {
    const before = new Map([...this.areas.values()].map((area) => [area, area.present]));
    for (const area of this.areas.values()) area.present = undefined;
    let changed = false;
    const { watches } = this.coverage.plan;
    for (const { watch, path, mounts, isFile = false, isMatch = false } of watches) {
      for (const { mount, leftOut } of mounts) {
        const { device, point, type } = mount;
        const mark = this.coverage.markOf(device);
        const writes = watch.events.includes('write');
        const monitored = watch.mode === 'monitor' || this.coverage.isOnlyMonitored(device);
        if (leftOut || !mark?.marked.listener.length || !(writes || monitored)) continue;
        const top = isWithin(path, point) ? path : point;
        const fresh: Area = { watch: watch.path, top, point, since: Date.now(), debts: [] };
        const area = this.areas.get(keyOf(fresh)) ?? fresh;
        if (area.present) continue;
        const was = before.get(area);
        const { generation } = mark;
        area.watch = watch.path;
        const kind = laneKindOf(type);
        const place = { isFile, isMatch: isMatch && top === path };
        area.present = { device, generation, kind, ...place, writes, monitored };
        this.areas.set(keyOf(area), area);
        if (was && !was.writes) area.since = fresh.since;
        else if (writes && area !== fresh && was?.generation !== generation)
          owe(area, 'written', heardSince(area));
        // A new match may have been moved into place, and then no time tells what is new in it.
        else if (area === fresh && place.isMatch && this.listening.has(watch.path))
          owe(
            area,
            writes ? 'written' : 'unheard',
            kind === 'remote' ? Date.now() - UNNOTICED_MS : 0,
          );
        // On a file server or an overlay, a walk at each mount would cost more than the moment is worth.
        else if (area === fresh && area.present.kind === 'local')
          this.oweIfLate(area, this.checked);
        changed ||= writes && (!was?.writes || was.generation !== generation);
      }
    }
    this.listening = new Set(
      watches.flatMap(({ watch: { path, mode, events } }) =>
        mode === 'monitor' || events.includes('write') ? path : [],
      ),
    );
    const checked = this.checkedNow();
    changed ||= !isDeepStrictEqual([...checked.keys()], [...this.checked.keys()]);
    this.checked = checked;
    if (this.prune() || changed) this.changed();
  }

  /** After lost events, or with `all` after a loss that no time bounds. */
  owe({ opens, all }: { opens: boolean; all: boolean }): void {
    for (const area of this.areas.values()) {
      if (opens && area.present?.monitored) owe(area, 'unheard', 0);
      else if (area.present?.writes) owe(area, 'written', all ? 0 : heardSince(area));
      else if (all && !area.present) area.since = 0;
    }
    this.changed();
  }

  /** The earliest time of a write above or below `path` which may not have been heard of yet. */
  unheardSince(path: Raw): number {
    const areas = this.meeting(path).filter(({ present }) => present?.writes);
    const times = areas.flatMap((area) => [
      heardSince(area),
      ...area.debts.filter(({ cause }) => cause === 'written').map(({ since }) => since),
    ]);
    return Math.min(Date.now(), ...times);
  }

  /** Whether a walk is owed to an area that holds `path`, or lies below it. */
  owesWalkAt(path: Raw): boolean {
    return this.meeting(path).some(({ debts }) => debts.length > 0);
  }

  /** Has the listeners pass on all that they have, and moves each area's time up to now. */
  async advance(): Promise<void> {
    const now = Date.now();
    const byLane = new Map<number, [Area, Presence][]>();
    for (const area of this.areas.values()) {
      const { present } = area;
      const lane = present?.writes
        ? this.coverage.markOf(present.device)?.lanes.listener
        : undefined;
      if (!present || lane === undefined || this.draining.has(lane)) continue;
      if (!byLane.get(lane)?.push([area, present])) byLane.set(lane, [[area, present]]);
    }
    const drains = [...byLane].map(async ([lane, areas]) => {
      this.draining.add(lane);
      await this.gate.drain(lane).finally(() => this.draining.delete(lane));
      if (this.frozen) return;
      const mounted = this.gate.survivingDevices();
      for (const [area, present] of areas)
        if (this.holds(area, present) && mounted.has(present.device)) area.since = now;
    });
    await Promise.all(drains.map((drain) => drain.catch(unlessClosed)));
  }

  /** For when the marks are about to go. */
  freeze(): void {
    this.frozen = true;
  }

  learn(area: Area, known: KnownDirectories): void {
    area.known = known;
    this.stored = undefined;
  }

  knownCount(): number {
    return [...this.areas.values()].reduce((sum, { known }) => sum + (known?.size ?? 0), 0);
  }

  snapshot(): Pick<Checkpoint, 'areas' | 'watches'> & { directories: Directories } {
    const kept = [...this.areas.values()].filter(
      ({ present, debts }) => (present?.writes ?? true) || debts.length > 0,
    );
    this.stored ??= {
      areas: kept.flatMap((area) => (area.known ? [[keyOf(area), area.known.toString()]] : [])),
    };
    const areas = kept.map(({ watch, top, point, since, root, debts }) => {
      return { watch, top, point, since, root, debts: debts.map((debt) => ({ ...debt })) };
    });
    return { areas, watches: [...this.checked], directories: this.stored };
  }

  adopt({ areas, watches }: Checkpoint, directories: Directories | undefined): void {
    const [had, checked] = [new Set(areas.map(keyOf)), new Map(watches)];
    for (const area of this.present()) if (!had.has(keyOf(area))) this.oweIfLate(area, checked);
    const known = new Map(directories?.areas);
    for (const stored of areas) {
      const [key, text] = [keyOf(stored), known.get(keyOf(stored))];
      this.areas.set(key, {
        ...stored,
        // With the clock set back, no time tells what is new.
        since: stored.since > Date.now() ? 0 : stored.since,
        debts: [...stored.debts, ...(this.areas.get(key)?.debts ?? [])],
        known: text === undefined ? undefined : KnownDirectories.parse(text),
      });
    }
    this.stored = undefined;
    this.update();
  }

  /** Only local filesystems tell of moves. */
  private meeting(path: Raw): Area[] {
    return this.present().filter(
      ({ top, present }) =>
        present?.kind === 'local' && (isWithin(path, top) || isWithin(top, path)),
    );
  }

  /** A watch's time stands still while one of its mounts waits for its mark. */
  private checkedNow(): Map<string, number> {
    const { plan, plannedAt } = this.coverage;
    const writing = plan.watches.filter(({ watch }) => watch.events.includes('write'));
    const checked = new Map(writing.map(({ watch }) => [watch.path, plannedAt]));
    for (const { watch, mounts } of writing) {
      const waits = mounts.some(
        ({ mount, leftOut }) =>
          !leftOut && !this.coverage.markOf(mount.device)?.marked.listener.length,
      );
      if (waits) checked.set(watch.path, this.checked.get(watch.path) ?? plannedAt);
    }
    return checked;
  }

  /** For a new area. If its watch is older, it may have been written to before it was marked. */
  private oweIfLate(area: Area, checked: Map<string, number>): void {
    const checkedAt = checked.get(area.watch);
    if (!area.present?.writes || checkedAt === undefined) return;
    const since = area.present.isMatch ? 0 : Math.min(checkedAt, area.since);
    owe(area, 'written', heardSince({ ...area, since }));
  }

  /** Forgets the absent areas that no watch for writes could have again, and the oldest. */
  private prune(): boolean {
    const absent = [...this.areas.values()].filter(({ present }) => !present);
    const kept = absent
      .filter(({ watch }) => this.checked.has(watch))
      .sort((a, b) => b.since - a.since);
    const stays = new Set(kept.slice(0, MAX_ABSENT));
    for (const area of absent) if (!stays.has(area)) this.areas.delete(keyOf(area));
    if (stays.size === absent.length) return false;
    this.stored = undefined;
    return true;
  }
}
