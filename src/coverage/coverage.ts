// Keeps the gate's rules and marks true to the policy, as mounts and watched paths come and go.
import { closeSync, openSync } from 'node:fs';
import { Serial } from '../sys/serial.js';
import type { FilesystemStatus, WatchStatus } from '../model/results.js';
import type { KernelMark } from '../gate/fdinfo.js';
import type { Gate } from '../gate/gate.js';
import { LeasedDirectories } from './leased-directories.js';
import { type Interest, Marks, type MarkState, NO_INTEREST } from './marks.js';
import { compileRules, longestFirst } from './rules.js';
import { isAutomount, laneKindOf, UNHEARD_MOVES } from './kinds.js';
import { type Mount, MOUNTINFO, MountTree, readMounts, readOuterMounts } from './mountinfo.js';
import { makePlan, type Plan, type Target } from './plan.js';
import { Resolver } from './resolver.js';
import { addon } from '../sys/addon.js';
import type { KernelFeatures } from '../model/features.js';
import type { LaneRole, Rules } from '../gate/protocol.js';
import type { Policy } from '../policy/policy.js';
import type { ScannerStatus } from '../model/results.js';
import type { Events } from '../model/events.js';
import { CLAMD } from '../scan/clamd/installation.js';
import type { Access, Loss } from '../model/decision.js';
import { fromLatin1, isWithin, type Raw, ROOT, spell } from '../model/raw.js';
import { isGuarded } from '../model/watch.js';
import { within } from '../sys/within.js';

const MISSING_PATH_POLL_MS = 100;
/** For what no event announces: a watched path that is removed, a symbolic link that is changed. */
const ROUTINE_REFRESH_MS = 30_000;
const RETRY_MS = 1000;
const SETTLE_WAIT_MS = 2000;
const WITHDRAW_WAIT_MS = 500;

const ONLY_MONITORED =
  'only monitored: its server refused root a file, as NFSv4 does with root_squash, and so the kernel denied that file to its opener';

/** How the guard's coverage differs from the daemon's. */
export interface Posture {
  /** Whether the filesystems are to be marked now. */
  marks(): boolean;
  amend(rules: Rules): Rules;
}

export class Coverage {
  plan: Plan = { tree: new MountTree([]), watches: [], targets: new Map() };
  /** By the wall clock, when the places and mounts of `plan` began to be read. */
  plannedAt = 0;
  /** The one that `plan` was made from. */
  private policy: Policy;
  private executables = { exempt: [] as Raw[], scanner: [] as Raw[] };
  private tracing = false;
  private outerMounts: Mount[] = [];
  private mountChanges = 0;
  /** The generations of the filesystems on which enforcing is given up, until the next policy. */
  private readonly unenforceable = new Set<number>();
  private readonly resolver = new Resolver(() => void this.refresh());
  private readonly marks: Marks;
  private readonly leased: LeasedDirectories;
  private readonly rounds = new Serial();
  private timer: NodeJS.Timeout | undefined;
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
    const { policy, plan, executables, features, tracing } = this;
    const placement = this.marks.get.bind(this.marks);
    const rules = compileRules({
      policy,
      plan,
      executables,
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
    const watch = longestFirst(this.plan).find((each) => isWithin(path, each.path))?.watch;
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
    const problem = isAutomount(mount) ? null : (leftOut ?? this.marks.problemWith(mount.device));
    const { point, type, device } = mount;
    return {
      mount_point: spell(point),
      type: spell(fromLatin1(type)),
      device,
      covered: !problem,
      note: problem ?? this.limitOn(mount),
    };
  }

  watches(): WatchStatus[] {
    return this.plan.watches.map(({ watch, path: place, problem, mounts }) => {
      const filesystems = mounts.map(({ mount, leftOut }) => this.describe(mount, leftOut));
      // Leaving out a mount below the watch is as intended. Leaving out the watch itself is not.
      const problems = filesystems
        .filter(({ covered }, index) => !covered && (index === 0 || !mounts[index]?.leftOut))
        .map(({ mount_point, note }) => `${mount_point} is not covered: ${note}.`);
      for (const { mount } of watch.mode === 'enforce' ? mounts : []) {
        if (this.isOnlyMonitored(mount.device))
          problems.push(`${spell(mount.point)} is ${ONLY_MONITORED}.`);
      }
      if (problem) problems.push(`The watch ${watch.path} ${problem}.`);
      const { path, mode, events } = watch;
      const [absent, matches] = [problem === 'does not exist', problem ? [] : [spell(place)]];
      const covered = problems.length === 0;
      return { path, mode, events, covered, absent, matches, filesystems, problems, notes: [] };
    });
  }

  private limitOn(mount: Mount): string | null {
    const { device, type } = mount;
    if (isAutomount(mount)) return 'what it mounts is covered as it appears';
    const limits = [];
    if (this.isOnlyMonitored(device)) limits.push(ONLY_MONITORED);
    if (laneKindOf(type) === 'remote') limits.push('verdicts are not cached');
    if (laneKindOf(type) === 'overlay') limits.push("only root's files are cached");
    if (laneKindOf(type) === 'local' && this.marks.get(device)?.byHandle === false) {
      limits.push('every event opens its file, which ends a write lease');
    }
    const watches = this.plan.targets.get(device)?.watches ?? [];
    if (
      watches.some(({ events }) => events.includes('write')) &&
      this.marks.get(device)?.marked.tree === 'none'
    ) {
      limits.push(UNHEARD_MOVES);
    }
    return limits.join('; ') || null;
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

  private async round(): Promise<void> {
    const [policy, began] = [this.wanted, Date.now()];
    const resolveAll = (paths: string[]): Promise<Raw[]> =>
      Promise.all(paths.map(async (path) => (await this.resolver.resolve(path)).path));
    const [placed, exempt, scanner] = await Promise.all([
      this.resolver.place(policy.watch),
      resolveAll(policy.exclude.executables),
      resolveAll(CLAMD.programs),
    ]);
    if (!this.stopWatching) return;
    const newPolicy = policy !== this.policy;
    this.policy = policy;
    this.plannedAt = began;
    this.executables = { exempt, scanner };
    this.plan = makePlan(placed, new MountTree(readMounts()), policy.exclude.filesystems);
    const partial = [...this.plan.targets.values()].some(({ mounts }) => mounts[0]?.root !== ROOT);
    this.outerMounts = partial ? readOuterMounts() : [];
    await this.marks.apply(this.plan, (target) => this.interestIn(target));
    await this.gate.ping();
    await within(SETTLE_WAIT_MS, this.gate.settle());
    this.leased.follow(this.marks.onLocalGate(), newPolicy);
    this.events.emit('coverage_checked', this.watches());

    clearTimeout(this.timer);
    if (placed.some(({ problem }) => problem)) this.pollMissingPaths();
    else this.timer = setTimeout(() => void this.refresh(), ROUTINE_REFRESH_MS);
  }

  private pollMissingPaths(): void {
    const { plan } = this;
    const missing = plan.watches.filter(({ problem }) => problem).map(({ watch }) => watch);
    const look = async (): Promise<void> => {
      const placed = await this.resolver.place(missing);
      if (plan !== this.plan || !this.stopWatching) return;
      if (placed.some(({ problem }) => !problem)) await this.refresh();
      else this.timer?.refresh();
    };
    this.timer = setTimeout(() => void look(), MISSING_PATH_POLL_MS);
  }
}
