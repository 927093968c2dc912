// Gives each filesystem its lanes. Each takes fanotify groups, of which root has only so many.
import { readFileSync } from 'node:fs';
import { type Gate, LOCAL_LANE } from '../gate/gate.js';
import type { LaneKind, LaneRole } from '../gate/protocol.js';
import { codeOf, messageOf } from '../model/printable.js';

const SYSCTL = 'fs.fanotify.max_user_groups';
/** The rest is for other programs. */
const OUR_SHARE = 3 / 4;
/** The shared lanes, with some btrfs subvolumes. */
const SHARED_GROUPS = 24;

function groupBudget(): number {
  let limit = 128;
  try {
    limit = Number(readFileSync(`/proc/sys/${SYSCTL.replaceAll('.', '/')}`, 'latin1'));
  } catch {
    // That is the kernel's default.
  }
  return Math.max(limit * OUR_SHARE - SHARED_GROUPS, 2);
}

interface OpenLane {
  name: string | null;
  users: number;
  groups: number;
}

export class Lanes {
  private readonly open = new Map<number, OpenLane>();

  constructor(private readonly gate: Gate) {}

  /** `shared` is for a filesystem that waits for no other of its kind. Throws with the reason. */
  take(kind: LaneKind, role: LaneRole, shared: boolean): number {
    if (kind === 'local' && role === 'gate') return LOCAL_LANE;
    const name = shared ? `${kind} ${role}` : null;
    for (const [id, lane] of this.open) {
      if (name === null || lane.name !== name) continue;
      lane.users++;
      return id;
    }
    // An overlay's gate has a second group, for closes.
    const groups = shared ? 0 : kind === 'overlay' && role === 'gate' ? 2 : 1;
    const used = [...this.open.values()].reduce((sum, lane) => sum + lane.groups, groups);
    if (groups > 0 && used > groupBudget()) {
      throw new Error(`the remaining fanotify groups are left to other programs; raise ${SYSCTL}`);
    }
    try {
      const id = this.gate.openLane(kind, role);
      this.open.set(id, { name, users: 1, groups });
      return id;
    } catch (cause) {
      const why = codeOf(cause) ?? messageOf(cause);
      throw new Error(`no fanotify group could be made for it (${why}); see ${SYSCTL}`, { cause });
    }
  }

  /** Whether other filesystems may use the lane too. */
  isCommon(id: number): boolean {
    return this.open.get(id)?.name !== null;
  }

  /** Whether the lane would stay open without this one user. */
  hasOtherUsers(id: number): boolean {
    return this.open.get(id)?.users !== 1;
  }

  release(id: number): void {
    const lane = this.open.get(id);
    if (!lane || --lane.users > 0) return;
    this.open.delete(id);
    this.gate.closeLane(id);
  }
}
