// The gate sees a file's real path, so a pattern of exclude.paths that leads through a symbolic link
// needs a second spelling. Only a link that nobody but root can change is followed.
import { childOf, latin1Of, type Raw, ROOT, toRaw } from '../../model/raw.js';
import type { Excluded } from '../plan.js';
import type { DirectoryCache } from './directory-cache.js';
import { closedTo, follow, hasWildcard, type Manner, nextWildcard } from './follow.js';
import { type Entry, namesIn } from './survey.js';

const MANNER: Manner = { trusts: ({ fixed }) => fixed, avoids: [], forWatch: false };

export interface Spellings {
  paths: Excluded['paths'];
  /** The links that were not followed, each with its pattern. */
  refused: { link: Raw; written: string }[];
  /** The patterns for which an answer is on its way. */
  pending: Set<string>;
}

/** Whether a wildcard stands for one level of directories, in which the pattern names something. */
function leadsOn(pattern: Raw, rest: Raw[]): boolean {
  return !latin1Of(pattern).includes('**') && rest.some((name) => /[^*]/.test(latin1Of(name)));
}

function spellOut(cache: DirectoryCache, written: string, into: Spellings): void {
  const names = namesIn(toRaw(written));
  const step = (from: Raw, index: number, match?: [Raw, Entry]): Raw | undefined => {
    const end = nextWildcard(names, index);
    const run = [...(match ? [match[0]] : []), ...names.slice(index, end)];
    const { path, last, found, links } = follow(cache, from, run, MANNER, match?.[1]);
    if (found.kind === 'pending') into.pending.add(written);
    // A pattern has no escapes, so a target with a wildcard in its name would exclude others too.
    const refused = found.kind === 'link' ? last : hasWildcard(path) ? links[0] : undefined;
    if (refused) into.refused.push({ link: refused, written });
    else if (links.length > 0)
      into.paths.push({ glob: names.slice(end).reduce(childOf, path), written });
    return found.kind === 'directory' && !refused ? path : undefined;
  };
  const top = step(ROOT, 0);
  const index = nextWildcard(names);
  const pattern = names[index];
  if (!top || !pattern || !leadsOn(pattern, names.slice(index + 1))) return;
  if (closedTo(MANNER, cache.at(top))) return;
  // Such as a home that root has moved to another disk.
  const listing = cache.list(cache.at(top), pattern, false);
  if (listing.kind === 'pending') into.pending.add(written);
  for (const match of listing.kind === 'listing' ? listing.entries : [])
    if (match[1].kind === 'link' && match[1].fixed) step(top, index + 1, match);
}

/** Each pattern as it is written, and then its other spellings. */
export function spellingsOf(cache: DirectoryCache, patterns: string[]): Spellings {
  const paths = patterns.map((written) => ({ glob: toRaw(written), written }));
  const spellings: Spellings = { paths, refused: [], pending: new Set() };
  for (const written of patterns) if (written.startsWith('/')) spellOut(cache, written, spellings);
  return spellings;
}
