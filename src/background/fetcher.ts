// Opens one queued file, without disturbing whoever uses it, and hands it to its lane for a scan,
// or to the quarantine.
import { type BigIntStats, fstat } from 'node:fs';
import { promisify } from 'node:util';
import type { Coverage } from '../coverage/coverage.js';
import { watchAt } from '../coverage/plan.js';
import type { Quarantining } from '../detections/quarantining.js';
import { hasWriter } from '../detections/writers.js';
import type { Gate, Inspection } from '../gate/gate.js';
import { LaneClosedError } from '../gate/requests.js';
import { partsOf } from '../model/decision.js';
import { codeOf, whyUnreadable } from '../model/printable.js';
import { bytesOf, latin1Of, NO_NAME, type Raw } from '../model/raw.js';
import { quarantines } from '../model/watch.js';
import { addon } from '../sys/addon.js';
import { Leases } from '../sys/leases.js';
import { openBehind } from '../sys/regular-file.js';
import { placeByHandle } from './handles.js';
import { type Held, pathBehind } from './held.js';
import { placeAt, statsAt } from './no-links.js';
import {
  identityOf,
  isOpen,
  isRead,
  isSwept,
  judgedUses,
  pathOf,
  type QueuedFile,
} from './queued-file.js';
import { Renamed } from './renamed.js';
import type { Reported } from './reported.js';

export type Fetched =
  /** `stamp` stands for its state and its place. `links` are earlier names that it still has. */
  | ({ kind: 'handed'; stamp: string; links: Raw[] } & Inspection)
  /** `taken` is false if the quarantine wants it again. */
  | { kind: 'quarantining'; taken: Promise<boolean> }
  /** It has no content, or has been reported as it is. */
  | { kind: 'needless' }
  /** It is too large for this turn. */
  | { kind: 'large' }
  /** It is in use, or we are short of something. */
  | { kind: 'later'; leased?: boolean }
  /** Its filesystem may come back. */
  | { kind: 'away' }
  /** With `renumbered`, what has its name now may be the same file: a server can change inodes. */
  | { kind: 'lost'; reason: 'gone' | 'unreadable'; why: string; renumbered?: boolean };

export interface Terms {
  /** Of the policy in force. */
  epoch: string;
  maxScanBytes: number;
}

interface Opened {
  fd: number;
  stats: BigIntStats;
}

/** A lease that is taken this soon after a file was queued is always seen. */
const LEASED_WITHIN_MS = 100;
const TAKING_PATIENCE_MS = 10_000;
const PASSING = ['EAGAIN', 'EMFILE', 'ENFILE', 'ENOMEM'];
const GONE = { kind: 'lost', reason: 'gone', why: 'it has gone' } as const;

/** Ends a fetch before the file is opened. */
class Unopened extends Error {
  constructor(readonly fetched: Fetched) {
    super(fetched.kind);
  }
}

function failureOf(error: unknown, { handle }: QueuedFile): Fetched {
  if (error instanceof Unopened) return error.fetched;
  const cause = (error as Error).cause ?? error;
  const code = codeOf(cause) ?? '';
  if (PASSING.includes(code)) return { kind: 'later' };
  // By handle, ENOENT says that none of the filesystem's mounts is where it was.
  if (error instanceof LaneClosedError || (code === 'ENOENT' && handle !== NO_NAME))
    return { kind: 'away' };
  if (['ESTALE', 'ENOENT', 'ENOTDIR'].includes(code)) return GONE;
  return { kind: 'lost', reason: 'unreadable', why: whyUnreadable(cause) };
}

async function linksOf(file: QueuedFile, { dev, ino }: BigIntStats, but?: Raw): Promise<Raw[]> {
  const links: Raw[] = [];
  for (const name of file.earlierNames ?? []) {
    const found = name === but ? undefined : await statsAt(name).catch(() => undefined);
    if (found?.dev === dev && found.ino === ino) links.push(name);
  }
  return links;
}

export class Fetcher {
  private readonly leases = new Leases();
  private readonly renamed = new Renamed();

  constructor(
    private readonly gate: Gate,
    private readonly coverage: Coverage,
    private readonly quarantining: Quarantining,
    private readonly held: Held,
    private readonly reported: Reported,
  ) {}

  async fetch(file: QueuedFile, device: string, lane: number, terms: Terms): Promise<Fetched> {
    const { epoch, maxScanBytes } = terms;
    const inspect = async (fd: number, stats: BigIntStats, heard: boolean): Promise<Fetched> =>
      stats.size > maxScanBytes ? { kind: 'large' } : this.inspect(file, lane, fd, stats, heard);
    const loan = file.threat || isSwept(file) ? undefined : this.held.borrow(file);
    try {
      if (loan) {
        const stats = await promisify(fstat)(loan.fd, { bigint: true });
        return await inspect(loan.fd, stats, true);
      }
      const { fd, stats } = await this.open(file, device, lane);
      const taking = file.threat?.epoch === epoch ? this.resume(file, lane, fd, stats) : undefined;
      if (taking) return taking;
      return await inspect(fd, stats, false).finally(() => addon().closeInBackground(fd));
    } catch (error) {
      return failureOf(error, file);
    } finally {
      loan?.giveBack();
    }
  }

  private async open(file: QueuedFile, device: string, lane: number): Promise<Opened> {
    const path = file.lies ?? pathOf(file);
    const { handle, inode = '0' } = file;
    const openAt = (find: () => Promise<number>): Promise<Opened> =>
      this.openPlace(file, device, lane, find);
    if (handle !== NO_NAME)
      return openAt(() => placeByHandle(this.coverage.plan, device, handle, path));
    if (path === NO_NAME) throw new Unopened(GONE);
    const byPath = (): Promise<number> =>
      placeAt(path).catch((error: unknown) => {
        // A path from a bind mount or another namespace may have led nowhere.
        if (path === pathOf(file)) throw error;
        return placeAt(pathOf(file));
      });
    return openAt(byPath).catch(async (error: unknown) => {
      // A new file may have its inode by now, and must not be laid to an opener or an old verdict.
      const sought = inode !== '0' && !file.threat && !file.afterWriters && !file.uses.some(isOpen);
      const failure = failureOf(error, file);
      if (!sought || failure.kind !== 'lost' || failure.reason !== 'gone') throw error;
      const found = await this.renamed.find(path, inode, file.queuedAt);
      if (!found) throw error;
      return openAt(() => placeAt(found));
    });
  }

  private async openPlace(
    file: QueuedFile,
    device: string,
    lane: number,
    find: () => Promise<number>,
  ): Promise<Opened> {
    const leased = await this.leases.list(file.queuedAt + LEASED_WITHIN_MS);
    const place = await find();
    let stats!: BigIntStats;
    const { fd } = await openBehind(place, (found) => {
      stats = found;
      if (!found.isFile()) throw new Unopened({ kind: 'needless' });
      if (file.handle === NO_NAME && ![undefined, '0', String(found.ino)].includes(file.inode))
        throw new Unopened({ ...GONE, renumbered: this.gate.lanes.get(lane) === 'remote' });
      const id = `${device}:${found.ino}`;
      if (leased.has(id) || this.waitsForQuarantine(file, id))
        throw new Unopened({ kind: 'later', leased: leased.has(id) });
    });
    return { fd, stats };
  }

  /** The quarantine moves what it takes, and that would look like a new place for the file. */
  private waitsForQuarantine({ threat, uses, postponedAt }: QueuedFile, id: string): boolean {
    const patient = Date.now() - (postponedAt ?? Date.now()) < TAKING_PATIENCE_MS;
    return !threat && !uses.some(isOpen) && patient && this.quarantining.isTaking(id);
  }

  /** Takes over `fd`, unless the file has changed and needs another scan. */
  private resume(
    file: QueuedFile,
    lane: number,
    fd: number,
    stats: BigIntStats,
  ): Fetched | undefined {
    const { threat, handle, judgedAt } = file;
    if (!threat || stats.nlink === 0n) return undefined;
    const [size, modifiedNs] = [threat.size, BigInt(threat.modifiedNs)];
    const same = handle !== NO_NAME || partsOf(threat.decision.file_id).inode === String(stats.ino);
    if (!same || Number(stats.size) !== size || BigInt.asUintN(64, stats.mtimeNs) !== modifiedNs)
      return undefined;
    const remote = this.gate.lanes.get(lane) === 'remote';
    const taken = this.quarantining.resume({
      decision: { ...threat.decision, path: bytesOf(pathOf(file)), judgedAt },
      file: { fd, remote, size, modifiedNs, handle },
    });
    return { kind: 'quarantining', taken };
  }

  private async inspect(
    file: QueuedFile,
    lane: number,
    fd: number,
    stats: BigIntStats,
    heard: boolean,
  ): Promise<Fetched> {
    const opened = file.uses.some(isOpen);
    if (stats.size === 0n && file.uses.some(isRead))
      return { kind: 'lost', reason: 'gone', why: 'it has been emptied' };
    if (stats.nlink === 0n && !opened) return GONE;
    const watch = watchAt(this.coverage.plan, pathOf(file));
    const state = [
      stats.ctimeNs,
      stats.size,
      watch?.watch.path,
      latin1Of(pathBehind(fd) ?? NO_NAME),
    ].join('\0');
    const forQuarantine = file.afterWriters === true || file.threat !== undefined;
    // One that is spared must be looked at again if it proves to have been in the watch.
    const spared = watch && quarantines(watch.watch) && file.uses.every(({ presumed }) => presumed);
    const stamp = spared ? `${state}\0spared` : state;
    const known = [state, stamp].some((each) => this.reported.has(identityOf(file), each));
    if (!opened && !forQuarantine && !isSwept(file) && known) return { kind: 'needless' };
    const remote = this.gate.lanes.get(lane) === 'remote';
    if (file.afterWriters && (await hasWriter(fd, remote))) return { kind: 'later' };
    const links = stats.nlink > 1n ? await linksOf(file, stats, pathBehind(fd)) : [];
    const inspection = await this.gate.inspect(lane, fd, judgedUses(file), heard);
    return inspection.later ? { kind: 'later' } : { kind: 'handed', stamp, links, ...inspection };
  }
}
