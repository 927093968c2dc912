// Keeps the kernel's filesystem marks in step with a plan. It touches a filesystem only when its
// mark must change, since even a moment's descriptor can make someone's umount fail.
import { open } from 'node:fs/promises';
import { within } from '../sys/within.js';
import { hasSubvolumes, laneKindOf } from './kinds.js';
import { type Mount, readMounts } from './mountinfo.js';
import type { Plan, Target } from './plan.js';
import { O_PATH } from '../sys/addon.js';
import type { TreeInterest } from '../gate/protocol.js';
import { codeOf, messageOf } from '../model/printable.js';
import { bytesOf } from '../model/raw.js';
import type { KernelMark } from '../gate/fdinfo.js';
import { type Gate, LOCAL_LANE } from '../gate/gate.js';
import { unlessClosed } from '../gate/requests.js';

const LOCAL_WAIT_MS = 2000;
const REMOTE_WAIT_MS = 100;
const AT_ONCE = 8;

export interface MarkState {
  type: string;
  lane: number;
  fsid: string;
  /** The events and tree interest that are marked, or null while there is no mark. */
  marked: string | null;
  busy: boolean;
  problem: string | null;
  /** Whether files that are moved in raise an event. */
  seesArrivals: boolean;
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

export class Marks {
  private readonly states = new Map<string, MarkState>();
  /** Why a filesystem has no lane, by device. */
  private readonly failures = new Map<string, string>();
  private readonly listings = new Map<number, Promise<KernelMark[] | undefined>>();

  constructor(
    private readonly gate: Gate,
    /** Must send the gate rules that reflect `get` as it is now. */
    private readonly configure: () => void,
    /** Called when a mark that was given up on has been placed or has failed. */
    private readonly late: () => void,
  ) {}

  get(device: string): Readonly<MarkState> | undefined {
    return this.states.get(device);
  }

  /** Null if the filesystem is marked as planned. */
  problemWith(device: string): string | null {
    const state = this.states.get(device);
    if (!state) return this.failures.get(device) ?? 'it has not been marked yet';
    return state.problem ?? (state.marked === null ? 'it has not answered yet' : null);
  }

  /** New marks are placed before old ones go. `interestIn` is asked about local filesystems. */
  async apply(plan: Plan, interestIn: (target: Target) => TreeInterest): Promise<void> {
    const surviving = this.gate.survivingDevices();
    const unwanted: [string, MarkState][] = [];
    for (const [device, state] of this.states) {
      const unmounted = state.marked !== null && !surviving.has(device);
      if (!unmounted && plan.targets.get(device)?.type === state.type) continue;
      this.states.delete(device);
      this.listings.delete(state.lane);
      if (state.lane !== LOCAL_LANE) this.gate.closeLane(state.lane);
      else if (unmounted) void this.forget(device, state);
      else unwanted.push([device, state]);
    }

    this.failures.clear();
    const jobs: (() => Promise<void>)[] = [];
    for (const target of plan.targets.values()) {
      const state = this.states.get(target.device) ?? this.add(target);
      if (!state) continue;
      const interest = state.lane === LOCAL_LANE ? interestIn(target) : 'none';
      const wanted = `${target.events.join()} ${interest}`;
      if (state.marked === wanted || state.busy) continue;
      jobs.push(() => this.bounded(state, this.place(target, state, interest, wanted)));
    }
    for (const [device, state] of unwanted) {
      jobs.push(() => this.bounded(state, this.remove(device, state, plan)));
    }
    this.configure();
    while (jobs.length > 0) await Promise.all(jobs.splice(0, AT_ONCE).map((job) => job()));
  }

  /** As the kernel listed them after their last change. A lane that does not answer is left out. */
  async list(): Promise<KernelMark[]> {
    const lists = [...this.gate.lanes.keys()].map(async (lane) => {
      const listing = this.listings.get(lane) ?? this.gate.listMarks(lane).catch(unlessClosed);
      this.listings.set(lane, listing);
      return (
        (await within(lane === LOCAL_LANE ? LOCAL_WAIT_MS : REMOTE_WAIT_MS * 5, listing)) ?? []
      );
    });
    return (await Promise.all(lists)).flat();
  }

  private add({ device, type }: Target): MarkState | undefined {
    const state: MarkState = {
      type,
      lane: LOCAL_LANE,
      fsid: '0',
      marked: null,
      busy: false,
      problem: null,
      seesArrivals: false,
    };
    const kind = laneKindOf(type);
    try {
      if (kind !== 'local') state.lane = this.gate.openLane(kind);
      this.states.set(device, state);
      return state;
    } catch (error) {
      // Left out of `states`, so that the next round tries again.
      this.failures.set(
        device,
        codeOf(error) === 'EBUSY'
          ? 'another filesystem has stopped answering, and holds too many closes'
          : `no fanotify group could be made for it (${codeOf(error) ?? messageOf(error)}); see fs.fanotify.max_user_groups`,
      );
      return undefined;
    }
  }

  private async bounded(state: MarkState, work: Promise<void>): Promise<void> {
    state.busy = true;
    const done = work.then(() => {
      state.busy = false;
      this.listings.delete(state.lane);
      return true;
    });
    const remote = laneKindOf(state.type) === 'remote';
    if (await within(remote ? REMOTE_WAIT_MS : LOCAL_WAIT_MS, done)) return;
    void done.then(() => this.late());
  }

  private async place(
    target: Target,
    state: MarkState,
    interest: TreeInterest,
    wanted: string,
  ): Promise<void> {
    const { id } = target.through;
    try {
      // Whatever happened to its files while it was not marked went unseen.
      if (state.marked === null) void this.forget(target.device, state);
      await withMount(target.through, async (path) => {
        const fsid = await this.gate.mark(state.lane, path, id, target.events);
        if (fsid !== state.fsid) {
          state.fsid = fsid;
          this.configure();
        }
        if (interest !== 'none' || state.seesArrivals) {
          // Not every filesystem can name its files by handle. `status` notes that limit.
          state.seesArrivals = await this.gate.markTree(path, id, interest).then(
            () => interest !== 'none',
            () => false,
          );
        }
      });
      state.marked = wanted;
      state.problem = null;
    } catch (error) {
      state.problem = `it could not be marked (${codeOf(error) ?? messageOf(error)})`;
    }
  }

  /** A mark that no path leads to stays. Its events are out of scope, and it goes at unmount. */
  private async remove(device: string, state: MarkState, { tree }: Plan): Promise<void> {
    void this.forget(device, state);
    const mount = tree.mounts.find(
      (each) => each.device === device && each.type === state.type && tree.isVisible(each),
    );
    if (!mount) return;
    await withMount(mount, async (path) => {
      await Promise.allSettled([
        this.gate.mark(state.lane, path, mount.id, []),
        state.seesArrivals && this.gate.markTree(path, mount.id, 'none'),
      ]);
    }).catch(() => undefined);
  }

  private forget(device: string, { lane, type }: MarkState): Promise<void> {
    return this.gate
      .forget(lane, hasSubvolumes(type) ? null : device, 'mounts')
      .catch(unlessClosed);
  }
}
