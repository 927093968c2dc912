// Keeps the daemon and the commands from acting on one entry at once. A claim is a lock on the
// entry's own directory, so it needs no room, follows a rename, and ends with its process.
import { constants } from 'node:fs';
import { type FileHandle, lstat, open } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { codeOf } from '../model/printable.js';
import { addon } from '../sys/addon.js';
import type { Directory } from '../sys/directory.js';

const RETRY_MS = 20;
const PATIENCE_MS = 10_000;

export class InUseError extends Error {
  constructor(id: string) {
    super(`${id} is being taken, restored or deleted; try again when that has ended`);
  }
}

export class Claims {
  private readonly locks = new Map<string, FileHandle>();

  constructor(private readonly directory: Directory) {}

  /** Claims nothing if no directory has that name: a stray file there is never taken or restored. */
  async take(name: string, patienceMs = PATIENCE_MS): Promise<boolean> {
    const giveUpAt = performance.now() + patienceMs;
    const path = this.directory.at(name);
    while (!this.locks.has(name)) {
      const lock = await open(path, constants.O_DIRECTORY).catch((error: unknown) => {
        if (!['ENOENT', 'ENOTDIR', 'ELOOP'].includes(codeOf(error) ?? '')) throw error;
      });
      if (!lock) return false;
      try {
        if (addon().tryLock(lock.fd)) {
          // The last holder may have removed it between our open and our lock.
          const named = await lstat(path, { bigint: true }).catch(() => null);
          if (named?.isSymbolicLink() || named?.ino === (await lock.stat({ bigint: true })).ino)
            return Boolean(this.locks.set(name, lock));
        }
      } finally {
        if (!this.locks.has(name)) await lock.close();
      }
      if (performance.now() >= giveUpAt) throw new InUseError(name);
      await sleep(RETRY_MS);
    }
    return true;
  }

  renamed(name: string, newName: string): void {
    const lock = this.locks.get(name);
    if (this.locks.delete(name) && lock) this.locks.set(newName, lock);
  }

  async release(name: string): Promise<void> {
    const lock = this.locks.get(name);
    this.locks.delete(name);
    await lock?.close();
  }

  async releaseAll(): Promise<void> {
    await Promise.all([...this.locks.keys()].map((name) => this.release(name)));
  }
}
