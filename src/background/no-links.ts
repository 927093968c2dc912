// Reaches files and directories without following a symbolic link. A user could swap one in to lead
// background work into a filesystem that hangs.
import { type BigIntStats, constants, fstat } from 'node:fs';
import { promisify } from 'node:util';
import { bytesOf, childOf, type Raw, toRaw } from '../model/raw.js';
import { Directory } from '../sys/directory.js';
import { closeFd, openKeepingTimes, placeOf } from '../sys/regular-file.js';

async function inParentOf<T>(
  path: Raw,
  use: (parent: Directory, name: Buffer) => Promise<T>,
): Promise<T> {
  const { parent, name } = await Directory.holding(bytesOf(path));
  return use(parent, name).finally(() => parent.close());
}

/** An O_PATH descriptor. */
export function placeAt(path: Raw): Promise<number> {
  return inParentOf(path, (parent, name) => placeOf(parent.at(name)));
}

export async function statsAt(path: Raw): Promise<BigIntStats> {
  const place = await placeAt(path);
  return promisify(fstat)(place, { bigint: true }).finally(() => closeFd(place));
}

export function openDirectoryAt(path: Raw): Promise<number> {
  return inParentOf(childOf(path, toRaw('any')), (directory) =>
    openKeepingTimes(directory.at('.'), constants.O_RDONLY | constants.O_DIRECTORY),
  );
}
