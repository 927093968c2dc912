// What advice may know of this host: where the watches lead, and what lies at a path.
import type { Stats } from 'node:fs';
import { stat } from 'node:fs/promises';
import { codeOf } from '../../model/printable.js';
import type { Exclusions, Watch } from '../../model/watch.js';

export interface WatchedPlace {
  /** With symbolic links resolved. */
  path: string;
  type: string;
  /** Why its own filesystem is not watched, if it is not. */
  leftOut: string | null;
}

export interface Reach {
  /** The watch's path, with the links before its first wildcard resolved. */
  pattern: string;
  /** Nothing is there. False too if this user cannot tell. */
  absent: boolean;
  places: WatchedPlace[];
  /** Sentences on what a daemon would not follow, in the watch or in an exclusion from it. */
  notes: string[];
}

export interface Host {
  reachOf(watch: Watch): Reach;
  /** For each glob, itself and where its symbolic links lead. */
  spellingsOf(list: Exclusions): Map<string, string[]>;
  /** The types of filesystem that it has a driver for, or has mounted. */
  types: string[];
}

/** Null for a path that this user may not look at, which is not known to be missing. */
export function lookAt(path: string): Promise<Stats | 'missing' | 'below a file' | null> {
  return stat(path).catch((error: unknown) => {
    const code = codeOf(error);
    return code === 'ENOENT' ? 'missing' : code === 'ENOTDIR' ? 'below a file' : null;
  });
}
