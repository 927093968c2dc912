// Works out which filesystems a policy needs marked, and for what. It touches none of them.

import type { Exclusions, Watch } from '../model/watch.js';
import { lengthOf, type Raw, toRaw } from '../model/raw.js';
import { PSEUDO_TYPES, whyLeftOut } from './kinds.js';
import { type Mount, type MountTree, upFrom } from './mountinfo.js';

/** One place of a watch. A watch with wildcards has one for each match. */
export interface PlacedWatch {
  watch: Watch;
  /** With symbolic links resolved. */
  path: Raw;
  /** Why it cannot be watched now. */
  problem: string | null;
  /** The problem is that nothing is there, which an optional watch does not mind. */
  absent?: boolean;
  /** It has just gone from this mount, which stays marked in case it comes back. */
  lingersOn?: Mount;
  /** It comes of a wildcard, and so a user may have made it. */
  isMatch?: boolean;
  isFile?: boolean;
  /** It stands for a pattern that has no match, but may have once something is automounted. */
  awaitsAutomount?: boolean;
}

/** A list of exclusions, with symbolic links resolved. */
export interface Excluded {
  /** A pattern that leads through a link has several globs. */
  paths: { glob: Raw; written: string }[];
  executables: Raw[];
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
  /** By path. Of two with the same one, the first. */
  byPath: Map<Raw, PlannedWatch>;
  /** For the policy's list and for each watch's. */
  excluded: Map<Exclusions, Excluded>;
}

/** The watch that applies to a path with no symbolic links. */
export function watchAt({ byPath }: Plan, path: Raw): PlannedWatch | undefined {
  for (const above of upFrom(path)) if (byPath.has(above)) return byPath.get(above);
  return undefined;
}

export function excludedBy({ excluded }: Plan, list: Exclusions): Excluded {
  return (
    excluded.get(list) ?? {
      paths: list.paths.map((written) => ({ glob: toRaw(written), written })),
      executables: list.executables.map(toRaw),
    }
  );
}

/** The mounts on which a place is to be watched, whether or not it is there now. */
export function markedMountsOf(
  { mounts, lingersOn }: PlannedWatch,
  excludedTypes: string[] = [],
): PlannedWatch['mounts'] {
  return lingersOn ? [{ mount: lingersOn, leftOut: whyLeftOut(lingersOn, excludedTypes) }] : mounts;
}

function planWatch(placed: PlacedWatch, tree: MountTree, excludedTypes: string[]): PlannedWatch {
  // Marking the filesystem above a missing path would gate one that nobody asked for.
  if (placed.problem) return { ...placed, mounts: [] };
  const holder = tree.mountAt(placed.path);
  if (!holder)
    return { ...placed, problem: 'is on no mount that this process can see', mounts: [] };
  // One line for /sys says enough about the dozen that are mounted inside it.
  const isPseudo = (mount: Mount | undefined): boolean => PSEUDO_TYPES.has(mount?.type ?? '');
  const below = tree
    .within(placed.path)
    .filter((mount) => mount !== holder && !(isPseudo(mount) && isPseudo(tree.under(mount))));
  const mounts = [holder, ...below].map((mount) => ({
    mount,
    leftOut: whyLeftOut(mount, excludedTypes),
  }));
  return { ...placed, mounts };
}

export function makePlan(
  placed: PlacedWatch[],
  tree: MountTree,
  excludedTypes: string[],
  excluded: Plan['excluded'] = new Map(),
): Plan {
  const watches = placed.map((each) => planWatch(each, tree, excludedTypes));
  const targets = new Map<string, Target>();
  for (const place of watches) {
    const { watch } = place;
    for (const { mount, leftOut } of markedMountsOf(place, excludedTypes)) {
      if (leftOut) continue;
      const { device, type } = mount;
      const target = targets.get(device) ?? {
        device,
        type,
        through: mount,
        mounts: [],
        watches: [],
      };
      if (!target.watches.includes(watch)) target.watches.push(watch);
      targets.set(device, target);
    }
  }
  for (const mount of tree.mounts) targets.get(mount.device)?.mounts.push(mount);
  // The mount that reaches most of a filesystem is the best one through which to look up a file.
  for (const { mounts } of targets.values())
    mounts.sort((a, b) => lengthOf(a.root) - lengthOf(b.root));
  const byPath = new Map(watches.toReversed().map((each) => [each.path, each]));
  return { tree, watches, targets, byPath, excluded };
}
