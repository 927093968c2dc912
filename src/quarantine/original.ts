// Finds and removes the name of a scanned inode, in a directory that its user may be changing.
// It must never remove any other inode.
import { type BigIntStats, fstat } from 'node:fs';
import { link, lstat, mkdir, readlink, rename, unlink } from 'node:fs/promises';
import { promisify } from 'node:util';
import { printable } from '../model/printable.js';
import { Directory, randomName } from '../sys/directory.js';

/** Where a file was found. The finder closes `parent`. */
export interface Place {
  path: Buffer;
  parent: Directory;
  name: Buffer;
}

export function statsOf(fd: number): Promise<BigIntStats> {
  return promisify(fstat)(fd, { bigint: true });
}

function presentPath(fd: number): Promise<Buffer | null> {
  return readlink(`/proc/self/fd/${fd}`, 'buffer').catch(() => null);
}

/** Whether the name under which the file was opened is gone, whatever other links it has. */
export async function isUnlinked(fd: number, reported: Buffer): Promise<boolean> {
  const marked = (path: Buffer | null): boolean => String(path).endsWith(' (deleted)');
  // A user can also give a file such a name, which the reported path then has too.
  return marked(await presentPath(fd)) && !marked(reported);
}

async function leadsTo(path: Buffer, fd: number): Promise<boolean> {
  // Both are asked each time: on an overlay, a rename can change a file's device and number.
  const named = await lstat(path, { bigint: true }).catch(() => null);
  const held = await statsOf(fd);
  return named?.dev === held.dev && named.ino === held.ino;
}

/**
 * The file's present name, or else the one that was reported. Either may come from another mount
 * namespace and mean something else here, so it counts only if it leads to the same inode.
 */
export async function locate(fd: number, reported: Buffer): Promise<Place | null> {
  const present = await presentPath(fd);
  for (const path of present ? [present, reported] : [reported]) {
    const found = await Directory.holding(path).catch(() => null);
    if (!found) continue;
    if (await leadsTo(found.parent.at(found.name), fd).catch(() => false)) {
      return { path, ...found };
    }
    await found.parent.close();
  }
  return null;
}

/**
 * No system call unlinks a name only if it still means a given inode. So the name first moves to
 * where only root can change it, and is checked there. `check` throws if the file has to stay.
 */
export async function removeOriginal(
  { parent, name }: Place,
  fd: number,
  check: () => Promise<void>,
): Promise<void> {
  const swapped = 'its name was given to another file meanwhile';
  if (!(await leadsTo(parent.at(name), fd))) throw new Error(swapped);
  await check();
  await parent.withPrivateRoom(async (room) => {
    const aside = room.at(name);
    await rename(parent.at(name), aside);
    try {
      if (!(await leadsTo(aside, fd))) throw new Error(swapped);
      await check();
      await unlink(aside);
    } catch (error) {
      await putBack(aside, parent, name);
      throw error;
    }
  });
}

/** A plain rename would replace whatever has taken the name since. */
async function putBack(aside: Buffer, parent: Directory, name: Buffer): Promise<void> {
  try {
    if ((await lstat(aside)).isDirectory()) {
      await mkdir(parent.at(name), 0o700);
      await rename(aside, parent.at(name));
    } else {
      await link(aside, parent.at(name));
      await unlink(aside);
    }
  } catch (error) {
    const spare = randomName('fangate-displaced-');
    await rename(aside, parent.at(spare));
    throw new Error(`${printable(name)} kept changing, and what had that name is now ${spare}`, {
      cause: error,
    });
  }
}
