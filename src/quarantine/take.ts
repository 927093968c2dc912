// The way into the quarantine. A copy is durable before the original goes, and live data never
// goes: neither a database's file nor one that a process can still write to.
import { randomBytes } from 'node:crypto';
import type { BigIntStats } from 'node:fs';
import type { FileHandle } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Decision } from '../model/decision.js';
import { codeOf } from '../model/printable.js';
import { addon } from '../sys/addon.js';
import { sha256Of } from '../sys/digest.js';
import { causeOf } from '../sys/directory.js';
import { databaseOf } from './databases.js';
import type { Intake } from './intake.js';
import { isUnlinked, locate, type Place, removeOriginal, statsOf } from './original.js';
import {
  copyThroughCipher,
  databaseIdOf,
  idOf,
  leftIdOf,
  type QuarantineRecord,
} from './record.js';

const MAX_OTHER_PATHS = 100;
/** As long as a real one, so that the record's size is known beforehand. */
const UNHASHED = '0'.repeat(64);
/** An opener that asked to write counts as a writer until it has woken to its denial. */
const DENIED_OPENER_MS = 100;
const WRITER = 'a process has it open for writing, so it stays until the last close.';

class Changed extends Error {
  override message = 'the file changed after it was scanned, so it was left alone';
}

/** A file that a scan found infected. */
export interface Scanned {
  /** Borrowed, and open for reading. */
  fd: number;
  sizeBytes: number;
  /** Whether it is still what was scanned. */
  unchanged: () => Promise<boolean>;
  hasWriter: () => Promise<boolean>;
  /** Called if it stays for a writer's sake, even when no copy can be made, or has just moved. */
  postpone: () => void;
}

export interface Taken {
  id: string;
  /** Whether the name under which it was detected is gone. */
  removed: boolean;
  /** What remains of the file, and why: the end of a sentence. */
  note: string | null;
}

type WithEntries = <T>(work: (stored: Intake) => Promise<T>) => Promise<T>;

interface Subject extends Scanned {
  d: Decision;
  stats: BigIntStats;
  place: Place | null;
  withEntries: WithEntries;
}

export async function take(
  d: Decision,
  scanned: Scanned,
  withEntries: WithEntries,
): Promise<Taken> {
  const stats = await statsOf(scanned.fd);
  const place = await locate(scanned.fd, d.path);
  const file = { ...scanned, d, stats, place, withEntries };
  try {
    const database = place && (await databaseOf(place, file.fd));
    if (database) {
      const why = `it belongs to a ${database.kind} database, so it stays; "fangate doctor" tells how to exclude that.`;
      const id = databaseIdOf(place.path, stats, d.signature);
      return await leave(file, id, why).catch((error: unknown) => {
        // Successive dumps share an id, and another has just been stored.
        if (codeOf((error as Error).cause) !== 'ENOTEMPTY') throw error;
        return leave(file, id, why);
      });
    }
    if (await hasLastingWriter(file)) return await leaveToWriter(file);
    return await move(file).catch(async (error: unknown) => {
      if (error instanceof Changed && (await hasLastingWriter(file))) return leaveToWriter(file);
      throw error;
    });
  } finally {
    await place?.parent.close();
  }
}

async function hasLastingWriter({ d, stats, hasWriter }: Subject): Promise<boolean> {
  if (stats.nlink === 0n || !(await hasWriter())) return false;
  if (d.decision !== 'deny') return true;
  await sleep(DENIED_OPENER_MS);
  return hasWriter();
}

function leaveToWriter(file: Subject): Promise<Taken> {
  file.postpone();
  return leave(file, leftIdOf(file.stats, file.d.signature), WRITER);
}

/** Copies a live file, unless `id` holds a copy already. What it has grown by has no bound. */
function leave(file: Subject, id: string, why: string): Promise<Taken> {
  return file.withEntries(async (stored) => {
    const held = await stored.record(id);
    if (held) return { id, removed: false, note: `${why} The copy is from ${held.time}.` };
    const record = await describe({ ...file, stats: await statsOf(file.fd) }, UNHASHED);
    record.size = Math.min(record.size, file.sizeBytes);
    stored.requireFit(record.size);
    if (stored.mayHold(record.size)) record.sha256 = await sha256Of(file.fd, record.size);
    if (!(await stored.addShared(id, record))) {
      await stored.addCopy(id, record, async (content) => {
        // The record is written after this, and has to describe what was read.
        record.sha256 = await copyThroughCipher(file.fd, content, record, 'scramble');
        record.size = (await content.stat()).size;
      });
    }
    const doubt = (await file.unchanged())
      ? ''
      : ' It has changed, so the copy may differ from what was scanned.';
    return { id, removed: false, note: why + doubt };
  });
}

async function move(file: Subject): Promise<Taken> {
  const { d, fd, stats, unchanged, withEntries } = file;
  if (!(await unchanged())) throw new Changed();
  const leftId = leftIdOf(stats, d.signature);
  const size = Number(stats.size);
  // Before the hash, which a full quarantine would otherwise cost at each try.
  await withEntries(async (stored) => {
    stored.requireFit(size);
    if (!stored.mayHold(size, d.sha256) && !(await stored.record(leftId).catch(() => null)))
      await stored.requireRoom(size);
  });
  const sha256 = await sha256Of(fd, size);
  const ownId = idOf(stats, sha256);
  const copy = (record: QuarantineRecord) => async (content: FileHandle) => {
    const copied = await copyThroughCipher(fd, content, record, 'scramble');
    if (copied !== sha256 || !(await unchanged())) throw new Changed();
  };
  const { id, isNew } = await withEntries(async (stored) => {
    const own = await stored.claim(ownId);
    if (own && own.sha256 !== sha256) throw new Error(`another file has the id ${ownId}`);
    const [id, held] = own ? [ownId, own] : [leftId, await stored.claim(leftId).catch(() => null)];
    if (held?.sha256 === sha256 && held.mtime_ns === String(stats.mtimeNs)) {
      const record = withName(id === leftId ? await renewed(held, file) : held, file.place);
      await stored.reuse(id, record, copy(record));
      return { id, isNew: false };
    }
    if (!(await unchanged())) throw new Changed();
    const record = await describe(file, sha256);
    await stored.add(ownId, record, copy(record));
    return { id: ownId, isNew: true };
  });
  const outcome = await remove(file);
  if (outcome.removed || !isNew) return { id, ...outcome };
  // It stays after all, and may change before each detection: keep only its first copy.
  return withEntries(async (stored) => {
    const held = await stored.record(leftId);
    await (held ? stored.discard(id) : stored.move(id, leftId));
    const age = held ? ` The copy is from ${held.time}.` : '';
    return { id: leftId, removed: false, note: `${outcome.note}${age}` };
  });
}

async function describe(
  { d, fd, stats, place }: Subject,
  sha256: string,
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
    ...(d.event === 'fallback' && { reason: d.reason }),
    ...(d.signaturesVersion && { signatures_version: d.signaturesVersion }),
    access: d.access,
    opener: d.opener,
    key: randomBytes(32).toString('hex'),
  };
}

/** A file that was left may have been renamed since, or given another mode, owner or attribute. */
async function renewed(held: QuarantineRecord, file: Subject): Promise<QuarantineRecord> {
  if (!file.place || held.ctime_ns === String(file.stats.ctimeNs)) return held;
  const now = await describe(file, held.sha256);
  const { uid, gid, mode, ctime_ns, xattrs, path_base64, path_verified } = now;
  // With several links, the first name may be another link's and not an earlier one of this.
  const renamed = file.stats.nlink === 1n && held.other_paths_base64.length === 0;
  const name = renamed && { path_base64, path_verified };
  return { ...held, uid, gid, mode, ctime_ns, xattrs, ...name };
}

/**
 * For a file that is already held: notes the name that is about to go. The entry's age starts
 * again, or a limit could end it just as it becomes the only copy.
 */
function withName(held: QuarantineRecord, place: Place | null): QuarantineRecord {
  if (!place) return held;
  const record = { ...held, time: new Date().toISOString() };
  const path = place.path.toString('base64');
  const others = record.other_paths_base64;
  if (!record.path_verified) return { ...record, path_base64: path, path_verified: true };
  if ([record.path_base64, ...others].includes(path) || others.length >= MAX_OTHER_PATHS)
    return record;
  return { ...record, other_paths_base64: [...others, path] };
}

async function hasMoved({ d, fd, place }: Subject): Promise<boolean> {
  const now = await locate(fd, d.path);
  await now?.parent.close();
  return now !== null && !place?.path.equals(now.path);
}

async function remove(file: Subject): Promise<Omit<Taken, 'id'>> {
  const { d, fd, place } = file;
  // In this order, since a writer that has come and gone has left a change.
  const check = async (): Promise<void> => {
    if (await file.hasWriter()) throw new Error(WRITER);
    if (!(await file.unchanged())) throw new Error('it was written to after it was copied');
  };
  const failure = place
    ? await removeOriginal(place, fd, check).then(() => null, causeOf)
    : 'its path has just changed, is too long, or belongs to another mount namespace';
  const { nlink } = await statsOf(fd);
  if (nlink === 0n) {
    return { removed: true, note: failure && 'it had already been deleted.' };
  }
  if (failure === WRITER) {
    file.postpone();
    return { removed: false, note: WRITER };
  }
  if (place ? failure : !(await isUnlinked(fd, d.path))) {
    if (await hasMoved(file)) file.postpone();
    return { removed: false, note: `it could not be removed: ${failure}.` };
  }
  const links = nlink === 1n ? '1 other hard link remains' : `${nlink} other hard links remain`;
  return { removed: true, note: `${links}, to be removed when detected.` };
}
