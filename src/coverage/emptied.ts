// Finds a watch that its exclusions leave with no file, by asking the gate's own matcher.
import { gateCalls } from '../gate/native.js';
import { bytesOf, childOf, type Raw, spell, toRaw } from '../model/raw.js';
import type { Watch } from '../model/watch.js';
import type { Policy } from '../policy/policy.js';
import type { Matches } from './places/matching.js';
import { type Excluded, excludedBy, type PlacedWatch, type Plan } from './plan.js';
import { globsOf } from './rules.js';

/** No pattern spells these out, so those that match them all match every name. */
const ANY_NAMES = [1, 2, 3, 4, 8, 255].map((length) => toRaw('\x01'.repeat(length)));

/** The patterns that together exclude all of a place. None if a file can be left. */
function patternsOver({ path, isFile }: PlacedWatch, lists: Excluded[]): string[] {
  const patterns = new Set<string>();
  const matching = (file: Raw): string | undefined => {
    for (const list of lists) {
      const index = globsOf(list).findIndex((glob) =>
        gateCalls().matchGlob(bytesOf(glob), bytesOf(file)),
      );
      if (index >= 0) return list.paths[index]?.written;
    }
    return undefined;
  };
  for (const file of isFile ? [path] : ANY_NAMES.map((name) => childOf(path, name))) {
    const pattern = matching(file);
    if (pattern === undefined) return [];
    patterns.add(pattern);
  }
  return [...patterns];
}

/** A sentence, if every place of the watch is excluded. */
export function whyEmptied(
  watch: Watch,
  { places, anyMatch }: Matches,
  { exclude }: Policy,
  plan: Plan,
): string | undefined {
  // The guard has such watches only to leave them open.
  if (watch.events.length === 0) return undefined;
  const lists = [exclude, watch.exclude].map((list) => excludedBy(plan, list));
  const patterns = new Set<string>();
  for (const place of places) {
    const over = patternsOver(place, lists);
    if (over.length === 0) return undefined;
    for (const each of over) patterns.add(each);
  }
  // To have only matches that are excluded by name is like having none, as an optional watch may.
  const isSpared = (path: Raw): boolean =>
    patternsOver({ watch, path, problem: null }, lists).length === 0;
  if (watch.optional && places.every(({ isMatch }) => isMatch) && isSpared(anyMatch))
    return undefined;
  const named = [...patterns].map((each) => `"${spell(toRaw(each))}"`).join(' and ');
  return `The watch ${watch.path} protects nothing: all of it is excluded by ${named} in exclude.paths.`;
}
