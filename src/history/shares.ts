// Decides whose entries go when there are too many, so that no one user's flood costs the others theirs.
import { AUDIT } from './entry.js';

/** Of the room, what the audit entries may keep however many others there are. */
const AUDIT_SHARE = 0.9;

/** How many entries each account keeps, of those in `counts`, so that `room` are left at most. */
export function sharesOf(counts: Map<number, number>, room: number): Map<number, number> {
  const others = [...counts].filter(([account]) => account !== AUDIT).sort(([, a], [, b]) => a - b);
  const wanted = others.reduce((sum, [, count]) => sum + count, 0);
  const audit = Math.min(
    counts.get(AUDIT) ?? 0,
    Math.max(room - wanted, Math.floor(room * AUDIT_SHARE)),
  );
  const shares = new Map([[AUDIT, audit]]);
  let left = room - audit;
  for (const [index, [account, count]] of others.entries()) {
    const share = Math.min(count, Math.floor(left / (others.length - index)));
    shares.set(account, share);
    left -= share;
  }
  return shares;
}
