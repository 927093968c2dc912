// Whether a process on this host can write to a file. A lease tells where it can, and /proc
// elsewhere. The search reaches no file server but the file's own.
import { type BigIntStats, constants, fstat } from 'node:fs';
import { lstat, readdir, readFile, readlink, stat, statfs } from 'node:fs/promises';
import { basename } from 'node:path';
import { promisify } from 'node:util';
import { isRemote } from '../coverage/kinds.js';
import { MountTree, parseMountinfo } from '../coverage/mountinfo.js';
import { fromLatin1, latin1Of } from '../model/raw.js';
import { addon } from '../sys/addon.js';
import { processIds } from '../sys/processes.js';
import { within } from '../sys/within.js';

const OVERLAY_MAGIC = 0x794c7630;
/** A process that waits for a hung server may not show its mappings. */
const PATIENCE_MS = 10_000;
const DESCRIPTORS_AT_ONCE = 32;
const SHARED_MAPPING = /^0*(\w+)-0*(\w+) ...s \w+ (\w+):(\w+) (\d+) +([^\n]*)/gm;

interface Sought {
  stats: BigIntStats;
  /** `MAJOR:MINOR` */
  device: string;
  path: string;
  remote: boolean;
  /** The mounts of each namespace that has been met. */
  trees: Map<string, Promise<MountTree>>;
}

/** Searches that were given up on. No more start meanwhile, so that they hold few threads. */
let overdue = 0;

function deviceOf({ dev }: BigIntStats): string {
  const major = ((dev >> 8n) & 0xfffn) | ((dev >> 32n) & 0xfffff000n);
  return `${major}:${(dev & 0xffn) | ((dev >> 12n) & 0xffffff00n)}`;
}

/** The kernel gives this from memory. */
async function pathBehind(link: string): Promise<string> {
  return (await readlink(link, 'latin1')).replace(/ \(deleted\)$/, '');
}

/** The link's own mode shows how its file was opened. */
async function isForWriting(link: string): Promise<boolean> {
  return ((await lstat(link)).mode & constants.S_IWUSR) !== 0;
}

async function mountsOf(pid: string, { trees }: Sought): Promise<MountTree> {
  const namespace = await readlink(`/proc/${pid}/ns/mnt`);
  // Ours is read from our own table, since that of a process in a chroot is partial.
  const reader = namespace === (await readlink('/proc/self/ns/mnt')) ? 'self' : pid;
  const tree =
    trees.get(namespace) ??
    readFile(`/proc/${reader}/mountinfo`, 'latin1').then(
      (text) => new MountTree(parseMountinfo(text)),
      () => new MountTree([]),
    );
  trees.set(namespace, tree);
  return tree;
}

async function writesThrough(pid: string, fd: string, file: Sought): Promise<boolean> {
  const link = `/proc/${pid}/fd/${fd}`;
  const path = await pathBehind(link);
  if (!path.startsWith('/') || !(await isForWriting(link))) return false;
  const sameName = basename(path) === basename(file.path);
  const mount = (await mountsOf(pid, file)).mountAt(fromLatin1(path));
  if (!mount) return sameName;
  // Only a hard link or a mount of the file itself gives it another name.
  if (!sameName && file.stats.nlink < 2n && mount.point !== fromLatin1(path)) return false;
  if (mount.device !== file.device && (file.remote || isRemote(mount))) return path === file.path;
  const { dev, ino } = await stat(link, { bigint: true });
  return dev === file.stats.dev && ino === file.stats.ino;
}

async function hasDescriptor(pid: string, file: Sought): Promise<boolean> {
  const fds = await readdir(`/proc/${pid}/fd`).catch(() => []);
  while (fds.length > 0) {
    const some = fds.splice(0, DESCRIPTORS_AT_ONCE);
    const answers = some.map((fd) => writesThrough(pid, fd, file).catch(() => false));
    if ((await Promise.all(answers)).includes(true)) return true;
  }
  return false;
}

async function hasMapping(pid: string, file: Sought): Promise<boolean> {
  const maps = await readFile(`/proc/${pid}/maps`, 'latin1').catch(() => '');
  for (const [, from, to, major = '', minor = '', inode, path = ''] of maps.matchAll(
    SHARED_MAPPING,
  )) {
    // On btrfs and overlays the device is not the one that stat gives.
    const alike =
      `${parseInt(major, 16)}:${parseInt(minor, 16)}` === file.device ||
      basename(path) === basename(file.path);
    if (path !== file.path && !(alike && inode === String(file.stats.ino))) continue;
    if (await isForWriting(`/proc/${pid}/map_files/${from}-${to}`).catch(() => false)) return true;
  }
  return false;
}

async function anyDescriptor(file: Sought): Promise<boolean> {
  for (const pid of await processIds()) if (await hasDescriptor(pid, file)) return true;
  return false;
}

async function anyMapping(file: Sought): Promise<boolean> {
  for (const pid of await addon().possibleMappersOf(file.stats.ino, fromLatin1(file.path)))
    if (await hasMapping(latin1Of(pid), file)) return true;
  return false;
}

async function search(fd: number, remote: boolean, ways: (typeof anyMapping)[]): Promise<boolean> {
  const stats = await promisify(fstat)(fd, { bigint: true });
  const path = await pathBehind(`/proc/self/fd/${fd}`).catch(() => '');
  const file: Sought = { stats, device: deviceOf(stats), path, remote, trees: new Map() };
  for (const finds of ways) if (await finds(file)) return true;
  return false;
}

/** True too if the search does not end. */
async function isInProc(...what: Parameters<typeof search>): Promise<boolean> {
  if (overdue > 0) return true;
  const searching = search(...what);
  const found = await within(PATIENCE_MS, searching);
  if (found !== undefined) return found;
  overdue++;
  void searching.catch(() => undefined).then(() => overdue--);
  return true;
}

/** By a descriptor or by a shared mapping. `fd` has the file open for reading. */
export async function hasWriter(fd: number, remote: boolean): Promise<boolean> {
  const byLease = remote ? null : await addon().hasWriters(fd);
  if (byLease === null) return isInProc(fd, remote, [anyDescriptor, anyMapping]);
  if (byLease) return true;
  // A mapping holds the file beneath an overlay, which a lease on the overlay does not see.
  const { type } = await statfs(`/proc/self/fd/${fd}`);
  return type === OVERLAY_MAGIC && isInProc(fd, remote, [anyMapping]);
}
