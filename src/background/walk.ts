// Lists what `fangate scan` is to scan. It opens no file and follows no symbolic link.
import { lstat, readdir } from 'node:fs/promises';
import { PSEUDO_TYPES } from '../coverage/kinds.js';
import { MountTree, readMounts } from '../coverage/mountinfo.js';
import { whyUnreadable } from '../model/printable.js';
import { bytesOf, toRaw } from '../model/raw.js';

export type Entry =
  | { kind: 'file'; path: Buffer }
  /** A link, FIFO, socket, device or pseudo filesystem inside a directory: it has no content. */
  | { kind: 'skipped'; path: Buffer }
  | { kind: 'error'; path: Buffer; detail: string };

const SLASH = Buffer.from('/');

/**
 * For each pseudo filesystem's mount point, the mounts directly below it. A walk goes straight to
 * those, so that /dev/shm is scanned although /dev is not.
 */
function shortcuts(): Map<string, Buffer[]> {
  const tree = new MountTree(readMounts());
  const visible = tree.mounts.filter((mount) => tree.isVisible(mount));
  const below = (id: number): Buffer[] =>
    visible.filter(({ parent }) => parent === id).map(({ point }) => bytesOf(point));
  const pseudo = visible.filter(({ type }) => PSEUDO_TYPES.has(type));
  return new Map(pseudo.map(({ id, point }) => [point, below(id)]));
}

export async function* walk(roots: Buffer[]): AsyncGenerator<Entry> {
  const named = new Set(roots);
  const pseudo = shortcuts();
  const pending = roots.toReversed();
  for (let path; (path = pending.pop());) {
    const mountsBelow = pseudo.get(toRaw(path));
    if (mountsBelow && !named.has(path)) {
      pending.push(...mountsBelow);
      yield { kind: 'skipped', path };
      continue;
    }
    try {
      const stats = await lstat(path);
      if (stats.isFile()) yield { kind: 'file', path };
      else if (stats.isDirectory()) {
        const parent = path.equals(SLASH) ? path : Buffer.concat([path, SLASH]);
        const names = (await readdir(path, 'buffer')).sort((a, b) => b.compare(a));
        for (const name of names) pending.push(Buffer.concat([parent, name]));
      } else if (!named.has(path)) yield { kind: 'skipped', path };
      else yield { kind: 'error', path, detail: 'not a regular file or a directory' };
    } catch (error) {
      yield { kind: 'error', path, detail: whyUnreadable(error) };
    }
  }
}
