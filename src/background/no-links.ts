// Reaches files and directories without following a symbolic link. A user could swap one in to lead
// background work into a filesystem that hangs.
import type { Dir } from 'node:fs';
import { opendir } from 'node:fs/promises';
import { bytesOf, childOf, type Raw, toRaw } from '../model/raw.js';
import { Directory } from '../sys/directory.js';
import { withRegularFile } from '../sys/regular-file.js';

async function inParentOf<T>(
  path: Raw,
  use: (parent: Directory, name: Buffer) => Promise<T>,
): Promise<T> {
  const { parent, name } = await Directory.holding(bytesOf(path));
  return use(parent, name).finally(() => parent.close());
}

export function withFileAt<T>(path: Raw, use: (fd: number) => Promise<T>): Promise<T> {
  return inParentOf(path, (parent, name) => withRegularFile(parent.at(name), use));
}

/** Each entry's name is a Buffer, whatever Node's types say. */
export function openDirectoryAt(path: Raw): Promise<Dir> {
  const encoding = 'buffer' as BufferEncoding;
  return inParentOf(childOf(path, toRaw('any')), (parent) => opendir(parent.at('.'), { encoding }));
}
