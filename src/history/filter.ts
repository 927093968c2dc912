// Which entries a reader wants.
import type { Printable } from '../model/printable.js';
import type { Entry } from './entry.js';

export interface Filter {
  /** In milliseconds since 1970. Both are included. */
  since: number;
  until: number;
  /** Any of these files, or what lies below these directories. Null for entries without a path too. */
  paths: Printable[] | null;
}

export const EVERYTHING: Filter = {
  since: Number.MIN_SAFE_INTEGER,
  until: Number.MAX_SAFE_INTEGER,
  paths: null,
};

export const PATH_FIELDS = ['path', 'restored_to'] as const;

/** What the names below a directory begin with. */
export function below(directory: string): string {
  return directory === '/' ? '/' : `${directory}/`;
}

export function matches(entry: Entry, { since, until, paths }: Filter): boolean {
  if (entry.time < since || entry.time > until) return false;
  const isWanted = (name: unknown): boolean =>
    typeof name === 'string' &&
    (paths ?? []).some((path) => name === path || name.startsWith(below(path)));
  return !paths || PATH_FIELDS.some((field) => isWanted(entry[field]));
}
