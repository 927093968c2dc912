// Keeps background work away from filesystems that have stopped answering. A call into one holds a
// thread of libuv's until it returns, and reloads, new marks and the quarantine need those too.
import { within } from '../sys/within.js';

/** With this many calls outstanding, only local filesystems are tried. */
const MAX_HUNG_CALLS = 6;

export class HungLanes {
  /** The lane of each call that has not returned in time. */
  private readonly hung: number[] = [];

  constructor(private readonly isLocal: (lane: number) => boolean) {}

  /** Whether `lane` must be left alone until a hung call returns. */
  isLeftAlone(lane: number): boolean {
    return !this.isLocal(lane) && (this.hung.includes(lane) || this.hung.length >= MAX_HUNG_CALLS);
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
