// Lists what `fangate scan` is to scan: the paths that were named, and the trees below them.
import { lstat } from 'node:fs/promises';
import { type Batch, entriesOf, walk } from '../../background/walk.js';
import { PSEUDO_TYPES } from '../../coverage/kinds.js';
import { MountTree, readMounts } from '../../coverage/mountinfo.js';
import { whyUnreadable } from '../../model/printable.js';
import { bytesOf, childOf, NO_NAME, type Raw, toRaw } from '../../model/raw.js';

export type Target =
  | { kind: 'file'; path: Buffer }
  /** A link, FIFO, socket, device or pseudo filesystem inside a directory: it has no content. */
  | { kind: 'skipped'; path: Buffer }
  | { kind: 'error'; path: Buffer; detail: string };

/** What is excluded is neither listed nor given. */
export async function* targetsAt(
  roots: Buffer[],
  isExcluded: (path: Raw) => boolean,
): AsyncGenerator<Target> {
  const tree = new MountTree(readMounts());
  const visible = tree.mounts.filter((mount) => tree.isVisible(mount));
  // A directory's listing tells what lies under a mount point, not what is mounted there.
  const boundaries = new Set(visible.map(({ point }) => point));

  async function* at(place: Raw, named: boolean): AsyncGenerator<Target> {
    if (isExcluded(place)) return;
    const path = bytesOf(place);
    const mount = tree.mountAt(place);
    if (!named && mount && PSEUDO_TYPES.has(mount.type)) {
      yield { kind: 'skipped', path };
      // So that /dev/shm is scanned although /dev is not.
      for (const { parent, point } of visible) if (parent === mount.id) yield* at(point, false);
      return;
    }
    let stats;
    try {
      stats = await lstat(path);
    } catch (error) {
      yield { kind: 'error', path, detail: whyUnreadable(error) };
      return;
    }
    if (stats.isFile()) yield { kind: 'file', path };
    else if (stats.isDirectory()) yield* below(place);
    else if (named) yield { kind: 'error', path, detail: 'not a regular file or a directory' };
    else yield { kind: 'skipped', path };
  }

  async function* list(directory: Raw): AsyncGenerator<Batch> {
    if (!isExcluded(childOf(directory, NO_NAME))) yield* entriesOf(directory);
  }

  async function* below(directory: Raw): AsyncGenerator<Target> {
    for await (const entry of walk(directory, { boundaries, list })) {
      if (isExcluded(entry.path)) continue;
      const path = bytesOf(entry.path);
      if (entry.kind === 'error') yield { ...entry, path };
      else if (entry.kind === 'boundary') yield* at(entry.path, false);
      else yield { kind: entry.kind === 'file' ? 'file' : 'skipped', path };
    }
  }

  for (const root of roots) yield* at(toRaw(root), true);
}
