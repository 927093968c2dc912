// Knows which files another process holds a write lease on, as Samba and the NFS server do. Any
// open breaks such a lease, and only /proc/locks shows one without opening the file.
import { readFile } from 'node:fs/promises';

/** Shorter than any wait in the queue, so that the list is younger than the event behind a scan. */
const FRESH_MS = 75;
const LEASE = /^\d+: (?:LEASE|DELEG) +(?:ACTIVE +WRITE|BREAKING +\w+) +-?\d+ (\w+):(\w+):(\d+) /gm;

/** Each as `MAJOR:MINOR:INODE`, with the device of its filesystem. */
export function parseLeases(locks: string): Set<string> {
  return new Set(
    [...locks.matchAll(LEASE)].map(
      ([, major = '', minor = '', inode]) =>
        `${parseInt(major, 16)}:${parseInt(minor, 16)}:${inode}`,
    ),
  );
}

export class Leases {
  private latest: Promise<Set<string>> | undefined;
  private expires = 0;

  /** Call before anything is opened: reading the list takes milliseconds. */
  list(): Promise<Set<string>> {
    const start = performance.now();
    if (this.latest && start < this.expires) return this.latest;
    this.expires = Infinity;
    return (this.latest = readFile('/proc/locks', 'latin1')
      .catch(() => '')
      .then((locks) => {
        // Reading holds up every lock on the host, so a long list is read seldom.
        this.expires = performance.now() + FRESH_MS + locks.length / 1000;
        return parseLeases(locks);
      }));
  }
}
