// Keeps background work away from filesystems that have stopped answering. A call into one holds a
// thread of libuv's until it returns, and reloads, new marks and the quarantine need those too.
import { within } from '../sys/within.js';

/** With this many calls outstanding, only local filesystems are tried. */
const MAX_HUNG_CALLS = 6;
const MAX_POSTPONED = 20_000;

export class HungLanes {
  /** The lane of each call that has not returned in time. */
  private readonly hung: number[] = [];
  private readonly postponed: (() => void)[] = [];

  constructor(
    private readonly isLocal: (lane: number) => boolean,
    /** Stands in for the work that there was no room to postpone. */
    private readonly overflowed: () => void,
  ) {}

  /** If `lane` must be left alone for now, gives true, and calls `retry` once a hung call returns. */
  postpones(lane: number, retry: () => void): boolean {
    if (this.isLocal(lane)) return false;
    if (!this.hung.includes(lane) && this.hung.length < MAX_HUNG_CALLS) return false;
    if (this.postponed.length < MAX_POSTPONED) this.postponed.push(retry);
    else this.postponed[MAX_POSTPONED] = this.overflowed;
    return true;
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
      for (const retry of this.postponed.splice(0)) retry();
    });
    return undefined;
  }
}
