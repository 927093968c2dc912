// A lock between processes, which the kernel takes back from one that dies.
import { constants } from 'node:fs';
import { lstat, open, unlink } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { addon } from './addon.js';

const RETRY_MS = 20;

/**
 * Runs `work` while holding the lock at `path`. Gives false if that stays taken for `patienceMs`.
 * The file exists only meanwhile, and no other user can open it to take the lock.
 */
export async function withLock(
  path: string,
  patienceMs: number,
  work: () => Promise<void>,
): Promise<boolean> {
  const { O_CREAT, O_NOFOLLOW, O_RDWR } = constants;
  for (const giveUpAt = performance.now() + patienceMs; performance.now() < giveUpAt;) {
    const file = await open(path, O_RDWR | O_CREAT | O_NOFOLLOW, 0o600);
    try {
      // The last holder may have removed the file between our open and our lock.
      const named =
        addon().tryLock(file.fd) && (await lstat(path, { bigint: true }).catch(() => null));
      if (named && named.ino === (await file.stat({ bigint: true })).ino) {
        await work().finally(() => unlink(path));
        return true;
      }
    } finally {
      await file.close();
    }
    await sleep(RETRY_MS);
  }
  return false;
}
