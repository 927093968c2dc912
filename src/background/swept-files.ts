// The line in which a sweep's files wait, and what becomes of each. It is never stored, since a
// sweep goes on from its own place. Each file ends once, and none waits for ever.
import { isThreat, type Reason, SCAN_FAILURES } from '../model/decision.js';
import type { UnsweptReason } from '../model/sweep.js';
import type { Fetched } from './fetcher.js';
import { Queue } from './queue.js';
import type { QueuedFile } from './queued-file.js';

const MAX_FAILURES = 3;
const RETRY_MS = 500;
/** A lease can last for days, and a filesystem stay away for good. */
const SHORT_PATIENCE_MS = 5000;
/** For a busy daemon, or a file server that hangs. */
export const LONG_PATIENCE_MS = 60_000;

/** A file is `unwanted` if a new policy has left it out since it was listed. */
export type Ending = 'clean' | 'infected' | 'allowlisted' | 'unwanted' | UnsweptReason;
export type OnEnd = (ending: Ending, why?: string) => void;

function endingOf(reason: Reason): Ending {
  if (isThreat(reason)) return 'infected';
  if (reason === 'clean' || reason === 'cached_clean' || reason === 'empty') return 'clean';
  if (reason === 'out_of_scope' || reason === 'excluded') return 'unwanted';
  const own = [...SCAN_FAILURES, 'encrypted', 'allowlisted'] as const;
  return own.find((each) => each === reason) ?? 'error';
}

export class SweptFiles {
  private readonly queue: Queue;
  private readonly open = new Map<number, OnEnd>();
  private lastTicket = 0;

  constructor(onDue: () => void) {
    this.queue = new Queue(onDue);
  }

  /** Those that have not ended. */
  get size(): number {
    return this.open.size;
  }

  add(file: QueuedFile, onEnd: OnEnd): void {
    this.open.set(++this.lastTicket, onEnd);
    this.queue.add({ ...file, ticket: this.lastTicket }, 0);
  }

  again(file: QueuedFile, delayMs: number): void {
    if (this.isOpen(file)) this.queue.add(file, delayMs);
  }

  isOpen({ ticket = 0 }: QueuedFile): boolean {
    return this.open.has(ticket);
  }

  take(): QueuedFile | undefined {
    for (let file; (file = this.queue.take());) if (this.isOpen(file)) return file;
    return undefined;
  }

  /** Forgets every file, without an ending. */
  clear(): void {
    this.open.clear();
    this.take();
  }

  /** `reason` is the lane's, for a file that it was handed. */
  conclude(file: QueuedFile, fetched: Fetched, reason: Reason | undefined): void {
    if (fetched.kind === 'lost') {
      if (fetched.renumbered) this.again({ ...file, inode: undefined }, 0);
      else this.end(file, fetched.reason, fetched.why);
    } else if (fetched.kind === 'needless') this.end(file, 'gone');
    else if (reason) this.judged(file, endingOf(reason));
    else if (fetched.kind === 'away' || fetched.kind === 'handed')
      this.postpone(file, SHORT_PATIENCE_MS, 'unmounted', 'its filesystem has gone');
    else if (fetched.kind === 'later' && fetched.leased)
      this.postpone(file, SHORT_PATIENCE_MS, 'leased');
    else this.postpone(file, LONG_PATIENCE_MS, 'timeout', 'it could not be opened in time');
  }

  end({ ticket = 0 }: QueuedFile, ending: Ending, why?: string): void {
    const onEnd = this.open.get(ticket);
    this.open.delete(ticket);
    onEnd?.(ending, why);
  }

  private judged(file: QueuedFile, ending: Ending): void {
    const failures = (file.failures ?? 0) + 1;
    if (ending === 'overload') this.postpone(file, LONG_PATIENCE_MS, ending);
    else if ((ending === 'error' || ending === 'timeout') && failures < MAX_FAILURES)
      this.again({ ...file, failures, postponedAt: undefined }, RETRY_MS);
    else this.end(file, ending);
  }

  private postpone(file: QueuedFile, patienceMs: number, ending: Ending, why?: string): void {
    const { postponedAt = Date.now() } = file;
    // The clock may have been set back.
    if (Math.abs(Date.now() - postponedAt) >= patienceMs) this.end(file, ending, why);
    else this.again({ ...file, postponedAt }, RETRY_MS);
  }
}
