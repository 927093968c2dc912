// Chooses the entries that the limits on age and size leave no place for.
import type { Policy } from '../policy/policy.js';
import type { Item } from './inventory.js';

export type Limits = Pick<Policy['quarantine'], 'maxAgeMs' | 'maxSizeBytes'>;

export interface Excess {
  item: Item;
  cause: 'max_age' | 'max_size';
}

/** `items` and the result are in the order in which they are to go. */
export function excessOf(items: Item[], { maxAgeMs, maxSizeBytes }: Limits, now: number): Excess[] {
  const excess: Excess[] = [];
  const rest: Item[] = [];
  for (const item of items) {
    if (now - item.takenAt >= (maxAgeMs ?? Infinity)) excess.push({ item, cause: 'max_age' });
    // It cannot stay whatever else goes, so nothing else goes for its sake.
    else if (item.contentBytes + item.recordBytes > (maxSizeBytes ?? Infinity))
      excess.push({ item, cause: 'max_size' });
    else rest.push(item);
  }
  if (maxSizeBytes === null) return excess;

  const counted = new Set<bigint>();
  let bytes = 0;
  const newestUnfit = rest.findLastIndex(({ inode, contentBytes, recordBytes }) => {
    bytes += recordBytes + (counted.has(inode) ? 0 : contentBytes);
    counted.add(inode);
    return bytes > maxSizeBytes;
  });
  for (const item of rest.slice(0, newestUnfit + 1)) excess.push({ item, cause: 'max_size' });
  return excess;
}
