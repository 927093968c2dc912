// Keeps the gate's rules and marks true to the policy, as mounts and watched paths come and go.
import { closeSync, openSync } from 'node:fs';
import { Serial } from '../sys/serial.js';
import type { FilesystemStatus, WatchStatus } from '../model/results.js';
import type { KernelMark } from '../gate/fdinfo.js';
import type { Gate } from '../gate/gate.js';
import { LeasedDirectories } from './leased-directories.js';
import { type Interest, Marks, type MarkState, NO_INTEREST } from './marks.js';
import { compileRules } from './rules.js';
import { laneKindOf } from './kinds.js';
import { type Mount, MOUNTINFO, MountTree, readOuterMounts } from './mountinfo.js';
import { Resolver } from './resolver.js';
import { excludedBy, makePlan, type Plan, type Target, watchAt } from './plan.js';
import { filesystemStatus, watchStatus } from './status.js';
import { type Found, summarise } from './summary.js';
import { addon } from '../sys/addon.js';
import type { KernelFeatures } from '../model/features.js';
import type { LaneRole, Rules } from '../gate/protocol.js';
import type { Policy } from '../policy/policy.js';
import type { ScannerStatus } from '../model/results.js';
import type { Events } from '../model/events.js';
import type { Access, Loss } from '../model/decision.js';
import { type Raw, ROOT } from '../model/raw.js';
import { isGuarded, type Watch } from '../model/watch.js';
import { within } from '../sys/within.js';

/** For a mark that could not be placed. A round costs more with each place, and so is made less often. */
const ROUTINE_REFRESH_MS = { least: 30_000, perPlace: 40 };
/** After a path has changed: the wait for the rest of a deploy's step, and the longest rest between rounds. */
const GATHER_MS = 5;
const REST_MS = 300;
const RETRY_MS = 1000;
const SETTLE_WAIT_MS = 2000;
const WITHDRAW_WAIT_MS = 500;

/** How the guard's coverage differs from the daemon's. */
export interface Posture {
  /** Whether the filesystems are to be marked now. */
  marks(): boolean;
  amend(rules: Rules): Rules;
}

export class Coverage {
  plan: Plan = makePlan([], new MountTree([]), []);
  /** By the wall clock, a time before which `plan` has missed no change of its places and mounts. */
  plannedAt = 0;
  /** The one that `plan` was made from. */
  private policy: Policy;
  private found = new Map<Watch, Found>();
  private scannerPrograms: Raw[] = [];
  private tracing = false;
  private outerMounts: Mount[] = [];
  private mountChanges = 0;
  /** The generations of the filesystems on which enforcing is given up, until the next policy. */
  private readonly unenforceable = new Set<number>();
  private readonly resolver = new Resolver({ changed: () => this.refreshSoon() });
  private readonly marks: Marks;
  private readonly leased: LeasedDirectories;
  private readonly rounds = new Serial();
  private timer: NodeJS.Timeout | undefined;
  private gathering: NodeJS.Timeout | undefined;
  private restsUntil = 0;
  private stopWatching: (() => void) | undefined;

  constructor(
    private readonly events: Events,
    private wanted: Policy,
    private readonly gate: Gate,
    private readonly features: KernelFeatures,
    private readonly scanners: () => ScannerStatus[],
    private posture: Posture = { marks: () => true, amend: (rules) => rules },
  ) {
    this.policy = wanted;
    this.marks = new Marks(
      gate,
      () => this.configure(),
      () => void this.refresh(),
    );
    this.leased = new LeasedDirectories(events, gate);
    events.on('scanner_changed', () => this.configure());
    events.on('event_lost', (loss) => this.reconsider(loss));
    events.on('tracing', (on) => {
      this.tracing = on;
      void this.refresh();
    });
  }

  async start(): Promise<void> {
    const table = openSync(MOUNTINFO, 'r');
    const stop = addon().whenUrgent(table, () => {
      this.mountChanges++;
      this.resolver.mountsChanged();
      void this.refresh();
    });
    this.stopWatching = (): void => {
      stop();
      closeSync(table);
    };
    await this.setPolicy(this.wanted);
  }

  stop(): void {
    clearTimeout(this.timer);
    clearTimeout(this.gathering);
    this.resolver.stop();
    this.stopWatching?.();
    this.stopWatching = undefined;
  }

  /** Resolves once the gate decides by the new policy. */
  async setPolicy(policy: Policy): Promise<void> {
    this.wanted = policy;
    this.unenforceable.clear();
    await this.refresh();
    await within(SETTLE_WAIT_MS, this.leased.settled());
  }

  /** For after a round that failed. One that fails again ends the daemon, as any round does. */
  retrySoon(): void {
    clearTimeout(this.timer);
    this.timer = setTimeout(() => void this.refresh(), RETRY_MS);
  }

  /** Resolves after a round that began after this call. Calls in between share that round. */
  refresh(): Promise<void> {
    return this.rounds.runOnce(() => this.round());
  }

  rules(): Rules {
    const { policy, plan, features, tracing } = this;
    const { executables: exempt } = excludedBy(plan, policy.exclude);
    const placement = this.marks.get.bind(this.marks);
    const rules = compileRules({
      policy,
      plan,
      executables: { exempt, scanner: this.scannerPrograms },
      features,
      tracing,
      placement,
      strays: this.marks.strays,
      outerMounts: this.outerMounts,
      mountChanges: this.mountChanges,
      scanners: this.scanners(),
    });
    return this.posture.amend(rules);
  }

  /**
   * For good, ahead of a stop. An opener whom the guard holds pins its file's marks, and a process
   * cannot end while one of its marks is pinned.
   */
  async withdrawFileMarks(): Promise<void> {
    const amend = (rules: Rules): Rules => ({ ...rules, marksFiles: false, leaving: true });
    this.posture = { ...this.posture, amend };
    this.configure();
    await within(WITHDRAW_WAIT_MS, this.gate.settle());
  }

  /** The gates that have a watch with `fallback.stopped: deny`. */
  guardedLanes(): number[] {
    return [...new Set(this.guardedMarks().flatMap(({ lanes }) => lanes.gate ?? []))];
  }

  /** Resolves once those watches are marked. A round gives a file server only a moment for that. */
  async guardedMarked(): Promise<void> {
    for (let work; (work = this.guardedMarks().find(({ busy }) => busy !== null)?.busy);) {
      await work;
      await this.refresh();
    }
  }

  private guardedMarks(): Readonly<MarkState>[] {
    return [...this.plan.targets.values()]
      .filter(({ watches }) => watches.some(isGuarded))
      .flatMap(({ device }) => this.marks.get(device) ?? []);
  }

  /** Sends the gate the rules as they are now. */
  private configure(): void {
    if (this.stopWatching) this.gate.configure(this.rules());
  }

  /** The lane that keeps the verdict on a file, which lies at `path` with no symbolic links. */
  laneFor(
    path: Raw,
    device = this.plan.tree.mountAt(path)?.device,
    role?: LaneRole,
  ): number | undefined {
    const lanes = this.marks.get(device ?? '')?.lanes;
    const watch = watchAt(this.plan, path)?.watch;
    const best = role ?? (watch?.mode === 'monitor' ? 'listener' : 'gate');
    return lanes?.[best] ?? lanes?.gate ?? lanes?.listener;
  }

  /** Where a lane's filesystem is mounted, if it has only one. */
  mountPointOf(lane: number): Raw | undefined {
    const [target, another] = [...this.plan.targets.values()].filter(({ device }) =>
      Object.values(this.marks.get(device)?.lanes ?? {}).includes(lane),
    );
    return another ? undefined : target?.through.point;
  }

  markOf(device: string): Readonly<MarkState> | undefined {
    return this.marks.get(device);
  }

  isOnlyMonitored(device: string): boolean {
    return this.unenforceable.has(this.marks.get(device)?.generation ?? 0);
  }

  kernelMarks(): Promise<KernelMark[]> {
    return this.marks.list();
  }

  describe(mount: Mount, leftOut: string | null): FilesystemStatus {
    return filesystemStatus(mount, leftOut, this);
  }

  /** Null if the filesystem is marked as planned. */
  problemWith(device: string): string | null {
    return this.marks.problemWith(device);
  }

  watches(): WatchStatus[] {
    return [...this.found].map(([watch, found]) => watchStatus(watch, found, this));
  }

  /** Only an open that may be denied goes to a gate. */
  private interestIn({ device, type, watches }: Target): Interest {
    if (!this.posture.marks()) return NO_INTEREST;
    const wanted = { gate: new Set<Access>(), listener: new Set<Access>() };
    for (const { mode, events } of watches) {
      const enforced = mode === 'enforce' && !this.isOnlyMonitored(device);
      for (const event of events)
        wanted[enforced && event !== 'write' ? 'gate' : 'listener'].add(event);
    }
    const scansWrites = wanted.listener.has('write');
    if (this.tracing) wanted.listener.add('write');
    const named = this.features.directory_events && laneKindOf(type) === 'local';
    return {
      gate: [...wanted.gate].sort(),
      listener: [...wanted.listener].sort(),
      tree: !named ? 'none' : this.tracing ? 'everything' : scansWrites ? 'arrivals' : 'none',
    };
  }

  /** A policy that lets files through on an error would not want them denied by the kernel. */
  private reconsider({ lane, error, denied }: Loss): void {
    if (!denied || this.gate.lanes.get(lane) !== 'remote' || !['EACCES', 'EPERM'].includes(error))
      return;
    for (const { device, watches } of this.plan.targets.values()) {
      const state = this.marks.get(device);
      const strict = watches.some(
        ({ mode, fallback }) => mode === 'enforce' && fallback.error === 'deny',
      );
      if (state?.lanes.gate !== lane || strict || this.unenforceable.has(state.generation))
        continue;
      this.unenforceable.add(state.generation);
      void this.refresh();
    }
  }

  /** Rounds that users can cause take a bounded share of the time. */
  private refreshSoon(): void {
    const waitMs = Math.max(this.restsUntil - performance.now(), GATHER_MS);
    this.gathering ??= setTimeout(() => {
      this.gathering = undefined;
      void this.refresh();
    }, waitMs);
  }

  private async round(): Promise<void> {
    const [policy, began] = [this.wanted, performance.now()];
    const resolution = await this.resolver.resolve(policy);
    if (!this.stopWatching) return;
    const newPolicy = policy !== this.policy;
    this.policy = policy;
    this.plannedAt = resolution.trueAt;
    this.plan = resolution.plan;
    this.found = summarise(policy, resolution);
    this.scannerPrograms = resolution.scannerPrograms;
    const partial = [...this.plan.targets.values()].some(({ mounts }) => mounts[0]?.root !== ROOT);
    this.outerMounts = partial ? readOuterMounts() : [];
    await this.marks.apply(this.plan, (target) => this.interestIn(target));
    await this.gate.ping();
    await within(SETTLE_WAIT_MS, this.gate.settle());
    this.leased.follow(this.marks.onLocalGate(), newPolicy);
    this.events.emit('coverage_checked', this.watches());

    const now = performance.now();
    this.restsUntil = now + Math.min(2 * (now - began), REST_MS);
    const { least, perPlace } = ROUTINE_REFRESH_MS;
    const routineMs = Math.max(least, perPlace * this.plan.watches.length);
    clearTimeout(this.timer);
    this.timer = setTimeout(() => void this.refresh(), routineMs);
  }
}
