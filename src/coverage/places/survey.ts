// One look into one directory. It follows no symbolic link, and it enters no mount below that
// directory, so that it neither waits for another filesystem nor sets off an automount.
import { constants, fstat, readFileSync, type Stats } from 'node:fs';
import { lstat, readlink } from 'node:fs/promises';
import { promisify } from 'node:util';
import { gateCalls } from '../../gate/native.js';
import { codeOf, messageOf } from '../../model/printable.js';
import { bytesOf, childOf, fromLatin1, latin1Of, type Raw, toRaw } from '../../model/raw.js';
import { addon, O_PATH } from '../../sys/addon.js';
import { closeFd, openFd, openKeepingTimes } from '../../sys/regular-file.js';
import { isAutomount, isRemote, userBehind } from '../kinds.js';
import { type Mount, type MountTree, readMounts } from '../mountinfo.js';

/** The most directories that one wildcard stands for. */
export const MAX_LISTED = 20_000;
const MAX_NAMES_READ = 1_000_000;
/** Each takes calls of its own, so this many are read where others than root can make them. */
export const MAX_LINKS_READ = 500;
const BATCH = 2000;
/** Errors that say nothing of what is there. */
const PASSING = new Set(['EMFILE', 'ENFILE', 'ENOMEM', 'EIO', 'EAGAIN', 'EINTR', 'ETIMEDOUT']);
const AS_DIRECTORY = O_PATH | constants.O_DIRECTORY | constants.O_NOFOLLOW;

const statFd = promisify(fstat);

export interface Link {
  kind: 'link';
  target: Raw;
  byRoot: boolean;
  /** It is root's, and nobody else can put another in its place. */
  fixed: boolean;
}

export interface Unreachable {
  kind: 'unreachable';
  why: string;
  passing?: boolean;
}

export type Entry = { kind: 'directory' | 'file' | 'special' | 'absent' } | Unreachable | Link;

export interface Listing {
  kind: 'listing';
  /** The directories and links whose names match, and a file whose name is the very pattern. */
  entries: Map<Raw, Entry>;
  complete: boolean;
  linksLeftOut?: boolean;
  /** Whose directory it is, and whether only root can make names in it. */
  uid: number;
  rootOnly: boolean;
}

/** A name, or a slash and then a pattern for names. */
export type Question = string;
export type Answer = Entry | Listing;

export function patternIn(question: Question): Raw | undefined {
  return question.startsWith('/') ? fromLatin1(question.slice(1)) : undefined;
}

export function namesIn(path: Raw): Raw[] {
  return latin1Of(path).split('/').filter(Boolean).map(fromLatin1);
}

export function matchesName(pattern: Raw, name: Raw): boolean {
  return latin1Of(pattern) === '*' || gateCalls().matchGlob(bytesOf(pattern), bytesOf(name));
}

function isPassing(error: unknown): boolean {
  return PASSING.has(codeOf(error) ?? '');
}

export function failureOf(error: unknown): Entry {
  const code = codeOf(error);
  if (code === 'ENOENT' || code === 'ENOTDIR') return { kind: 'absent' };
  const why = `cannot be reached (${code ?? messageOf(error)})`;
  return { kind: 'unreachable', why, passing: isPassing(error) };
}

function nameAt(fd: number, name: Raw): Buffer {
  return bytesOf(childOf(fromLatin1(`/proc/self/fd/${fd}`), name));
}

async function openDirectory(path: Raw): Promise<number> {
  const names = namesIn(path);
  const descent = await addon().descend(names);
  let { fd } = descent;
  // Where that has stopped short, the next step shows why.
  for (const name of names.slice(descent.steps)) {
    const above = fd;
    fd = await openFd(nameAt(above, name), AS_DIRECTORY).finally(() => closeFd(above));
  }
  return fd;
}

function mountIdOf(fd: number): number {
  return Number(/^mnt_id:\s*(\d+)/m.exec(readFileSync(`/proc/self/fdinfo/${fd}`, 'latin1'))?.[1]);
}

class OpenDirectory {
  constructor(
    private readonly fd: number,
    private readonly path: Raw,
    private readonly stats: Stats,
    /** Whether its filesystem tells the truth about owners. */
    private readonly credible: boolean,
    private readonly tree: MountTree,
  ) {}

  answer(question: Question): Promise<Answer> {
    const pattern = patternIn(question);
    return (pattern ? this.list(pattern) : this.look(fromLatin1(question))).catch(failureOf);
  }

  /** Node's stat would ask the server of a mount on that name, or have it mounted. */
  private async look(name: Raw): Promise<Entry> {
    const at = nameAt(this.fd, name);
    const mount = this.tree.mountAt(childOf(this.path, name));
    if (mount && isAutomount(mount)) return (await this.linkAt(at)) ?? { kind: 'directory' };
    try {
      await closeFd(await openFd(at, AS_DIRECTORY));
      return { kind: 'directory' };
    } catch (error) {
      if (codeOf(error) !== 'ENOTDIR') throw error;
    }
    const link = await this.linkAt(at);
    return link ?? { kind: (await addon().isRegularFile(toRaw(at))) ? 'file' : 'special' };
  }

  private async linkAt(at: Buffer): Promise<Link | undefined> {
    const read = (): Promise<string | undefined> =>
      readlink(at, 'latin1').catch((error: unknown) => {
        if (codeOf(error) !== 'EINVAL') throw error;
        return undefined;
      });
    if ((await read()) === undefined) return undefined;
    // A user could swap a link of root's in and out, to have it vouch for another's target.
    const [before, target, after] = [await lstat(at), await read(), await lstat(at)];
    if (target === undefined) return undefined;
    const same = before.ino === after.ino && before.ctimeMs === after.ctimeMs;
    const byRoot = this.credible && same && after.isSymbolicLink() && after.uid === 0;
    const { uid, mode } = this.stats;
    const fixed = byRoot && uid === 0 && (!(mode & 0o022) || Boolean(mode & 0o1000));
    return { kind: 'link', target: fromLatin1(target), byRoot, fixed };
  }

  private async list(pattern: Raw): Promise<Listing> {
    const entries = new Map<Raw, Entry>();
    const matching = (names: Raw[]): Raw[] => names.filter((name) => matchesName(pattern, name));
    const fd = await openKeepingTimes(`/proc/self/fd/${this.fd}`, constants.O_DIRECTORY);
    const { uid, mode } = this.stats;
    const rootOnly = this.credible && uid === 0 && !(mode & 0o022);
    let linksToRead = rootOnly ? Infinity : MAX_LINKS_READ;
    let complete = false;
    try {
      for (let read = 0; !complete && read < MAX_NAMES_READ && entries.size < MAX_LISTED;) {
        const { directory, file, other, ended } = await addon().listDirectory(fd, BATCH);
        for (const name of matching(directory)) entries.set(name, { kind: 'directory' });
        for (const name of matching(other)) {
          if (--linksToRead < 0) break;
          const link = await this.linkAt(nameAt(this.fd, name)).catch((error: unknown) => {
            if (isPassing(error)) throw error;
          });
          if (link) entries.set(name, link);
        }
        if (file.includes(pattern)) entries.set(pattern, { kind: 'file' });
        read += BATCH;
        complete = ended;
      }
    } finally {
      await closeFd(fd);
    }
    return { kind: 'listing', entries, complete, linksLeftOut: linksToRead < 0, uid, rootOnly };
  }
}

export interface Surveyed {
  path: Raw;
  mount: Mount | undefined;
  /**
   * Called before anything in it is read. `identity` tells it from another directory of that path.
   * `local` is a name for it that no disk or server is needed to follow, and lasts for this call.
   */
  opened(identity: string, local: string | undefined): void;
}

/** Gives nothing if a file server has been mounted there since `tree` was read. */
export async function survey(
  directory: Surveyed,
  questions: Question[],
  tree: MountTree,
): Promise<Answer[] | undefined> {
  const { path, mount } = directory;
  let fd: number | undefined;
  try {
    fd = await openDirectory(path);
    const id = mountIdOf(fd);
    const actual = id === mount?.id ? mount : readMounts().find((each) => each.id === id);
    if (isRemote(actual) && !isRemote(mount)) return undefined;
    const stats = await statFd(fd);
    const local = isRemote(actual) ? undefined : `/proc/self/fd/${fd}/.`;
    directory.opened(`${stats.dev} ${stats.ino}`, local);
    const open = new OpenDirectory(fd, path, stats, userBehind(actual) === undefined, tree);
    const answers = [];
    for (const question of questions) answers.push(await open.answer(question));
    return answers;
  } catch (error) {
    if (!isPassing(error)) directory.opened('', undefined);
    return questions.map(() => failureOf(error));
  } finally {
    if (fd !== undefined) await closeFd(fd).catch(() => undefined);
  }
}
