// Follows a path through the cache as the kernel would, but only through the symbolic links and
// into the mounts that its caller trusts.
import { childOf, latin1Of, type Raw, ROOT } from '../../model/raw.js';
import { isAutomount, PSEUDO_TYPES, whyLeftOut } from '../kinds.js';
import { parentOf } from '../mountinfo.js';
import type { DirectoryCache, Pending } from './directory-cache.js';
import type { KnownDirectory } from './known-directory.js';
import { type Entry, type Link, namesIn } from './survey.js';

const MAX_LINKS = 40;

export interface Manner {
  trusts(link: Link): boolean;
  /**
   * If given, it does not look into an automount, a filesystem that is never marked, or one of
   * these types. It goes on only to what is mounted there.
   */
  avoids?: string[];
  forWatch: boolean;
}

/** Where a look was not allowed. */
export interface Closed {
  kind: 'closed';
  /** Null where there is nothing to tell. */
  why: string | null;
  isAutomount: boolean;
}

export interface Destination {
  /** Resolved as far as it could be. */
  path: Raw;
  /** The last name that was looked up, and the directory that holds it. */
  last: Raw;
  holder?: KnownDirectory;
  /** What was there. A link is one that was not trusted. */
  found: Entry | Pending | Closed;
  /** The links that were followed. */
  links: Raw[];
}

export function closedTo({ avoids }: Manner, { mount }: KnownDirectory): Closed | undefined {
  const why = avoids && mount && whyLeftOut(mount, avoids);
  if (!why) return undefined;
  const quiet = PSEUDO_TYPES.has(mount.type);
  return { kind: 'closed', why: quiet ? null : why, isAutomount: isAutomount(mount) };
}

function lookUp(
  cache: DirectoryCache,
  holder: KnownDirectory,
  name: Raw,
  manner: Manner,
): Destination['found'] {
  const closed = closedTo(manner, holder);
  if (!closed) return cache.entry(holder, name, manner.forWatch);
  return cache.tree.within(childOf(holder.path, name)).length > 0 ? { kind: 'directory' } : closed;
}

/** `from` is a directory, with no links. `first` is the entry of the first name, if that is known. */
export function follow(
  cache: DirectoryCache,
  from: Raw,
  names: Raw[],
  manner: Manner,
  first?: Entry,
): Destination {
  const [left, links] = [[...names], [] as Raw[]];
  let path = from;
  for (let name; (name = left.shift()) !== undefined; first = undefined) {
    if (latin1Of(name) === '.') continue;
    if (latin1Of(name) === '..') {
      path = parentOf(path);
      continue;
    }
    const [holder, last] = [cache.at(path), childOf(path, name)];
    let found = first ?? lookUp(cache, holder, name, manner);
    if (found.kind === 'directory') {
      path = last;
      continue;
    }
    if (found.kind === 'link' && manner.trusts(found)) {
      if (links.push(last) <= MAX_LINKS) {
        left.unshift(...namesIn(found.target));
        if (latin1Of(found.target).startsWith('/')) path = ROOT;
        continue;
      }
      found = { kind: 'unreachable', why: 'cannot be reached (ELOOP)' };
    }
    if (left.length > 0 && ['file', 'special'].includes(found.kind)) found = { kind: 'absent' };
    return { path: left.reduce(childOf, last), last, holder, found, links };
  }
  return { path, last: path, found: { kind: 'directory' }, links };
}

export function hasWildcard(name: Raw): boolean {
  return /[*?]/.test(latin1Of(name));
}

/** Where the next name with a wildcard is, or else the end. */
export function nextWildcard(names: Raw[], from = 0): number {
  const index = names.findIndex((name, at) => at >= from && hasWildcard(name));
  return index < 0 ? names.length : index;
}
