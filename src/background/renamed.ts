// Looks for a file with no handle, whose path has gone, under its inode in the same directory. That
// is where nearly every upload goes that is renamed.
import { dirname } from 'node:path';
import { gateCalls } from '../gate/native.js';
import { childOf, fromLatin1, latin1Of, type Raw } from '../model/raw.js';
import { closeFd } from '../sys/regular-file.js';
import { openToList } from './walk.js';

const BATCH = 2000;
/** Of one directory, and of all that are remembered. */
const MAX_NAMES = 20_000;
/** Files do not come quite in order, and a file server has a clock of its own. */
const SLACK_MS = 10_000;
/** A listing serves this long, and ten times as long as it took, so that many losses share one. */
const KEEP_MS = 1000;

interface Listing {
  /** It holds the files whose ctime lay between these, which a rename or a link moves. */
  since: number;
  at: number;
  /** By inode. */
  names: Promise<Map<string, Raw>>;
  size: number;
}

async function namesIn(directory: Raw, since: number): Promise<Map<string, Raw>> {
  const names = new Map<string, Raw>();
  const fd = await openToList(directory);
  try {
    for (let ended = false; !ended && names.size < MAX_NAMES;) {
      const survey = await gateCalls().surveyDirectory(fd, 0n, BATCH, since, false);
      for (const { inode, name } of survey.files) names.set(inode, name);
      ended = survey.ended;
    }
  } finally {
    await closeFd(fd);
  }
  return names;
}

export class Renamed {
  private readonly listings = new Map<Raw, Listing>();
  private size = 0;

  /** The present path of the file that was at `path` at that time, if it is still beside it. */
  async find(path: Raw, inode: string, time: number): Promise<Raw | undefined> {
    const directory = fromLatin1(dirname(latin1Of(path)));
    const pathIn = async ({ names }: Listing): Promise<Raw | undefined> => {
      const name = (await names).get(inode);
      return name && childOf(directory, name);
    };
    const known = this.listings.get(directory);
    if (known && known.since <= time - SLACK_MS / 2 && time < known.at) {
      const found = await pathIn(known);
      // Or else it has been renamed since.
      if (found !== path) return found;
    }
    return pathIn(this.list(directory, Math.max(time - SLACK_MS, 0)));
  }

  private list(directory: Raw, since: number): Listing {
    this.forget(directory);
    const at = Date.now();
    const listing = { since, at, names: namesIn(directory, since), size: 0 };
    this.listings.set(directory, listing);
    const isCurrent = (): boolean => this.listings.get(directory) === listing;
    const drop = (): void => void (isCurrent() && this.forget(directory));
    listing.names.then(({ size }) => {
      if (!isCurrent() || this.size + size > MAX_NAMES + BATCH) return drop();
      this.size += listing.size = size;
      setTimeout(drop, KEEP_MS + 10 * (Date.now() - at)).unref();
    }, drop);
    return listing;
  }

  private forget(directory: Raw): void {
    this.size -= this.listings.get(directory)?.size ?? 0;
    this.listings.delete(directory);
  }
}
