// Works out what a sweep is to walk. A part is what one watch has on one mount, without the watches
// and mounts inside it, so every file lies in one part alone.
import type { Coverage } from '../../coverage/coverage.js';
import { isAutomount } from '../../coverage/kinds.js';
import type { Mount } from '../../coverage/mountinfo.js';
import { excludedBy, type Plan, type PlannedWatch, watchAt } from '../../coverage/plan.js';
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

export function exclusionIn(plan: Plan, policy: Policy, watch: Watch): Exclusion {
  const patterns = [policy, watch]
    .flatMap(({ exclude }) => excludedBy(plan, exclude).paths)
    .map(({ glob, written }) => ({ glob: bytesOf(glob), written }));
  if (patterns.length === 0) return () => undefined;
  return (path) => {
    const bytes = bytesOf(path);
    return patterns.find(({ glob }) => gateCalls().matchGlob(glob, bytes))?.written;
  };
}

export function allBelow(directory: Raw): Raw {
  return childOf(directory, NO_NAME);
}

/** Tells where other parts begin: at a watch's path, or a mount point. */
export function boundariesBelow({ byPath, tree }: Plan, top: Raw): (path: Raw) => boolean {
  const points = new Set(tree.within(top).map(({ point }) => point));
  return (path) => path !== top && (byPath.has(path) || points.has(path));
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
  const isCovered = ({ watch, path, absent }: PlannedWatch): boolean =>
    (watch.optional && absent) || roots.some((root) => isWithin(path, root));
  return roots.length === 0 || plan.watches.every(isCovered);
}

/** Why a path that was asked for cannot be swept, as the end of a sentence about it. */
export function whyRefused(coverage: Coverage, policy: Policy, root: Raw): string | undefined {
  const placed = watchAt(coverage.plan, root);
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
  const pattern = exclusionIn(coverage.plan, policy, watch)(root);
  return pattern && `is excluded by the policy's pattern ${pattern}`;
}

/** With no roots, of all the watches. `problems` are sentences about what is out of reach. */
export function partsOf(
  coverage: Coverage,
  policy: Policy,
  roots: Raw[],
): { parts: Part[]; problems: string[] } {
  const { plan } = coverage;
  const parts: Part[] = [];
  const problems = roots.flatMap((root) => {
    const why = whyRefused(coverage, policy, root);
    return why ? [`${spell(root)} ${why}.`] : [];
  });
  // Such a sweep is complete only where `status` says that the watches are covered.
  const isFull = coversAllWatches(coverage, roots);
  if (isFull) problems.push(...coverage.watches().flatMap((each) => each.problems));
  const isAsked = (path: Raw): boolean =>
    roots.length === 0 || roots.some((root) => isWithin(path, root));
  const seen = new Set<Raw>();

  const consider = (top: Raw, { watch, mounts }: PlannedWatch, isOwn: boolean): void => {
    if (seen.has(top) || !isAsked(top)) return;
    seen.add(top);
    const mount = plan.tree.mountAt(top);
    const held = mounts.find((each) => each.mount === mount);
    if (!mount || !held || exclusionIn(plan, policy, watch)(top)) return;
    if (isAutomount(mount)) {
      const isEmpty = !mounts.some((each) => each !== held && isWithin(each.mount.point, top));
      if (isOwn && isEmpty && !watch.optional) problems.push(`${spell(top)} is not mounted.`);
    } else if (!held.leftOut) {
      const { covered, note } = coverage.describe(mount, null);
      const generation = coverage.markOf(mount.device)?.generation;
      if (covered) parts.push({ top, watch, mount, generation });
      else if (!isFull) problems.push(`${spell(top)} is not covered: ${note}.`);
    }
  };

  // A mount belongs to the innermost watch, which thus must come first.
  for (const placed of longestFirst(plan)) {
    const { watch, path, problem, absent, awaitsAutomount, mounts } = placed;
    if (awaitsAutomount) {
      if (!watch.optional && isAsked(path)) problems.push(`${spell(path)} is not mounted.`);
    } else if (!isFull && problem && !(watch.optional && absent) && isAsked(path))
      problems.push(`The watch ${watch.path} ${problem}.`);
    if (mounts.length === 0) continue;
    consider(path, placed, true);
    for (const root of roots) if (isWithin(root, path)) consider(root, placed, true);
    for (const { mount } of mounts.slice(1)) consider(mount.point, placed, false);
  }
  return { parts, problems };
}
