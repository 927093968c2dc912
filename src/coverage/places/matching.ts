// Finds the places that one watch's path stands for. Its author vouches for the links before the first
// wildcard. What comes after may be any user's, and must not steer the watch.
import { childOf, isWithin, latin1Of, type Raw, ROOT, spell, toRaw } from '../../model/raw.js';
import type { Watch } from '../../model/watch.js';
import type { PlacedWatch } from '../plan.js';
import { type DirectoryCache, NO_ANSWER } from './directory-cache.js';
import { closedTo, type Destination, follow, type Manner, nextWildcard } from './follow.js';
import type { KnownDirectory } from './known-directory.js';
import {
  type Entry,
  type Listing,
  matchesName,
  MAX_LINKS_READ,
  MAX_LISTED,
  namesIn,
} from './survey.js';

/** What one user's directories may add to a watch, below its first wildcard. */
const MAX_PER_USER = 1000;
const AS_WRITTEN: Manner = { trusts: () => true, forWatch: true };

export interface Matches {
  /** Never empty: where nothing was found, one with a problem stands for the watch. */
  places: PlacedWatch[];
  /** Its path, resolved up to the first wildcard. */
  anyMatch: Raw;
  /** Why there may be more. */
  problems: string[];
  notes: string[];
  /** An answer is on its way. */
  pending: boolean;
}

function placeLiteral(cache: DirectoryCache, watch: Watch, names: Raw[]): Matches {
  const { path, found } = follow(cache, ROOT, names, AS_WRITTEN);
  const place: PlacedWatch = { watch, path, problem: null, isFile: found.kind === 'file' };
  if (found.kind === 'absent') Object.assign(place, { problem: 'does not exist', absent: true });
  if (found.kind === 'unreachable') place.problem = found.why;
  if (found.kind === 'pending') place.problem = NO_ANSWER;
  return {
    places: [place],
    anyMatch: path,
    problems: [],
    notes: [],
    pending: found.kind === 'pending',
  };
}

/** How a branch of the search has come to where it is. */
interface Way {
  /** Each wildcard so far stood for a name that is spelt like it, as in a path that means no pattern. */
  verbatim: boolean;
  /** And only root could have made those names. */
  vouched: boolean;
  wildcards: number;
  /** The links that were followed on trust of their owner. */
  links: Raw[];
}

class Search {
  private readonly places = new Map<Raw, PlacedWatch>();
  private readonly problems = new Set<string>();
  private readonly notes = new Set<string>();
  private readonly usedBy = new Map<number, number>();
  private readonly manners: Record<'vouched' | 'wary', Manner>;
  private pending = false;
  /** There may be matches that cannot be seen now. */
  private unsure = false;
  private awaitsAutomount = false;

  constructor(
    private readonly cache: DirectoryCache,
    private readonly watch: Watch,
    private readonly names: Raw[],
    excludedTypes: string[],
  ) {
    this.manners = {
      vouched: { ...AS_WRITTEN, avoids: [] },
      wary: { trusts: ({ byRoot }) => byRoot, avoids: excludedTypes, forWatch: true },
    };
  }

  run(): Matches {
    const { watch, names } = this;
    const top = this.step(ROOT, 0, { verbatim: true, vouched: true, wildcards: 0, links: [] });
    const places = [...this.places.values()];
    const problems = [...this.problems];
    const path = names.slice(nextWildcard(names)).reduce(childOf, top);
    if (places.length === 0) {
      const absent = !this.pending && !this.unsure;
      const { awaitsAutomount } = this;
      const problem = 'matches no directory';
      places.push({ watch, path, problem, absent, isMatch: true, awaitsAutomount });
    }
    return { places, anyMatch: path, notes: [...this.notes], problems, pending: this.pending };
  }

  /** Goes from `from` up to the next wildcard, and on from there. `match` takes the place of the last. */
  private step(from: Raw, index: number, way: Way, match?: [Raw, Entry]): Raw {
    const end = nextWildcard(this.names, index);
    const names = [...(match ? [match[0]] : []), ...this.names.slice(index, end)];
    const manner = this.manners[way.vouched ? 'vouched' : 'wary'];
    const to = follow(this.cache, from, names, manner, match?.[1]);
    const { path, found } = to;
    const links = way.vouched ? [] : [...way.links, ...to.links];
    const upward = links.find((link) => isWithin(link, path));
    const isFile = found.kind === 'file' && way.verbatim;
    const pattern = this.names[end];
    if (found.kind !== 'directory' && !isFile) this.stopAt(to, way);
    else if (upward) this.notes.add(`${spell(upward)} is not followed: it leads above itself.`);
    else if (pattern === undefined) {
      if (way.vouched || !this.places.has(path))
        this.places.set(path, {
          watch: this.watch,
          path,
          problem: null,
          isFile,
          isMatch: !way.vouched,
        });
    } else if (!isFile) this.branch(this.cache.at(path), pattern, end, { ...way, links });
    return path;
  }

  private branch(directory: KnownDirectory, pattern: Raw, index: number, way: Way): void {
    const listing = this.list(directory, pattern, way);
    if (!listing) return;
    const matches = [...listing.entries].sort(([a], [b]) => (latin1Of(a) < latin1Of(b) ? -1 : 1));
    for (const match of matches) {
      const isUsersLink = match[1].kind === 'link' && !match[1].byRoot;
      if (!isUsersLink && !this.admits(way.wildcards > 0 ? listing.uid : 0, directory)) return;
      const verbatim = way.verbatim && match[0] === pattern;
      const vouched = way.vouched && verbatim && listing.rootOnly;
      const next = { ...way, verbatim, vouched, wildcards: way.wildcards + 1 };
      this.step(directory.path, index + 1, next, match);
    }
  }

  private list(directory: KnownDirectory, pattern: Raw, way: Way): Listing | undefined {
    const { path } = directory;
    const stop = (found: Destination['found']): void =>
      this.stopAt({ path, last: path, holder: directory, found, links: [] }, way);
    const closed = closedTo(this.manners.wary, directory);
    if (closed) {
      stop(closed);
      const names = this.cache.tree.namesIn(path).filter((name) => matchesName(pattern, name));
      const entries = new Map<Raw, Entry>(names.map((name) => [name, { kind: 'directory' }]));
      return { kind: 'listing', entries, complete: true, uid: 0, rootOnly: false };
    }
    const listing = this.cache.list(directory, pattern, true);
    if (listing.kind !== 'listing') return void stop(listing);
    const stale = this.cache.whyStale(directory);
    if (stale) stop(stale);
    if (listing.linksLeftOut)
      this.fail(path, `has more than ${MAX_LINKS_READ} links and special files`);
    if (!listing.complete) this.tooMany(way.wildcards > 0 ? listing.uid : 0, directory);
    return listing;
  }

  private admits(uid: number, directory: KnownDirectory): boolean {
    const used = (this.usedBy.get(uid) ?? 0) + 1;
    this.usedBy.set(uid, used);
    if (used <= (uid === 0 ? MAX_LISTED : MAX_PER_USER)) return true;
    this.tooMany(uid, directory);
    return false;
  }

  private tooMany(uid: number, { path }: KnownDirectory): void {
    if (uid === 0)
      this.fail(path, `has more directories than the ${MAX_LISTED} that a watch takes`);
    else
      this.fail(
        path,
        `goes beyond the ${MAX_PER_USER} directories that a watch takes from uid ${uid}`,
      );
  }

  private stopAt({ last, holder, found }: Destination, way: Way): void {
    const where = holder?.path ?? last;
    if (found.kind === 'pending') this.pending = true;
    else if (found.kind === 'link')
      this.notes.add(`${spell(last)} is not followed: it is a symbolic link that is not root's.`);
    else if (found.kind === 'closed' && found.isAutomount) {
      this.unsure = this.awaitsAutomount = true;
      this.notes.add(`What is automounted on ${spell(where)} is covered as it appears.`);
    } else if (found.kind === 'closed' && found.why)
      this.notes.add(`${spell(where)} is not searched: ${found.why}.`);
    else if (found.kind === 'unreachable') {
      this.unsure = true;
      if (holder?.source.kind === 'user' && way.wildcards > 0)
        this.notes.add(`${spell(where)} ${found.why}.`);
      else this.fail(where, found.why);
    }
  }

  private fail(directory: Raw, why: string): void {
    this.problems.add(`The watch ${this.watch.path} may miss matches: ${spell(directory)} ${why}.`);
  }
}

export function findMatches(cache: DirectoryCache, watch: Watch, excludedTypes: string[]): Matches {
  const names = namesIn(toRaw(watch.path));
  if (nextWildcard(names) === names.length) return placeLiteral(cache, watch, names);
  return new Search(cache, watch, names, excludedTypes).run();
}
