// Gathers the places of each watch into one account of it, for `status` and `doctor`.
import { spell } from '../model/raw.js';
import type { Watch } from '../model/watch.js';
import type { Policy } from '../policy/policy.js';
import { whyEmptied } from './emptied.js';
import { isAutomount, userBehind } from './kinds.js';
import type { Mount } from './mountinfo.js';
import type { Matches } from './places/matching.js';
import type { Resolution } from './resolver.js';
import type { Plan, PlannedWatch } from './plan.js';

/** Users can cause any number of them. */
const MAX_SENTENCES = 10;

export interface WatchedMount {
  mount: Mount;
  leftOut: string | null;
  /** Whether the watch is degraded while this is not covered. */
  needed: boolean;
}

export interface Found {
  matches: string[];
  absent: boolean;
  mounts: WatchedMount[];
  /** A sentence each: what could not be found or reached, and why nothing is left to protect. */
  missing: string[];
  emptied: string | undefined;
  notes: string[];
}

function some(sentences: string[]): string[] {
  const more = sentences.length - MAX_SENTENCES;
  return more > 1
    ? [...sentences.slice(0, MAX_SENTENCES), `There are ${more} more like these.`]
    : sentences;
}

function mountsOf(places: PlannedWatch[]): WatchedMount[] {
  // Leaving out a mount below the watch is as intended, and so is leaving out some of its matches.
  const allLeftOut = places.every(
    ({ mounts: [holder] }) => holder?.leftOut && !isAutomount(holder.mount),
  );
  const all = new Map<Mount, WatchedMount>();
  for (const { mounts, isMatch } of places) {
    mounts.forEach(({ mount, leftOut }, index) => {
      const isUsers = isMatch && userBehind(mount) !== undefined;
      const needed = !isUsers && (!leftOut || (index === 0 && (!isMatch || allLeftOut)));
      if (needed || !all.has(mount)) all.set(mount, { mount, leftOut, needed });
    });
  }
  return [...all.values()];
}

function foundOf(watch: Watch, matches: Matches, policy: Policy, plan: Plan): Found {
  const { places, problems, notes } = matches;
  const own = plan.watches.filter((each) => each.watch === watch);
  // A pattern that has no match so far, but is not known to have none, has no problem of its own.
  const missing = own
    .filter(({ problem, absent, isMatch, path }) => {
      if (absent) return !watch.optional;
      return problem && !(isMatch && path === matches.anyMatch);
    })
    .map(({ problem }) => `The watch ${watch.path} ${problem}.`);
  return {
    matches: places.flatMap(({ path, problem }) => (problem ? [] : spell(path))),
    absent: places.every(({ absent }) => absent),
    mounts: mountsOf(own),
    missing: some([...new Set([...missing, ...problems])]),
    emptied: whyEmptied(watch, matches, policy, plan),
    notes: some(notes),
  };
}

/** In the policy's order. */
export function summarise(policy: Policy, { plan, matches }: Resolution): Map<Watch, Found> {
  return new Map([...matches].map(([watch, each]) => [watch, foundOf(watch, each, policy, plan)]));
}
