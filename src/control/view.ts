// Tells whether a path means the same file to a command and to the daemon.
import { readlink, stat } from 'node:fs/promises';

/** Equal in two processes when they share their mount namespace and their root directory. */
export async function fileView(): Promise<string> {
  const root = await stat('/', { bigint: true });
  return `${await readlink('/proc/self/ns/mnt')} ${root.dev}:${root.ino}`;
}
