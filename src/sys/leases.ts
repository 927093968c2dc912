// Knows which files another process holds a write lease on, as Samba and the NFS server do. Any
// open breaks such a lease, and only /proc/locks shows one without opening the file.
import { readFile } from 'node:fs/promises';

/** Shorter than any wait in the queue, so that the list is younger than the event behind a scan. */
const FRESH_MS = 75;
const LEASE =
  /^(?:lock:\t)?\d+: (?:LEASE|DELEG) +(?:ACTIVE +WRITE|BREAKING +\w+) +(-?\d+) (\w+):(\w+):(\d+) /gm;

export interface Lease {
  /** Of the file's filesystem. */
  device: string;
  holder: number;
}

/** From /proc/locks or a descriptor's fdinfo. The keys are `DEVICE:INODE`. */
export function parseLeases(locks: string): Map<string, Lease> {
  return new Map(
    [...locks.matchAll(LEASE)].map(([, holder, major = '', minor = '', inode]) => {
      const device = `${parseInt(major, 16)}:${parseInt(minor, 16)}`;
      return [`${device}:${inode}`, { device, holder: Number(holder) }];
    }),
  );
}

function readLocks(): Promise<string> {
  return readFile('/proc/locks', 'latin1').catch(() => '');
}

export async function readLeases(): Promise<Map<string, Lease>> {
  return parseLeases(await readLocks());
}

export class Leases {
  private latest: Promise<Map<string, Lease>> | undefined;
  private expires = 0;

  /** Call before anything is opened: reading the list takes milliseconds. */
  list(): Promise<Map<string, Lease>> {
    const start = performance.now();
    if (this.latest && start < this.expires) return this.latest;
    this.expires = Infinity;
    return (this.latest = readLocks().then((locks) => {
      // Reading holds up every lock on the host, so a long list is read seldom.
      this.expires = performance.now() + FRESH_MS + locks.length / 1000;
      return parseLeases(locks);
    }));
  }
}
