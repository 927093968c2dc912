// Holds the descriptors of queued files that have no handle, since nothing else follows a rename.
// Each keeps its filesystem busy, so after a few seconds it gives way to the file's path.
import { readlinkSync } from 'node:fs';
import { fromLatin1, NO_NAME, type Raw } from '../model/raw.js';
import { addon } from '../sys/addon.js';
import { identityOf, pathOf, type QueuedFile } from './queued-file.js';

const HOLD_MS = 5000;
const MAX_MOVED = 2000;

interface Hold {
  fd: number;
  /** As of its last use. */
  file: QueuedFile;
  /** The place that `onMoved` was last told of. */
  told?: Raw;
  timer: NodeJS.Timeout;
  borrowers: number;
}

/** The kernel gives this from memory. Undefined if it is too long. */
export function pathBehind(fd: number): Raw | undefined {
  try {
    return fromLatin1(readlinkSync(`/proc/self/fd/${fd}`, 'latin1'));
  } catch {
    return undefined;
  }
}

export class Held {
  private readonly holds = new Map<string, Hold>();
  /** Where the files lay when they were let go, if they had been moved. */
  private readonly moved = new Map<string, Raw>();
  private open = 0;

  constructor(
    private readonly limit: number,
    private readonly onMoved: (file: QueuedFile) => void,
  ) {}

  has(file: QueuedFile): boolean {
    return this.holds.has(identityOf(file));
  }

  /** For each new use of a file. Takes over `fd`, which may be -1. */
  hold(file: QueuedFile, fd: number): void {
    const key = identityOf(file);
    this.moved.delete(key);
    if (fd < 0) return;
    const old = this.holds.get(key);
    if (!old && this.open >= this.limit) return addon().closeInBackground(fd);
    this.release(key);
    this.open++;
    const timer = setTimeout(() => this.expire(key), HOLD_MS).unref();
    this.holds.set(key, { fd, file, timer, borrowers: 0 });
  }

  /** The file, with where it lies now. */
  located(file: QueuedFile): QueuedFile {
    if (this.holds.size + this.moved.size === 0) return file;
    const hold = this.holds.get(identityOf(file));
    const lies = hold ? this.follow(hold) : this.moved.get(identityOf(file));
    return lies ? { ...file, lies, liesAt: Date.now() } : file;
  }

  /** The descriptor stays open until `giveBack`. */
  borrow(file: QueuedFile): { fd: number; giveBack(): void } | undefined {
    const key = identityOf(file);
    const hold = this.holds.get(key);
    if (!hold) return undefined;
    hold.borrowers++;
    const giveBack = (): void => {
      if (--hold.borrowers === 0 && this.holds.get(key) !== hold) this.close(hold);
    };
    return { fd: hold.fd, giveBack };
  }

  done(file: QueuedFile): void {
    this.release(identityOf(file));
  }

  /** Its place, if it has moved. A path from another mount namespace means nothing here. */
  private follow(hold: Hold): Raw | undefined {
    const path = pathOf(hold.file);
    const lies = path === NO_NAME ? undefined : pathBehind(hold.fd);
    if (lies === undefined || lies === path) return undefined;
    if (lies !== hold.told) this.onMoved({ ...hold.file, lies, liesAt: Date.now() });
    hold.told = lies;
    return lies;
  }

  private expire(key: string): void {
    const hold = this.holds.get(key);
    const lies = hold && this.follow(hold);
    this.release(key);
    if (lies) this.moved.set(key, lies);
    const [oldest = ''] = this.moved.keys();
    if (this.moved.size > MAX_MOVED) this.moved.delete(oldest);
  }

  private release(key: string): void {
    const hold = this.holds.get(key);
    if (!hold) return;
    this.holds.delete(key);
    clearTimeout(hold.timer);
    if (hold.borrowers === 0) this.close(hold);
  }

  private close({ fd }: Hold): void {
    this.open--;
    addon().closeInBackground(fd);
  }
}
