// What a daemon tells the guard: lines of JSON on the guard's socket, each answered by an empty line.
// The two may be of different releases during an upgrade, so fields are only ever added.
import type { LaneKind } from '../gate/protocol.js';
import type { Access } from '../model/decision.js';
import { isGuarded, type Watch } from '../model/watch.js';
import type { Policy } from '../policy/policy.js';

/** Also the version of native/sys/ledger.cc's layout, and of what GateLane::Park sends. */
export const GUARD_PROTOCOL = 1;

/** The part of the policy in force that the guard goes by. */
export interface Orders {
  /** All of them, since the longest path wins. One that is not guarded has no events. */
  watches: ({ path: string; events: Access[] } & Partial<
    Pick<Watch, 'optional' | 'timeoutMs' | 'exclude'>
  >)[];
  exclude: Pick<Policy['exclude'], 'paths' | 'executables' | 'uids' | 'filesystems'>;
  scannerUid: number | null;
  timeoutMs: number;
  marksDirectories: boolean;
}

/** Sent at each change. The end of its connection is the end of the daemon. */
export interface StateMessage {
  pid: number;
  /** Whether it gates the guarded watches now. */
  gating: boolean;
  orders: Orders;
}

/** The only line of its connection, which then belongs to native/gate/parking.h. */
export interface ParkMessage {
  park: LaneKind;
}

/** `daemon` is the same in all that one process sends. */
export type Envelope = { version: number; daemon: string } & (StateMessage | ParkMessage);

export function guardSocketOf({ control }: Policy): string {
  return `${control.socket}.guard`;
}

export function ordersOf({ watch, exclude, scanner, cache }: Policy): Orders {
  const { paths, executables, uids, filesystems } = exclude;
  return {
    watches: watch.map((each) => ({
      path: each.path,
      events: isGuarded(each) ? each.events.filter((event) => event !== 'write') : [],
      optional: each.optional,
      timeoutMs: each.timeoutMs,
      exclude: each.exclude,
    })),
    exclude: { paths, executables, uids, filesystems },
    scannerUid: scanner.clamd.uid,
    timeoutMs: scanner.timeoutMs,
    marksDirectories: cache.kernel,
  };
}
