// Opens regular files for a scan. Nothing else is opened at all, not a FIFO and not a device, and no
// access time moves.
import { type BigIntStats, close, constants, fstat, open } from 'node:fs';
import { promisify } from 'node:util';
import { codeOf } from '../model/printable.js';
import { O_PATH } from './addon.js';

export const openFd = promisify(open);
export const closeFd = promisify(close);

/** The caller closes it. */
export interface RegularFile {
  fd: number;
  sizeBytes: number;
}

export async function openKeepingTimes(path: string | Buffer, flags: number): Promise<number> {
  return openFd(path, flags | constants.O_NOATIME).catch((error: unknown) => {
    // The flag is for the file's owner, and for CAP_FOWNER.
    if (codeOf(error) !== 'EPERM') throw error;
    return openFd(path, flags);
  });
}

/** Refers to what has that name without opening it, and without following it if it is a link. */
export function placeOf(path: Buffer): Promise<number> {
  return openFd(path, O_PATH | constants.O_NOFOLLOW);
}

/** Takes over `place`, an O_PATH descriptor. `vet` may throw to leave the file alone. */
export async function openBehind(
  place: number,
  vet?: (stats: BigIntStats) => void,
): Promise<RegularFile> {
  try {
    const stats = await promisify(fstat)(place, { bigint: true });
    vet?.(stats);
    if (!stats.isFile()) throw new Error('not a regular file');
    const flags = constants.O_RDONLY | constants.O_NONBLOCK;
    return {
      fd: await openKeepingTimes(`/proc/self/fd/${place}`, flags),
      sizeBytes: Number(stats.size),
    };
  } finally {
    await closeFd(place);
  }
}

export async function withRegularFile<T>(
  path: Buffer,
  use: (fd: number, sizeBytes: number) => Promise<T>,
): Promise<T> {
  const { fd, sizeBytes } = await openBehind(await placeOf(path));
  return use(fd, sizeBytes).finally(() => closeFd(fd));
}
