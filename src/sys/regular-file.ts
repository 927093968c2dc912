import { constants } from 'node:fs';
import { open } from 'node:fs/promises';
import { O_PATH } from './addon.js';

/** Opens a regular file for reading. Nothing else is opened at all, not a FIFO and not a device. */
export async function withRegularFile<T>(
  path: Buffer,
  use: (fd: number, sizeBytes: number) => Promise<T>,
): Promise<T> {
  const place = await open(path, O_PATH | constants.O_NOFOLLOW);
  try {
    const stats = await place.stat();
    if (!stats.isFile()) throw new Error('not a regular file');
    const file = await open(`/proc/self/fd/${place.fd}`, constants.O_RDONLY | constants.O_NONBLOCK);
    return await use(file.fd, stats.size).finally(() => file.close());
  } finally {
    await place.close();
  }
}
