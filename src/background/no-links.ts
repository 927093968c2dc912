// Reaches files and directories without following a symbolic link. A user could swap one in to lead
// background work into a filesystem that hangs.
import { constants } from 'node:fs';
import { type FileHandle, open } from 'node:fs/promises';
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

export function openDirectoryAt(path: Raw): Promise<FileHandle> {
  return inParentOf(childOf(path, toRaw('any')), (directory) =>
    open(directory.at('.'), constants.O_RDONLY | constants.O_DIRECTORY),
  );
}
