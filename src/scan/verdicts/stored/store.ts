// Verdicts by SHA-256, kept across restarts. A thread has the database, so whatever befalls it or
// its disk costs scans and nothing else.
import { join } from 'node:path';
import type { Events } from '../../../model/events.js';
import { messageOf } from '../../../model/printable.js';
import type { StoredStatus } from '../../../model/results.js';
import type { KnownVerdict } from '../../../model/signatures.js';
import { within } from '../../../sys/within.js';
import type { Condition, Written } from './protocol.js';
import { Thread } from './thread.js';
import { Unwritten } from './unwritten.js';

const WRITE_AFTER_MS = 250;
const FIRST_RETRY_MS = 250;
const LAST_RETRY_MS = 60_000;
const STOP_MS = 3000;

export class VerdictStore {
  private readonly path: string;
  private readonly unwritten = new Unwritten();
  private capacity = 0;
  private thread: Thread | undefined;
  /** Undefined unless the database is open. */
  private condition: Condition | undefined;
  private resumed = false;
  private hung = false;
  /** Why the last thread ended, until another has opened the database. */
  private failure: string | null = null;
  private said: string | null = null;
  private retryMs = FIRST_RETRY_MS;
  private failedAt = 0;
  private retryTimer: NodeJS.Timeout | undefined;
  private writeTimer: NodeJS.Timeout | undefined;
  private writing: Promise<void> | undefined;
  private closing: Promise<void> | undefined;

  constructor(
    private readonly events: Events,
    stateDirectory: string,
  ) {
    this.path = join(stateDirectory, 'verdicts');
  }

  /** At the start and at each reload. 0 turns the store off, and leaves its files. */
  configure(capacity: number): void {
    this.capacity = capacity;
    this.cancelRetry();
    this.retryMs = FIRST_RETRY_MS;
    if (capacity === 0) {
      this.failure = null;
      if (this.thread) this.closing ??= this.close(this.thread);
    } else if (!this.thread) this.start();
    else if (!this.closing) void this.thread.ask({ resize: capacity });
    this.say();
  }

  /** The latest verdict, whatever its set. Never fails, and waits for about a second at most. */
  async get(sha256: string): Promise<KnownVerdict | undefined> {
    if (this.capacity === 0) return undefined;
    const known = this.unwritten.get(sha256);
    if (known !== undefined || this.closing) return known ?? undefined;
    const stored = await this.thread?.get(sha256);
    const newer = this.unwritten.get(sha256);
    return (newer === undefined ? stored : newer) ?? undefined;
  }

  put(sha256: string, { set, signature, scannedAt }: KnownVerdict): void {
    this.change(sha256, { set, signature, scannedAt });
  }

  forget(sha256: string): void {
    this.change(sha256, null);
  }

  status(): StoredStatus {
    if (this.capacity === 0) return { state: 'off', problem: null, entries: 0 };
    const entries = this.condition?.entries ?? 0;
    return { state: this.said ? 'failing' : 'up', problem: this.said, entries };
  }

  /** Writes what is left. It does not wait long for a disk that hangs. */
  async stop(): Promise<void> {
    this.configure(0);
    if (this.closing) await within(STOP_MS, this.closing);
  }

  private change(sha256: string, verdict: KnownVerdict | null): void {
    if (this.capacity === 0) return;
    this.unwritten.set(sha256, verdict);
    // After a crash, an opener could go ahead on the clean verdict that this replaces.
    this.writeSoon(verdict?.signature !== null && !this.condition?.problem);
  }

  private start(): void {
    try {
      this.thread = new Thread({
        condition: (condition) => this.update(condition),
        hung: (hung) => {
          this.hung = hung;
          this.say();
        },
        ended: (why) => this.ended(why),
      });
    } catch (error) {
      return this.ended(`its thread cannot be started: ${messageOf(error)}`);
    }
    void this.thread.ask({ open: this.path, capacity: this.capacity, resumed: this.resumed });
  }

  private update(condition: Condition): void {
    const isNew = !this.condition;
    this.condition = condition;
    this.failure = null;
    this.resumed = true;
    if (condition.problem) this.retry(() => void this.write());
    else this.cancelRetry();
    if (isNew && !this.unwritten.isEmpty) this.writeSoon();
    this.say();
  }

  private ended(why: string): void {
    const wasAsked = this.closing !== undefined;
    this.thread = this.condition = this.closing = undefined;
    this.hung = false;
    this.cancelRetry();
    if (this.capacity === 0) return;
    if (wasAsked) this.start();
    else {
      this.failure = why;
      this.retry(() => this.start());
    }
    this.say();
  }

  private retry(work: () => void): void {
    if (this.retryTimer || this.capacity === 0) return;
    if (performance.now() - this.failedAt > 2 * LAST_RETRY_MS) this.retryMs = FIRST_RETRY_MS;
    this.failedAt = performance.now();
    this.retryTimer = setTimeout(() => {
      this.retryTimer = undefined;
      work();
    }, this.retryMs).unref();
    this.retryMs = Math.min(2 * this.retryMs, LAST_RETRY_MS);
  }

  private cancelRetry(): void {
    clearTimeout(this.retryTimer);
    this.retryTimer = undefined;
  }

  private writeSoon(atOnce = false): void {
    if (!this.condition || this.writing) return;
    if (atOnce || this.unwritten.hasFullBatch) void this.write();
    else this.writeTimer ??= setTimeout(() => void this.write(), WRITE_AFTER_MS);
  }

  /** One batch at a time, so that a look-up never queues behind more. */
  private write(): Promise<void> | undefined {
    clearTimeout(this.writeTimer);
    this.writeTimer = undefined;
    const { thread } = this;
    const batch = thread && this.unwritten.take();
    if (!batch) return this.writing;
    return (this.writing = thread.ask({ write: batch }).then((reply) => {
      const outdated = (reply as Written | undefined)?.outdated;
      this.unwritten.settle(outdated);
      this.writing = undefined;
      if (outdated?.length === 0 && !batch.last) void this.write();
      else if (this.condition?.problem ? this.unwritten.hasChanges : !this.unwritten.isEmpty)
        this.writeSoon();
    }));
  }

  private async close(thread: Thread): Promise<void> {
    if (!this.unwritten.isEmpty) await this.write();
    while (this.thread === thread && (this.writing || this.unwritten.hasChanges))
      await this.write();
    if (this.thread === thread) await thread.ask({ close: true });
  }

  private say(): void {
    const why = this.hung ? 'its disk does not answer' : (this.failure ?? this.condition?.problem);
    const sentence =
      why && this.capacity > 0
        ? `Verdicts cannot be kept in ${this.path}: ${why}. That costs scans, not protection.`
        : null;
    if (sentence !== this.said) this.events.emit('trouble', 'store', (this.said = sentence));
  }
}
