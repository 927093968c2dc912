// Works out what a sweep is to walk. A part is what one watch has on one mount, without the watches
// and mounts inside it, so every file lies in one part alone.
import type { Coverage } from '../../coverage/coverage.js';
import { isAutomount } from '../../coverage/kinds.js';
import type { Mount } from '../../coverage/mountinfo.js';
import type { PlannedWatch } from '../../coverage/plan.js';
import { longestFirst } from '../../coverage/rules.js';
import { gateCalls } from '../../gate/native.js';
import { bytesOf, childOf, isWithin, NO_NAME, type Raw, spell } from '../../model/raw.js';
import type { Watch } from '../../model/watch.js';
import type { Policy } from '../../policy/policy.js';

export interface Part {
  top: Raw;
  watch: Watch;
  mount: Mount;
  /** Of its filesystem's mark. */
  generation: number | undefined;
}

/** Tells which pattern excludes a file. With a slash at its end, a path stands for all below it. */
export type Exclusion = (path: Raw) => string | undefined;

export function exclusionIn({ exclude }: Policy, watch: Watch): Exclusion {
  const patterns = [...exclude.paths, ...watch.exclude.paths].map((each) => Buffer.from(each));
  if (patterns.length === 0) return () => undefined;
  return (path) => {
    const bytes = bytesOf(path);
    return patterns.find((pattern) => gateCalls().matchGlob(pattern, bytes))?.toString();
  };
}

export function allBelow(directory: Raw): Raw {
  return childOf(directory, NO_NAME);
}

function watchAt({ plan }: Coverage, path: Raw): PlannedWatch | undefined {
  return longestFirst(plan).find((each) => isWithin(path, each.path));
}

/** The watches' paths, and the mount points. */
export function boundariesOf({ plan: { watches, tree } }: Coverage): Set<Raw> {
  const points = tree.mounts.filter((mount) => tree.isVisible(mount)).map(({ point }) => point);
  return new Set([...watches.map(({ path }) => path), ...points]);
}

/** Whether the same filesystem is there as when it was planned, and still has a lane. */
export function isInPlace(coverage: Coverage, { top, mount, generation }: Part): boolean {
  const mark = coverage.markOf(mount.device);
  return (
    coverage.plan.tree.mountAt(top)?.id === mount.id &&
    mark?.generation === generation &&
    (mark?.lanes.gate ?? mark?.lanes.listener) !== undefined
  );
}

export function coversAllWatches({ plan }: Coverage, roots: Raw[]): boolean {
  const isCovered = ({ watch, path, mounts }: PlannedWatch): boolean =>
    (watch.optional && mounts.length === 0) || roots.some((root) => isWithin(path, root));
  return roots.length === 0 || plan.watches.every(isCovered);
}

/** Why a path that was asked for cannot be swept, as the end of a sentence about it. */
export function whyRefused(coverage: Coverage, policy: Policy, root: Raw): string | undefined {
  const placed = watchAt(coverage, root);
  if (!placed) {
    const inside = coverage.plan.watches.find(({ path }) => isWithin(path, root));
    const remedy = inside
      ? `name a watch in it, such as ${spell(inside.path)}, or no path at all`
      : '"fangate scan" takes any path';
    return `is outside every watch: ${remedy}`;
  }
  const { watch, problem, mounts } = placed;
  if (problem) return `cannot be reached: the watch ${watch.path} ${problem}`;
  const mount = coverage.plan.tree.mountAt(root);
  const held = mounts.find((each) => each.mount === mount);
  if (!held) return 'is on no mount that is watched';
  if (held.leftOut && !isAutomount(held.mount)) return `is not covered: ${held.leftOut}`;
  const pattern = exclusionIn(policy, watch)(root);
  return pattern && `is excluded by the policy's pattern ${pattern}`;
}

/** With no roots, of all the watches. `problems` are sentences about what is out of reach. */
export function partsOf(
  coverage: Coverage,
  policy: Policy,
  roots: Raw[],
): { parts: Part[]; problems: string[] } {
  const parts = new Map<Raw, Part>();
  const problems = roots.flatMap((root) => {
    const why = whyRefused(coverage, policy, root);
    return why ? [`${spell(root)} ${why}.`] : [];
  });
  const isAsked = (path: Raw): boolean =>
    roots.length === 0 || roots.some((root) => isWithin(path, root));
  const seen = new Set<Raw>();
  /** By watch, whether its exclusions leave nothing of any of its places. */
  const emptied = new Map<string, boolean>();

  const consider = (top: Raw, { watch, mounts }: PlannedWatch, isOwn: boolean): void => {
    if (seen.has(top) || !isAsked(top)) return;
    seen.add(top);
    const held = mounts.findLast(({ mount }) => mount === coverage.plan.tree.mountAt(top));
    if (!held) return;
    const { mount, leftOut } = held;
    const excludes = exclusionIn(policy, watch);
    if (isAutomount(mount)) {
      const isEmpty = !mounts.some((each) => each !== held && isWithin(each.mount.point, top));
      if (isOwn && isEmpty && !watch.optional) problems.push(`${spell(top)} is not mounted.`);
    } else if (!excludes(top) && (isOwn || !leftOut)) {
      const { covered, note } = coverage.describe(mount, leftOut);
      const generation = coverage.markOf(mount.device)?.generation;
      if (covered) parts.set(top, { top, watch, mount, generation });
      else problems.push(`${spell(top)} is not covered: ${note}.`);
    }
  };

  // A mount belongs to the innermost watch, which thus must come first.
  for (const placed of longestFirst(coverage.plan)) {
    const { watch, path, problem, mounts, isFile } = placed;
    if (problem && !watch.optional && isAsked(path))
      problems.push(`The watch ${watch.path} ${problem}.`);
    if (mounts.length === 0) continue;
    const isExcluded = exclusionIn(policy, watch)(isFile ? path : allBelow(path)) !== undefined;
    if (roots.length === 0)
      emptied.set(watch.path, isExcluded && (emptied.get(watch.path) ?? true));
    consider(path, placed, true);
    for (const root of roots) if (isWithin(root, path)) consider(root, placed, true);
    for (const { mount } of mounts.slice(1)) consider(mount.point, placed, false);
  }
  for (const [path, isEmptied] of emptied)
    if (isEmptied) problems.push(`The exclusions leave nothing of the watch ${path}.`);
  return { parts: [...parts.values()], problems };
}
