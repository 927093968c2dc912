// Keeps background work away from filesystems that have stopped answering. A call into one holds a
// thread of libuv's until it returns, and reloads, new marks and the quarantine need those too.
import pLimit from 'p-limit';
import { within } from '../sys/within.js';

/** With this many calls outstanding, only local filesystems are tried. */
const MAX_HUNG_CALLS = 8;
/** With the two walks, fewer than that: one server cannot keep the work from all others. */
const MAX_TURNS = 5;

export class HungLanes {
  /** The lane of each call that has not returned in time. */
  private readonly hung: number[] = [];
  private readonly mayHang = pLimit(MAX_TURNS);

  constructor(readonly isLocal: (lane: number) => boolean) {}

  /** Whether `lane` must be left alone until a hung call returns. */
  isLeftAlone(lane: number): boolean {
    return !this.isLocal(lane) && (this.hung.includes(lane) || this.hung.length >= MAX_HUNG_CALLS);
  }

  /** Few turns may run at once on lanes that can hang. */
  inTurn<T>(lane: number, turn: () => Promise<T>): Promise<T> {
    return this.isLocal(lane) ? turn() : this.mayHang(turn);
  }

  /** The call's result, or undefined if it is late. Its lane then hangs until it returns. */
  async watch<T>(lane: number, patienceMs: number, call: Promise<T>): Promise<T | undefined> {
    if (this.isLocal(lane)) return call;
    const result = await within(
      patienceMs,
      call.then((value) => ({ value })),
    );
    if (result) return result.value;
    this.hung.push(lane);
    void Promise.allSettled([call]).then(() => {
      this.hung.splice(this.hung.indexOf(lane), 1);
    });
    return undefined;
  }
}
