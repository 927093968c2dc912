// Knows which files another process holds a write lease on, as Samba and the NFS server do. Any
// open breaks such a lease, and only /proc/locks shows one without opening the file.
import { readFile } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';

/** How long a list serves once it has been read. */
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

/** Its times are from performance.now(). */
interface Reading {
  began: number;
  expires: number;
  leases: Promise<Map<string, Lease>>;
}

export class Leases {
  private latest: Reading | undefined;

  /**
   * A list that is no older than `since`. A time to come counts as just as long ago: the clock may
   * have been set back. Call before anything is opened: reading the list takes milliseconds.
   */
  async list(since: number): Promise<Map<string, Lease>> {
    const earliest = performance.now() - Math.abs(Date.now() - since);
    for (;;) {
      const reading = this.reading();
      const leases = await reading.leases;
      if (reading.began >= earliest) return leases;
      await sleep(Math.max(reading.expires - performance.now(), 1));
    }
  }

  private reading(): Reading {
    const began = performance.now();
    if (this.latest && began < this.latest.expires) return this.latest;
    const reading: Reading = {
      began,
      expires: Infinity,
      leases: readLocks().then((locks) => {
        // Reading holds up every lock on the host, so a long list is read seldom.
        reading.expires = performance.now() + FRESH_MS + locks.length / 1000;
        return parseLeases(locks);
      }),
    };
    return (this.latest = reading);
  }
}
