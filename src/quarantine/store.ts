// The quarantine as the daemon and the commands use it. It owns the order of steps that loses
// nothing: a copy is durable before the original goes, on the way in and on the way out.
import { randomBytes } from 'node:crypto';
import type { BigIntStats } from 'node:fs';
import type { Decision } from '../model/decision.js';
import { addon } from '../sys/addon.js';
import { codeOf, escapeControls, printable } from '../model/printable.js';
import { sha256Of } from '../sys/digest.js';
import { causeOf } from '../sys/directory.js';
import { isUnlinked, locate, type Place, removeOriginal, statsOf } from './original.js';
import { copyThroughCipher, idOf, type QuarantineRecord } from './record.js';
import { rebuild } from './restore.js';
import { EntryDirectory } from './entries.js';

const MAX_OTHER_PATHS = 100;
const CHANGED = 'the file changed after it was scanned, so it was left alone';

export interface Taken {
  id: string;
  /** Whether the name under which it was detected is gone. */
  removed: boolean;
  /** What remains of the file, and why: the end of a sentence. */
  note: string | null;
}

export interface Entry {
  id: string;
  record: QuarantineRecord;
}

export interface Restored extends Entry {
  path: Buffer;
  warnings: string[];
  /** Whether the entry is still held. */
  kept: boolean;
}

export class Quarantine {
  private swept = false;

  constructor(private readonly directory: string) {}

  /**
   * Stores the inode behind the borrowed `fd`, then removes its name. `unchanged` says whether it
   * is still what was scanned. If this throws, the original has not been touched.
   */
  async take(d: Decision, fd: number, unchanged: () => Promise<boolean>): Promise<Taken> {
    const stats = await statsOf(fd);
    if (!(await unchanged())) throw new Error(CHANGED);
    const sha256 = await sha256Of(fd, Number(stats.size));
    const id = idOf(stats, sha256);
    const place = await locate(fd, d.path);
    try {
      await this.withEntries('create', async (stored) => {
        if (!this.swept) await stored.sweep();
        this.swept = true;
        const held = await stored.record(id);
        if (held && held.sha256 !== sha256) throw new Error(`another file has the id ${id}`);
        if (held) return addName(stored, { id, record: held }, place);
        const record = await describe(d, fd, stats, sha256, place);
        await stored.add(id, record, async (content) => {
          const copied = await copyThroughCipher(fd, content, record, 'scramble');
          if (copied !== sha256 || !(await unchanged())) throw new Error(CHANGED);
        });
      });
      return { id, ...(await remove(place, d.path, fd, unchanged)) };
    } finally {
      await place?.parent.close();
    }
  }

  /** Oldest first. An entry that cannot be read hides no other. */
  async list(): Promise<{ entries: Entry[]; faults: string[] }> {
    const entries: Entry[] = [];
    const faults: string[] = [];
    await this.withEntries('existing', async (stored) => {
      for (const id of await stored.ids()) {
        const record = await stored.record(id).catch((error) => void faults.push(causeOf(error)));
        if (record) entries.push({ id, record });
      }
    });
    entries.sort((a, b) => Date.parse(a.record.time) - Date.parse(b.record.time));
    return { entries, faults };
  }

  show(prefix: string): Promise<Entry> {
    return this.withEntry(prefix, entryOf);
  }

  /** To where it came from, or to the absolute path `to`. */
  restore(prefix: string, to?: Buffer): Promise<Restored> {
    return this.withEntry(prefix, async (stored, id) => {
      const { record } = await entryOf(stored, id);
      const path = to ?? Buffer.from(record.path_base64, 'base64');
      try {
        if (!to && !record.path_verified) {
          throw new Error('that path did not lead to the file when it was taken; use --to');
        }
        const { stats, warnings } = await stored.withContent(id, (content) =>
          rebuild(record, content, path),
        );
        // With a reused inode number and no birth time, a daemon that detects the restored file
        // would take this entry for its copy.
        const kept = warnings.length > 0 || idOf(stats, record.sha256) === id;
        if (!kept) await stored.discard(id);
        return { id, record, path, warnings, kept };
      } catch (error) {
        throw new Error(`cannot restore ${id} to ${printable(path)}: ${causeOf(error)}`, {
          cause: error,
        });
      }
    });
  }

  /** Works on a damaged entry too. Gives the full id. */
  delete(prefix: string): Promise<string> {
    return this.withEntry(prefix, async (stored, id) => {
      await stored.discard(id);
      return id;
    });
  }

  private async withEntry<T>(
    prefix: string,
    work: (stored: EntryDirectory, id: string) => Promise<T>,
  ): Promise<T> {
    const result = await this.withEntries('existing', async (stored) => {
      const [id, ...more] = (await stored.ids()).filter((id) => prefix && id.startsWith(prefix));
      if (more.length) throw new Error(`${more.length + 1} ids begin with ${prefix}; give more`);
      return id === undefined ? undefined : work(stored, id);
    });
    if (result !== undefined) return result;
    throw new Error(`nothing in ${this.directory} has the id "${escapeControls(prefix)}"`);
  }

  /** Gives undefined when the directory does not exist. */
  private async withEntries<T>(
    need: 'create' | 'existing',
    work: (stored: EntryDirectory) => Promise<T>,
  ): Promise<T | undefined> {
    let stored: EntryDirectory | null = null;
    try {
      if (need === 'create') await EntryDirectory.create(this.directory);
      stored = await EntryDirectory.open(this.directory);
      if (!stored && need === 'create') throw new Error(`${this.directory} has been removed`);
      return stored ? await work(stored) : undefined;
    } catch (error) {
      if (!codeOf(error)) throw error;
      throw new Error(`cannot use the quarantine in ${this.directory}: ${causeOf(error)}`, {
        cause: error,
      });
    } finally {
      await stored?.close();
    }
  }
}

async function entryOf(stored: EntryDirectory, id: string): Promise<Entry> {
  const record = await stored.record(id);
  if (!record) throw new Error(`${id} has just been restored or deleted`);
  return { id, record };
}

async function describe(
  d: Decision,
  fd: number,
  stats: BigIntStats,
  sha256: string,
  place: Place | null,
): Promise<QuarantineRecord> {
  const xattrs = await addon()
    .readXattrs(fd)
    .catch((cause: unknown) => {
      throw new Error(`its extended attributes cannot be read: ${causeOf(cause)}`, { cause });
    });
  return {
    version: 1,
    time: new Date().toISOString(),
    path_base64: (place ?? d).path.toString('base64'),
    path_verified: place !== null,
    other_paths_base64: [],
    file_id: d.file_id,
    size: Number(stats.size),
    sha256,
    uid: Number(stats.uid),
    gid: Number(stats.gid),
    mode: (stats.mode & 0o7777n).toString(8).padStart(4, '0'),
    atime_ns: String(stats.atimeNs),
    mtime_ns: String(stats.mtimeNs),
    ctime_ns: String(stats.ctimeNs),
    xattrs: xattrs.map(({ name, value }) => ({
      name,
      value_base64: value.toString('base64'),
    })),
    signature: d.signature ?? '',
    access: d.access,
    opener: d.opener,
    key: randomBytes(32).toString('hex'),
  };
}

/** For a file that is already held: notes the name that is about to go. */
async function addName(
  stored: EntryDirectory,
  { id, record }: Entry,
  place: Place | null,
): Promise<void> {
  // Whoever added the entry may have been killed just before it became durable.
  await stored.sync();
  const path = place?.path.toString('base64');
  const others = record.other_paths_base64;
  if (!path) return;
  if (!record.path_verified) {
    await stored.update(id, { ...record, path_base64: path, path_verified: true });
  } else if (![record.path_base64, ...others].includes(path) && others.length < MAX_OTHER_PATHS) {
    await stored.update(id, { ...record, other_paths_base64: [...others, path] });
  }
}

async function remove(
  place: Place | null,
  reported: Buffer,
  fd: number,
  unchanged: () => Promise<boolean>,
): Promise<Omit<Taken, 'id'>> {
  const failure = place
    ? await removeOriginal(place, fd, unchanged).then(() => null, causeOf)
    : 'its path has just changed, is too long, or belongs to another mount namespace';
  const { nlink } = await statsOf(fd);
  if (nlink === 0n) {
    return { removed: true, note: failure && 'it had already been deleted.' };
  }
  if (place ? failure : !(await isUnlinked(fd, reported))) {
    return { removed: false, note: `it could not be removed: ${failure}.` };
  }
  const links = nlink === 1n ? '1 other hard link remains' : `${nlink} other hard links remain`;
  return { removed: true, note: `${links}, to be removed when detected.` };
}
