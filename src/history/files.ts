// The history's directory. New entries are appended to RECENT, and later filed in DATABASE.
import { chmod, lstat, mkdir, readdir, rename } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { HISTORY_DIRECTORY } from '../policy/defaults.js';
import { Directory, syncDirectory } from '../sys/directory.js';
import { isOursAlone } from '../sys/state-disk.js';

export const FORMAT = 1;

export const RECENT = 'recent.jsonl';
export const DATABASE = 'history.db';
export const JOURNAL = `${DATABASE}-journal`;
/** Held to append to RECENT or to replace it, and never by a reader. */
export const APPEND_LOCK = 'append.lock';
/** Held to change DATABASE. No append waits for it. */
export const FILING_LOCK = 'filing.lock';

/** The path of a name in the directory. */
export type At = (name: string) => string;

export function historyPath(stateDirectory: string): string {
  return join(stateDirectory, HISTORY_DIRECTORY);
}

export function newerFormat(name: string, format: number): Error {
  return new Error(`a newer fangate wrote ${name}, in format ${format}, and it is left as it is`);
}

/** Makes the directory if need be. Nothing stays open afterwards. */
export async function writingIn<T>(path: string, work: (at: At) => Promise<T>): Promise<T> {
  if (await mkdir(path, { recursive: true, mode: 0o700 })) await syncDirectory(dirname(path));
  if ((await lstat(path)).isSymbolicLink()) throw new Error('it is a symbolic link');
  const directory = await Directory.open(path);
  const at: At = (name) => directory.at(name).toString();
  try {
    const stats = await directory.stat();
    if (!isOursAlone(stats)) throw new Error('users other than root can write there');
    if (stats.mode & 0o077) await chmod(at('.'), 0o700);
    for (const file of await readdir(at('.'), { withFileTypes: true })) {
      if ([RECENT, DATABASE, JOURNAL].includes(file.name) && !file.isFile())
        throw new Error(`${file.name} is not a regular file`);
    }
    return await work(at);
  } finally {
    await directory.close();
  }
}

export function exists(path: string): Promise<boolean> {
  return lstat(path).then(
    () => true,
    () => false,
  );
}

export function asideName(name: string): string {
  return `damaged-${new Date().toISOString().replace(/[-:]/g, '')}-${name}`;
}

/** Renames a damaged file, which is still evidence. Gives the sentence that says so. */
export async function setAside(at: At, name: string, why: string): Promise<string> {
  const aside = asideName(name);
  if (name === DATABASE && (await exists(at(JOURNAL))))
    await rename(at(JOURNAL), at(`${aside}-journal`));
  await rename(at(name), at(aside));
  return `${name} was damaged (${why}), and is set aside as ${aside}`;
}
