// A directory held by descriptor. Names in it are reached through /proc/self/fd, which stands in
// for the *at() calls that Node lacks: whatever is renamed above it, they stay in this directory.
import { randomBytes } from 'node:crypto';
import { constants, fstat, type Stats } from 'node:fs';
import { type FileHandle, lstat, mkdir, open, readdir, rmdir } from 'node:fs/promises';
import { getSystemErrorMap, promisify } from 'node:util';
import { codeOf, messageOf, printable } from '../model/printable.js';
import { fromLatin1 } from '../model/raw.js';
import { addon, O_PATH } from './addon.js';
import { closeFd, openFd } from './regular-file.js';

export class Directory {
  private constructor(private fd: number) {}

  /** Refuses a symbolic link as the last component. */
  static async open(path: string | Buffer): Promise<Directory> {
    return new Directory(await openFd(path, O_PATH | constants.O_DIRECTORY | constants.O_NOFOLLOW));
  }

  /** The directory that holds an absolute path of any length, reached through no symbolic link. */
  static async holding(path: Buffer): Promise<{ parent: Directory; name: Buffer }> {
    const names = path.toString('latin1').split('/');
    const name = names.pop();
    if (names.shift() !== '' || !name || [...names, name].some((n) => /^\.{0,2}$/.test(n))) {
      throw new Error(`${printable(path)} is not the full path of a file`);
    }
    const { fd, steps } = await addon().descend(names.map(fromLatin1));
    let parent = new Directory(fd);
    // Where that has stopped short, the next step shows why.
    for (const [depth, step] of [...names.entries()].slice(steps)) {
      const above = parent;
      const next = above.at(Buffer.from(step, 'latin1'));
      try {
        parent = await Directory.open(next);
      } catch (error) {
        const shown = printable(Buffer.from(`/${names.slice(0, depth + 1).join('/')}`, 'latin1'));
        const isLink = (await lstat(next).catch(() => null))?.isSymbolicLink();
        const what = isLink ? ' is a symbolic link' : `: ${causeOf(error)}`;
        throw new Error(shown + what, { cause: error });
      } finally {
        await above.close();
      }
    }
    return { parent, name: Buffer.from(name, 'latin1') };
  }

  at(name: string | Buffer): Buffer {
    return Buffer.concat([Buffer.from(`/proc/self/fd/${this.fd}/`), Buffer.from(name)]);
  }

  /** Runs `work` with a new subdirectory in which no other user can swap a name. */
  async withPrivateRoom<T>(work: (room: Directory) => Promise<T>): Promise<T> {
    const path = this.at(randomName('.fangate-'));
    await mkdir(path, 0o700);
    let room: Directory | undefined;
    try {
      room = await Directory.open(path);
      // Whoever can write here may have replaced it between the mkdir and the open.
      const { uid, mode } = await room.stat();
      if (uid !== process.geteuid?.() || mode & 0o022 || (await readdir(room.at('.'))).length) {
        throw new Error('no directory can be made there that only root can write');
      }
      return await work(room);
    } finally {
      await room?.close();
      // Fails only if it was moved, or still holds a file that must not be lost.
      await rmdir(path).catch(() => undefined);
    }
  }

  stat(): Promise<Stats> {
    return promisify(fstat)(this.fd);
  }

  /** From then on no name leads anywhere, whoever gets the descriptor's number. */
  async close(): Promise<void> {
    const { fd } = this;
    this.fd = -1;
    if (fd >= 0) await closeFd(fd);
  }
}

export function randomName(prefix: string): string {
  return prefix + randomBytes(8).toString('hex');
}

export async function withFile<T>(
  path: string | Buffer,
  flags: 'r' | 'wx',
  work: (file: FileHandle) => Promise<T>,
): Promise<T> {
  const file = await open(path, flags, 0o600);
  try {
    return await work(file);
  } finally {
    await file.close();
  }
}

/** Makes the names in a directory durable. */
export function syncDirectory(path: string | Buffer): Promise<void> {
  return withFile(path, 'r', (directory) => directory.sync());
}

/** What went wrong, without the /proc path that Node would quote. */
export function causeOf(error: unknown): string {
  const known = [...getSystemErrorMap().values()].find(([code]) => code === codeOf(error));
  return known ? `${known[1]} (${known[0]})` : messageOf(error);
}
