// What advice may know of this host: where the watches lead, and what lies at a path.
import type { Stats } from 'node:fs';
import { stat } from 'node:fs/promises';
import { codeOf } from '../../model/printable.js';
import type { Watch } from '../../model/watch.js';

export interface WatchedPlace {
  /** With symbolic links resolved. */
  path: string;
  type: string;
  /** Why its own filesystem is not watched, if it is not. */
  leftOut: string | null;
}

export interface Host {
  /** Empty for a watch that leads nowhere. Null if this user cannot tell. */
  placesOf(watch: Watch): WatchedPlace[] | null;
  /** Resolves the symbolic links in a path that need not exist. */
  resolve(path: string): Promise<string>;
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
