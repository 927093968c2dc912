// What the databases under state.directory ask of their files and their disk.
import type { Stats, StatsFs } from 'node:fs';

const MIB = 2 ** 20;
/** More than a database's log or journal grows to. */
const ROOM_FOR_LOG = 8 * MIB;

export const NEARLY_FULL = 'its disk is nearly full';

/** `scarce` is enough to replace and remove rows, but the rest is left to others. */
export type Room = 'plenty' | 'scarce' | 'none';

export function roomOn({ bavail, blocks, bsize }: StatsFs): Room {
  const reserve = Math.max(2 * ROOM_FOR_LOG, Math.min(256 * MIB, (blocks * bsize) / 20));
  // A filesystem without a limit has no blocks at all.
  if (blocks === 0 || bavail * bsize >= reserve) return 'plenty';
  return bavail * bsize >= ROOM_FOR_LOG ? 'scarce' : 'none';
}

export function isOursAlone({ uid, mode }: Stats): boolean {
  return uid === process.geteuid?.() && !(mode & 0o022);
}
