// Keeps the kernel's filesystem marks in step with a plan. It touches a filesystem only when its
// mark must change, since even a moment's descriptor can make someone's umount fail.
import { open } from 'node:fs/promises';
import { setImmediate } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';
import { type KernelMark, mergeMarks } from '../gate/fdinfo.js';
import { type Gate, LOCAL_LANE } from '../gate/gate.js';
import type { LaneRole, TreeInterest } from '../gate/protocol.js';
import { unlessClosed } from '../gate/requests.js';
import type { Access } from '../model/decision.js';
import { codeOf, messageOf } from '../model/printable.js';
import { bytesOf } from '../model/raw.js';
import { O_PATH } from '../sys/addon.js';
import { within } from '../sys/within.js';
import { laneKindOf } from './kinds.js';
import { Lanes } from './lanes.js';
import { type Mount, type MountTree, readMounts } from './mountinfo.js';
import { hasOnlyLocalLayers } from './overlays.js';
import type { Plan, Target } from './plan.js';

const LOCAL_WAIT_MS = 2000;
const REMOTE_WAIT_MS = 100;
const AT_ONCE = 8;
const ROLES = ['gate', 'listener'] as const;

export type Interest = Record<LaneRole, Access[]> & { tree: TreeInterest };
export const NO_INTEREST: Interest = { gate: [], listener: [], tree: 'none' };

export interface MarkState {
  type: string;
  /** Tells it from a later filesystem with the same device. */
  generation: number;
  fsid: string;
  /** Whether its events that nobody waits for name files by handle, and so do not open them. */
  byHandle: boolean;
  lanes: Partial<Record<LaneRole, number>>;
  /** What the kernel has been told. */
  marked: Interest;
  /** What the lanes are to rely on each other for. The kernel has been told at least this. */
  assigned: Interest;
  /** What was last asked for in full, or null before that. */
  reached: Interest | null;
  /** The change that is under way. */
  busy: Promise<unknown> | null;
  problem: string | null;
}

async function withMount(mount: Mount, use: (path: number) => Promise<void>): Promise<void> {
  const top = await open(bytesOf(mount.point), O_PATH);
  try {
    // From here on the descriptor keeps the id from being given to another mount.
    const now = readMounts().find(({ id }) => id === mount.id);
    if (now?.device !== mount.device || now.type !== mount.type) throw new Error('ESTALE');
    await use(top.fd);
  } finally {
    await top.close();
  }
}

function hasMark({ marked }: MarkState): boolean {
  return marked.gate.length + marked.listener.length > 0;
}

export class Marks {
  /** By device, the filesystems that no watch wants, but whose marks no path leads to. */
  readonly strays = new Map<string, MarkState>();
  private readonly states = new Map<string, MarkState>();
  private readonly listings = new Map<number, Promise<KernelMark[] | undefined>>();
  private readonly lanes: Lanes;
  private generations = 0;
  private configuring: Promise<void> | undefined;

  constructor(
    private readonly gate: Gate,
    /** Must send the gate rules that reflect `get` as it is now. */
    private readonly configure: () => void,
    /** Called when a mark that was given up on has been placed or has failed. */
    private readonly late: () => void,
  ) {
    this.lanes = new Lanes(gate);
  }

  get(device: string): Readonly<MarkState> | undefined {
    return this.states.get(device);
  }

  /** By device, the generation of each filesystem that the local gate has. */
  onLocalGate(): Map<string, number> {
    const gated = [...this.states].filter(([, { lanes }]) => lanes.gate === LOCAL_LANE);
    return new Map(gated.map(([device, { generation }]) => [device, generation]));
  }

  /** Null if the filesystem is marked as planned. */
  problemWith(device: string): string | null {
    const state = this.states.get(device);
    if (!state) return 'it has not been marked yet';
    return state.problem ?? (state.reached === null ? 'it has not answered yet' : null);
  }

  async apply(plan: Plan, interestIn: (target: Target) => Interest): Promise<void> {
    const surviving = this.gate.survivingDevices();
    for (const [device, stray] of this.strays) {
      if (surviving.has(device)) continue;
      this.strays.delete(device);
      for (const role of ROLES) this.leaveLane(stray, role, device);
    }
    const removals: (() => Promise<void>)[] = [];
    for (const [device, state] of this.states) {
      const unmounted = hasMark(state) && !surviving.has(device);
      if (!unmounted && plan.targets.get(device)?.type === state.type) continue;
      this.states.delete(device);
      if (unmounted) for (const role of ROLES) this.leaveLane(state, role, device);
      else removals.push(() => this.bounded(state, this.remove(device, state, plan.tree)));
    }

    const jobs: (() => Promise<void>)[] = [];
    for (const target of plan.targets.values()) {
      const state = this.states.get(target.device) ?? this.add(target);
      const wanted = interestIn(target);
      if (state.busy || (!state.problem && isDeepStrictEqual(state.reached, wanted))) continue;
      jobs.push(() => this.bounded(state, this.place(target, state, wanted, plan.tree)));
    }
    this.configure();
    // New marks are placed before old ones go.
    jobs.push(...removals);
    while (jobs.length > 0) await Promise.all(jobs.splice(0, AT_ONCE).map((job) => job()));
  }

  /** As the kernel listed them after their last change. A lane that does not answer is left out. */
  async list(): Promise<KernelMark[]> {
    const lists = [...this.gate.lanes].map(async ([lane, kind]) => {
      const listing = this.listings.get(lane) ?? this.gate.listMarks(lane).catch(unlessClosed);
      this.listings.set(lane, listing);
      return (await within(kind === 'remote' ? REMOTE_WAIT_MS * 5 : LOCAL_WAIT_MS, listing)) ?? [];
    });
    return mergeMarks((await Promise.all(lists)).flat());
  }

  private add({ device, type }: Target): MarkState {
    const stray = this.strays.get(device);
    this.strays.delete(device);
    for (const lane of Object.values(stray?.lanes ?? {}))
      this.gate.forget(lane, device, 'mounts').catch(unlessClosed);
    const state: MarkState = {
      type,
      generation: ++this.generations,
      fsid: stray?.fsid ?? '0',
      byHandle: stray?.byHandle ?? true,
      lanes: stray?.lanes ?? {},
      marked: stray?.marked ?? { ...NO_INTEREST },
      assigned: NO_INTEREST,
      reached: null,
      busy: null,
      problem: null,
    };
    this.states.set(device, state);
    return state;
  }

  private async bounded(state: MarkState, work: Promise<void>): Promise<void> {
    const done = work.then(() => {
      state.busy = null;
      return true;
    });
    state.busy = done;
    const remote = laneKindOf(state.type) === 'remote';
    if (await within(remote ? REMOTE_WAIT_MS : LOCAL_WAIT_MS, done)) return;
    void done.then(() => this.late());
  }

  /** A role's events are added before the other's go, so that a change of mode leaves no gap. */
  private async place(
    target: Target,
    state: MarkState,
    wanted: Interest,
    tree: MountTree,
  ): Promise<void> {
    const { through, device } = target;
    try {
      await this.joinLanes(target, state, wanted, tree);
    } catch (error) {
      state.problem = messageOf(error);
      return;
    }
    try {
      await withMount(through, async (path) => {
        for (const role of ROLES) {
          const both = [...new Set([...state.marked[role], ...wanted[role]])].sort();
          await this.mark(state, role, path, through, both);
        }
        state.assigned = wanted;
        await this.configureSoon();
        for (const role of ROLES) await this.mark(state, role, path, through, wanted[role]);
        await this.markTree(state, path, through, wanted.tree);
      });
      for (const role of ROLES) if (wanted[role].length === 0) this.leaveLane(state, role, null);
      await this.configureSoon();
      state.reached = wanted;
      state.problem = null;
    } catch (error) {
      state.problem = `it could not be marked (${codeOf(error) ?? messageOf(error)})`;
      if (this.states.get(device) === state) await this.configureSoon();
    }
  }

  private async joinLanes(
    { device, through }: Target,
    state: MarkState,
    wanted: Interest,
    tree: MountTree,
  ): Promise<void> {
    const roles = ROLES.filter(
      (role) => wanted[role].length > 0 && state.lanes[role] === undefined,
    );
    if (roles.length === 0) return;
    const kind = laneKindOf(state.type);
    const shared =
      kind === 'local' || (kind === 'overlay' && (await hasOnlyLocalLayers(through, tree)));
    if (this.states.get(device) !== state) throw new Error('it is no longer watched');
    const joined = roles.map((role) => (state.lanes[role] = this.lanes.take(kind, role, shared)));
    await this.configureSoon();
    // Whatever happened to its files while it was not marked went unseen.
    for (const lane of joined) this.gate.forget(lane, device, 'mounts').catch(unlessClosed);
  }

  /** `gone` is the device of a filesystem that has taken its marks with it. */
  private leaveLane(state: MarkState, role: LaneRole, gone: string | null): void {
    const lane = state.lanes[role];
    if (lane === undefined) return;
    delete state.lanes[role];
    this.listings.delete(lane);
    if (this.lanes.hasOtherUsers(lane)) this.gate.forget(lane, gone, 'mounts').catch(unlessClosed);
    this.lanes.release(lane);
  }

  private async mark(
    state: MarkState,
    role: LaneRole,
    path: number,
    { id }: Mount,
    events: Access[],
  ): Promise<void> {
    const lane = state.lanes[role];
    if (lane === undefined || isDeepStrictEqual(state.marked[role], events)) return;
    const { fsid, by_handle } = await this.gate.mark(lane, path, id, events);
    // On btrfs it depends on the mount, and the listener's events carry the one from its own mark.
    if (role === 'listener' || state.marked.listener.length === 0) state.fsid = fsid;
    if (events.length > 0) state.byHandle = by_handle;
    state.marked[role] = events;
    this.listings.delete(lane);
  }

  /** Not every filesystem can name its files by handle. `status` notes that limit. */
  private async markTree(
    state: MarkState,
    path: number,
    { id }: Mount,
    interest: TreeInterest,
  ): Promise<void> {
    if (interest === state.marked.tree) return;
    state.marked.tree = await this.gate.markTree(path, id, interest).then(
      () => interest,
      () => 'none',
    );
  }

  /** A mark that no path leads to stays. Its events are out of scope, and it goes at unmount. */
  private async remove(device: string, state: MarkState, tree: MountTree): Promise<void> {
    const mount = tree.mounts.find(
      (each) => each.device === device && each.type === state.type && tree.isVisible(each),
    );
    // A remote filesystem's lanes close, and take its marks with them.
    if (mount && laneKindOf(state.type) !== 'remote') {
      await withMount(mount, async (path) => {
        const roles = ROLES.map((role) => this.mark(state, role, path, mount, []));
        await Promise.allSettled([...roles, this.markTree(state, path, mount, 'none')]);
      }).catch(() => undefined);
    }
    const common = Object.values(state.lanes).every((lane) => this.lanes.isCommon(lane));
    if (hasMark(state) && common && !this.states.has(device)) this.strays.set(device, state);
    else for (const role of ROLES) this.leaveLane(state, role, null);
    await this.configureSoon();
  }

  /** Calls in one turn of the event loop share one set of rules. */
  private configureSoon(): Promise<void> {
    return (this.configuring ??= setImmediate().then(() => {
      this.configuring = undefined;
      this.configure();
    }));
  }
}
