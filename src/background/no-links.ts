// Reaches files and directories by raw paths without following a symbolic link. A user could swap
// one in to lead background work into a filesystem that hangs.
import type { Dirent } from 'node:fs';
import { opendir } from 'node:fs/promises';
import { Directory } from '../sys/directory.js';
import { bytesOf } from '../model/raw.js';
import { withRegularFile } from '../sys/regular-file.js';

const BATCH = 10_000;

async function inParentOf<T>(
  path: string,
  use: (parent: Directory, name: Buffer) => Promise<T>,
): Promise<T> {
  const { parent, name } = await Directory.holding(bytesOf(path));
  return use(parent, name).finally(() => parent.close());
}

export function withFileAt<T>(path: string, use: (fd: number) => Promise<T>): Promise<T> {
  return inParentOf(path, (parent, name) => withRegularFile(parent.at(name), use));
}

/** The directory is closed before the last batch comes, so a small one keeps no filesystem busy. */
export async function* entriesOf(directory: string): AsyncGenerator<Dirent[], void> {
  const anyChild = `${directory === '/' ? '' : directory}/child`;
  const entries = await inParentOf(anyChild, (parent) =>
    opendir(parent.at('.'), { encoding: 'latin1' }),
  );
  const batch: Dirent[] = [];
  for await (const entry of entries) if (batch.push(entry) >= BATCH) yield batch.splice(0);
  yield batch;
}
