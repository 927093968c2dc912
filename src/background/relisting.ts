// A file that is renamed while its directory is listed may show under neither name. Where no event
// tells of a rename, a directory that has changed meanwhile is therefore listed a second time.
import { type BigIntStats, fstat } from 'node:fs';
import { promisify } from 'node:util';

/** The earliest ctime of a file that a listing may have left out, if its directory has changed. */
export async function renamedSince(fd: number, before: BigIntStats): Promise<number | undefined> {
  const { ctimeNs } = await promisify(fstat)(fd, { bigint: true });
  return ctimeNs === before.ctimeNs ? undefined : Math.max(Number(before.ctimeMs), 0);
}
