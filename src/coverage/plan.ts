// Works out which filesystems a policy needs marked, and for what. It touches none of them.

import type { Watch } from '../model/watch.js';
import { isWithin, lengthOf, type Raw } from '../model/raw.js';
import { PSEUDO_TYPES, whyLeftOut } from './kinds.js';
import type { Mount, MountTree } from './mountinfo.js';

export interface PlacedWatch {
  watch: Watch;
  /** With symbolic links resolved. */
  path: Raw;
  /** Why it cannot be watched now. */
  problem: string | null;
  isFile?: boolean;
}

export interface PlannedWatch extends PlacedWatch {
  /** The mount that holds the path, then those below it. */
  mounts: { mount: Mount; leftOut: string | null }[];
}

export interface Target {
  device: string;
  type: string;
  /** A visible mount of it, through which to mark it. */
  through: Mount;
  /** Every mount of it, inside a watch or not. */
  mounts: Mount[];
  watches: Watch[];
}

export interface Plan {
  tree: MountTree;
  /** In the policy's order. */
  watches: PlannedWatch[];
  /** By device. */
  targets: Map<string, Target>;
}

function planWatch(placed: PlacedWatch, tree: MountTree, excludedTypes: string[]): PlannedWatch {
  // Marking the filesystem above a missing path would gate one that nobody asked for.
  if (placed.problem) return { ...placed, mounts: [] };
  const holder = tree.mountAt(placed.path);
  if (!holder)
    return { ...placed, problem: 'is on no mount that this process can see', mounts: [] };
  // One line for /sys says enough about the dozen that are mounted inside it.
  const pseudo = new Set(
    tree.mounts.filter(({ type }) => PSEUDO_TYPES.has(type)).map(({ id }) => id),
  );
  const below = tree.mounts.filter(
    (mount) =>
      mount !== holder &&
      isWithin(mount.point, placed.path) &&
      !(pseudo.has(mount.id) && pseudo.has(mount.parent)) &&
      tree.isVisible(mount),
  );
  const mounts = [holder, ...below].map((mount) => ({
    mount,
    leftOut: whyLeftOut(mount, excludedTypes),
  }));
  return { ...placed, mounts };
}

export function makePlan(placed: PlacedWatch[], tree: MountTree, excludedTypes: string[]): Plan {
  const watches = placed.map((each) => planWatch(each, tree, excludedTypes));
  const targets = new Map<string, Target>();
  for (const { watch, mounts } of watches) {
    for (const { mount, leftOut } of mounts) {
      if (leftOut) continue;
      const { device, type } = mount;
      const target = targets.get(device) ?? {
        device,
        type,
        through: mount,
        mounts: [],
        watches: [],
      };
      target.watches.push(watch);

      targets.set(device, target);
    }
  }
  for (const mount of tree.mounts) targets.get(mount.device)?.mounts.push(mount);
  // The mount that reaches most of a filesystem is the best one through which to look up a file.
  for (const { mounts } of targets.values())
    mounts.sort((a, b) => lengthOf(a.root) - lengthOf(b.root));
  return { tree, watches, targets };
}
