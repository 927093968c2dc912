// What an import needs to know of a path on this machine.
import { realpath, stat } from 'node:fs/promises';

/** Null for a path that is not there, or that this user may not look at. */
export async function kindOf(path: string): Promise<'directory' | 'file' | 'other' | null> {
  const stats = await stat(path).catch(() => null);
  return stats && (stats.isDirectory() ? 'directory' : stats.isFile() ? 'file' : 'other');
}

/** Where a path leads, or the path itself if it leads nowhere. */
export function resolved(path: string): Promise<string> {
  return realpath(path).catch(() => path);
}
