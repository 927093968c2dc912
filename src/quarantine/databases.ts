// Tells from what is on disk whether a file belongs to a database, running or not. Anyone can forge
// the signs, so they count only for files of the same owner.
import { constants, read, type Stats } from 'node:fs';
import { lstat, open } from 'node:fs/promises';
import { basename, dirname } from 'node:path';
import { promisify } from 'node:util';
import { codeOf } from '../model/printable.js';
import { bytesOf, fromLatin1, latin1Of, type Raw } from '../model/raw.js';
import { O_PATH } from '../sys/addon.js';
import { Directory } from '../sys/directory.js';
import type { Place } from './original.js';

export interface Database {
  kind: string;
  uid: number;
  /** The directory that holds it, or else its files, the main one first. */
  paths: [Raw, ...Raw[]];
  isDirectory: boolean;
  /** The file could not be read, and only its name says so. */
  guessed?: boolean;
}

/** A database's directory. It has two of the files and directories, or all if fewer are listed. */
interface Layout {
  kind: string;
  /** Matches the path from the directory's own name down to a file that belongs. */
  holds: RegExp;
  files: string[];
  directories: string[];
}

const POSTGRESQL = 'PostgreSQL';
const MYSQL = 'MySQL or MariaDB';
const MONGODB = 'MongoDB';

const LAYOUTS: Layout[] = [
  { kind: POSTGRESQL, holds: /^/, files: ['PG_VERSION'], directories: ['global'] },
  // A tablespace, and a WAL directory.
  { kind: POSTGRESQL, holds: /^PG_[\d.]+_\d{9}\/(\d+|pgsql_tmp)\//, files: [], directories: [] },
  {
    kind: POSTGRESQL,
    holds:
      /^[^/]*\/((archive_status|summaries)\/)?([\dA-F]{24}[^/]*|[\dA-F]{8}\.history|xlogtemp\.\d+)$/,
    files: [],
    directories: ['archive_status'],
  },
  {
    kind: MYSQL,
    holds: /^[^/]*(\/[^/]+){1,2}$/,
    files: ['ibdata1', 'mysql.ibd', 'aria_log_control', 'ib_logfile0', 'auto.cnf'],
    directories: ['mysql', '#innodb_redo'],
  },
  {
    kind: MONGODB,
    holds: /^[^/]*(\/[^/]+){1,3}$/,
    files: ['WiredTiger', 'WiredTiger.wt', '_mdb_catalog.wt', 'storage.bson', 'mongod.lock'],
    directories: [],
  },
];

/** Files that a server can be told to keep apart, in a directory with no other sign. */
const OUTLIERS = [
  { kind: MYSQL, name: /\.ib[du]$|^(ibdata|ib_logfile|#ib_redo|undo_?)\d+$/, blockBytes: 512 },
  { kind: MYSQL, name: /\.\d{6,}$/, start: /^\xfebin/ },
  {
    kind: MONGODB,
    name: /^WiredTigerLog\.\d{10}$|^(collection|index)-[\da-f-]+\.wt$/,
    blockBytes: 128,
  },
  // Redis 7 keeps the parts of its log in a directory of their own.
  {
    kind: 'Redis',
    name: /\.\d+\.(base|incr)\.(aof|rdb)$/,
    start: /^(REDIS\d|VALKEY\d|\*\d+\r\n|#TS:)/,
  },
  { kind: 'Redis', name: /\.aof\.manifest$/, start: /^file / },
];

/** A snapshot, or a log. Either can have any name, in any directory. */
const REDIS_START = /^(REDIS\d{4}|VALKEY\d{3}|(#TS:\d+\r\n)?\*2\r\n\$6\r\nSELECT\r\n)/;
const REDIS_NAME = /\.(rdb|aof)$/;

/** How each file of a SQLite database starts, by the end of its name. */
const SQLITE_STARTS = {
  '': ['SQLite format 3\0'],
  '-journal': ['\xd9\xd5\x05\xf9\x20\xa1\x63\xd7'],
  '-wal': ['\x37\x7f\x06\x82', '\x37\x7f\x06\x83'],
  '-shm': [],
};
const SQLITE_SUFFIX = /(?<=[^/])-(journal|wal|shm)$/;
const SQLITE_NAME = /\.(db3?|sqlite3?)$/;

const START_BYTES = 64;

interface Candidate {
  /** A character for each byte. */
  path: string;
  parent: Directory;
  stats: Stats;
  /** The first bytes, or null if they cannot be read. */
  start(): Promise<string | null>;
}

function bytes(latin1: string): Buffer {
  return Buffer.from(latin1, 'latin1');
}

/** Null if there is no such name. */
function statsIn(directory: Directory, name: string): Promise<Stats | null> {
  return lstat(directory.at(bytes(name))).catch((error: unknown) => {
    if (codeOf(error) === 'ENOENT' || codeOf(error) === 'ENAMETOOLONG') return null;
    throw error;
  });
}

async function startOf(fd: number): Promise<string> {
  const { buffer, bytesRead } = await promisify(read)(
    fd,
    Buffer.alloc(START_BYTES),
    0,
    START_BYTES,
    0,
  );
  return buffer.toString('latin1', 0, bytesRead);
}

/** Opens nothing but a regular file, and leaves its access time. Null if it cannot be read. */
async function startIn(directory: Directory, name: string): Promise<string | null> {
  const { O_NOFOLLOW, O_NOATIME, O_NONBLOCK } = constants;
  const place = await open(directory.at(bytes(name)), O_PATH | O_NOFOLLOW).catch(() => null);
  try {
    if (!place || !(await place.stat()).isFile()) return '';
    const file = await open(`/proc/self/fd/${place.fd}`, O_NOATIME | O_NONBLOCK);
    return await startOf(file.fd).finally(() => file.close());
  } catch {
    return null;
  } finally {
    await place?.close();
  }
}

async function fits(
  { files, directories }: Layout,
  directory: Directory,
  uid: number,
): Promise<boolean> {
  const count = async (names: string[], is: 'isFile' | 'isDirectory'): Promise<number> => {
    const all = await Promise.all(names.map((name) => statsIn(directory, name)));
    return all.filter((stats) => stats?.uid === uid && stats[is]()).length;
  };
  if (files.length + directories.length === 0) return (await statsIn(directory, '.'))?.uid === uid;
  const found = await count(files, 'isFile');
  // A directory may be a file server's mount point, so none is looked at without cause.
  if (found === 0 && files.length > 0) return false;
  const needed = Math.min(2, files.length + directories.length);
  return found >= needed || found + (await count(directories, 'isDirectory')) >= needed;
}

function directoryOf(kind: string, { uid }: Stats, path: string): Database {
  return { kind, uid, paths: [fromLatin1(path)], isDirectory: true };
}

/** The outermost, where one lies in another. */
async function byLayout({ path, parent, stats }: Candidate): Promise<Database | null> {
  const names = path.split('/');
  let found: Database | null = null;
  let directory = await Directory.open(parent.at('.'));
  try {
    for (let depth = names.length - 2; depth > 0; depth--) {
      for (const layout of LAYOUTS.filter(({ holds }) =>
        holds.test(names.slice(depth).join('/')),
      )) {
        if (await fits(layout, directory, stats.uid)) {
          found = directoryOf(layout.kind, stats, names.slice(0, depth + 1).join('/'));
        }
      }
      const below = directory;
      directory = await Directory.open(below.at('..'));
      await below.close();
    }
    return found;
  } finally {
    await directory.close();
  }
}

async function asOutlier(file: Candidate): Promise<Database | null> {
  if (file.stats.size === 0) return null;
  for (const { kind, name, start, blockBytes = 1 } of OUTLIERS) {
    if (!name.test(basename(file.path)) || file.stats.size % blockBytes !== 0) continue;
    if (start && !start.test((await file.start()) ?? '')) continue;
    return directoryOf(kind, file.stats, dirname(file.path));
  }
  return null;
}

async function asRedis(file: Candidate): Promise<Database | null> {
  const start = await file.start();
  if (!(start === null ? REDIS_NAME.test(file.path) : REDIS_START.test(start))) return null;
  const { uid } = file.stats;
  return {
    kind: 'Redis',
    uid,
    paths: [fromLatin1(file.path)],
    isDirectory: false,
    guessed: start === null,
  };
}

/** One with no journal counts too: its program would start afresh with an empty one. */
async function asSqlite(file: Candidate, main: string): Promise<Database | null> {
  if (!(await statsIn(file.parent, basename(main)))?.isFile()) return null;
  const { uid } = file.stats;
  const [, ...others] = Object.keys(SQLITE_STARTS).map((suffix) => fromLatin1(main + suffix));
  const found: Database = {
    kind: 'SQLite',
    uid,
    paths: [fromLatin1(main), ...others],
    isDirectory: false,
  };
  let unread = false;
  for (const [suffix, starts] of Object.entries(SQLITE_STARTS)) {
    const name = basename(main) + suffix;
    if (starts.length === 0 || (await statsIn(file.parent, name))?.uid !== uid) continue;
    const start = await (main + suffix === file.path ? file.start() : startIn(file.parent, name));
    if (starts.some((each) => start?.startsWith(each))) return found;
    unread ||= start === null;
  }
  return unread && (main !== file.path || SQLITE_NAME.test(main))
    ? { ...found, guessed: true }
    : null;
}

/** The database that a file belongs to. With `fd`, the file itself is not opened again. */
export async function databaseOf(place: Place, fd?: number): Promise<Database | null> {
  const { parent } = place;
  const path = place.path.toString('latin1');
  const stats = await statsIn(parent, basename(path));
  if (!stats?.isFile()) return null;
  let read: Promise<string | null> | undefined;
  const start = (): Promise<string | null> =>
    (read ??= fd === undefined ? startIn(parent, basename(path)) : startOf(fd));
  const file = { path, parent, stats, start };
  const main = path.replace(SQLITE_SUFFIX, '');
  return (
    (await byLayout(file)) ??
    (await asOutlier(file)) ??
    (await asRedis(file)) ??
    (main === path ? null : await asSqlite(file, main)) ??
    (await asSqlite(file, path))
  );
}

/** The same by a path, in which no symbolic link is followed. */
export async function databaseAt(file: Raw): Promise<Database | null> {
  const path = bytesOf(file);
  const { parent, name } = await Directory.holding(path);
  return databaseOf({ path, parent, name }).finally(() => parent.close());
}

/** For a search, which cannot open every file: whether the name suggests a database. */
export function suggestsDatabase(file: Raw): boolean {
  const names = latin1Of(file).split('/');
  const name = names.at(-1) ?? '';
  const holdsIt = ({ holds }: Layout): boolean =>
    [2, 3].some((count) => holds.test(names.slice(-count).join('/')));
  return (
    LAYOUTS.some((layout) =>
      layout.files.length > 0 ? layout.files.includes(name) : holdsIt(layout),
    ) ||
    OUTLIERS.some((outlier) => outlier.name.test(name)) ||
    [REDIS_NAME, SQLITE_NAME, SQLITE_SUFFIX].some((pattern) => pattern.test(name))
  );
}
