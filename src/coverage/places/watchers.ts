// Hears through inotify that the names in a local directory have changed. A watcher holds no
// descriptor of the directory, and so keeps no mount busy.
import { readFileSync, watch } from 'node:fs';
import { fromLatin1, type Raw } from '../../model/raw.js';

export const WATCHES_SYSCTL = 'fs.inotify.max_user_watches';
/** The rest of root's watches are for the guard, and for other programs. */
const OUR_SHARE = 1 / 4;
/** Node has every write to a directory's files reported too. Above this, polling costs less. */
const NOISE = { events: 200, ms: 10_000 };
/** So many at once mean a backlog, and Node does not tell when the kernel's queue overflows. */
const BACKLOG = 128;

function ourShare(): number {
  try {
    const file = `/proc/sys/${WATCHES_SYSCTL.replaceAll('.', '/')}`;
    return Math.floor(Number(readFileSync(file, 'latin1')) * OUR_SHARE);
  } catch {
    return Infinity;
  }
}

export interface Listener {
  /** `moved` is false if only the content or the attributes of that name have changed. */
  heard(name: Raw, moved: boolean): void;
  /** The watcher has closed: its directory is too busy, or may no longer be at its path. */
  ended(noisy: boolean): void;
}

export class Watchers {
  private count = 0;
  private burst = 0;

  constructor(
    private readonly mayHaveLost: () => void,
    private readonly limit = ourShare(),
  ) {}

  /** `path` ends in `/.`. Gives the function that stops it, or nothing if no watch is to be had. */
  start(path: string, listener: Listener): (() => void) | undefined {
    if (this.count >= this.limit) return undefined;
    let [open, events, since] = [true, 0, performance.now()];
    const stop = (): void => {
      if (open) this.count--;
      open = false;
      watcher.close();
    };
    const end = (noisy: boolean): void => (stop(), listener.ended(noisy));
    let watcher: ReturnType<typeof watch>;
    try {
      watcher = watch(path, { persistent: false, encoding: 'latin1' }, (type, name) => {
        this.countEvent();
        if (performance.now() - since > NOISE.ms) [events, since] = [0, performance.now()];
        if (++events > NOISE.events) end(true);
        else if (name === null || name === '.') end(false);
        else listener.heard(fromLatin1(name), type === 'rename');
      });
    } catch {
      return undefined;
    }
    watcher.on('error', () => end(true));
    this.count++;
    return stop;
  }

  private countEvent(): void {
    if (this.burst === 0) setImmediate(() => (this.burst = 0));
    if (++this.burst === BACKLOG) this.mayHaveLost();
  }
}
