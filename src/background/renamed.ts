// Looks for a file with no handle, whose path has gone, under its inode in the same directory. That
// is where nearly every upload goes that is renamed.
import { type BigIntStats, fstat } from 'node:fs';
import { dirname } from 'node:path';
import { promisify } from 'node:util';
import { gateCalls } from '../gate/native.js';
import { childOf, fromLatin1, latin1Of, type Raw } from '../model/raw.js';
import { closeFd } from '../sys/regular-file.js';
import { statsAt } from './no-links.js';
import { renamedSince } from './relisting.js';
import { openToList } from './walk.js';

const BATCH = 500;
/** Of one directory, and of all that are remembered. */
const MAX_NAMES = 20_000;
/** Well within the time after which a file's turn counts as hung. */
const MAX_LISTING_MS = 1000;
/** Files do not come quite in order, and a file server has a clock of its own. */
const SLACK_MS = 5000;
/** After a listing its directory is left alone this many times as long, so that many losses share one. */
const REST_FACTOR = 10;
/** How long a listing is remembered after that. */
const KEEP_MS = 3000;

interface Listing {
  /** It holds the files whose ctime lay between these, which a rename or a link moves. */
  since: number;
  at: number;
  /** By inode. */
  names: Map<string, Raw>;
  expiry: NodeJS.Timeout;
}

async function namesIn(directory: Raw, since: number): Promise<Map<string, Raw>> {
  const names = new Map<string, Raw>();
  const limit = performance.now() + MAX_LISTING_MS;
  const list = async (from: number): Promise<number | undefined> => {
    const fd = await openToList(directory);
    try {
      const before = await promisify(fstat)(fd, { bigint: true });
      for (;;) {
        const { files, ended } = await gateCalls().surveyDirectory(fd, 0n, BATCH, from, false);
        for (const { inode, name } of files.slice(0, MAX_NAMES - names.size))
          names.set(inode, name);
        if (names.size === MAX_NAMES || performance.now() > limit) return undefined;
        if (ended) return await renamedSince(fd, before);
      }
    } finally {
      await closeFd(fd);
    }
  };
  const missedSince = await list(since);
  if (missedSince !== undefined) await list(missedSince);
  return names;
}

/** Then it has only inherited the inode of a file that was deleted. */
function isNewerThan(time: number, { birthtimeMs, mtimeMs }: BigIntStats): boolean {
  return birthtimeMs > 0n ? Number(birthtimeMs) > time : Number(mtimeMs) > time + SLACK_MS;
}

export class Renamed {
  /** The oldest first. */
  private readonly listings = new Map<Raw, Listing>();
  private readonly resting = new Set<Raw>();
  private size = 0;

  /**
   * The present path of the file that was at `path` at that time, if it is still beside it. Fails
   * with EAGAIN if its directory would have to be listed, and is being left alone.
   */
  async find(path: Raw, inode: string, time: number): Promise<Raw | undefined> {
    const directory = fromLatin1(dirname(latin1Of(path)));
    const known = this.listings.get(directory);
    const serves = known && known.since <= time - SLACK_MS && time < known.at;
    const names = serves ? known.names : await this.list(directory, time - 2 * SLACK_MS);
    const name = names.get(inode);
    if (!name) return undefined;
    const found = childOf(directory, name);
    const stats = await statsAt(found).catch(() => undefined);
    if (stats && String(stats.ino) === inode) return isNewerThan(time, stats) ? undefined : found;
    if (!serves) return undefined;
    // It has been renamed again since that listing.
    this.forget(directory);
    return this.find(path, inode, time);
  }

  private async list(directory: Raw, since: number): Promise<Map<string, Raw>> {
    if (this.resting.has(directory))
      throw Object.assign(new Error('its directory has just been listed'), { code: 'EAGAIN' });
    this.resting.add(directory);
    const [at, began] = [Date.now(), performance.now()];
    const restMs = (): number => REST_FACTOR * (performance.now() - began);
    try {
      const names = await namesIn(directory, Math.max(since, 0));
      const expiry = setTimeout(() => this.forget(directory), restMs() + KEEP_MS).unref();
      this.remember(directory, { since, at, names, expiry });
      return names;
    } finally {
      setTimeout(() => this.resting.delete(directory), restMs()).unref();
    }
  }

  private remember(directory: Raw, listing: Listing): void {
    this.forget(directory);
    this.size += listing.names.size;
    for (const oldest of this.listings.keys()) {
      if (this.size <= MAX_NAMES) break;
      this.forget(oldest);
    }
    this.listings.set(directory, listing);
  }

  private forget(directory: Raw): void {
    const listing = this.listings.get(directory);
    if (!listing) return;
    clearTimeout(listing.expiry);
    this.size -= listing.names.size;
    this.listings.delete(directory);
  }
}
