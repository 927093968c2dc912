// Keeps background work away from filesystems that have stopped answering. A call into one holds a
// thread of libuv's until it returns, and reloads, new marks and the quarantine need those too.
import { within } from '../async/within.js';
import { LOCAL_LANE } from '../gate/gate.js';

/** With this many calls outstanding, only local filesystems are tried. */
const MAX_HUNG_CALLS = 6;

export class HungLanes {
  /** The lane of each call that has not returned in time. */
  private readonly hung: number[] = [];

  /** `recovered` is called when work that was left out can be tried again. */
  constructor(private readonly recovered: () => void) {}

  /** The result of `work`, or undefined if its lane hangs, now or already. */
  async unless<T>(
    lane: number,
    patienceMs: number,
    work: () => Promise<T>,
  ): Promise<T | undefined> {
    if (lane === LOCAL_LANE) return work();
    if (this.hung.includes(lane) || this.hung.length >= MAX_HUNG_CALLS) return undefined;
    const running = work().then((value) => ({ value }));
    const result = await within(patienceMs, running);
    if (result) return result.value;
    this.hung.push(lane);
    void Promise.allSettled([running]).then(() => {
      this.hung.splice(this.hung.indexOf(lane), 1);
      this.recovered();
    });
    return undefined;
  }
}
