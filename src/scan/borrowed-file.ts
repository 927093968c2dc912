// A job's descriptor while the pool has it on loan, and every read of it.
import { codeOf, messageOf } from '../model/printable.js';
import { addon } from '../sys/addon.js';
import { within } from '../sys/within.js';
import type { ScanJob, ScanOutcome } from './job.js';

export const CHUNK_BYTES = 256 * 1024;
/** A read that has not returned by then is stuck in the kernel, and what it brings is dropped. */
const RETURN_LIMIT_MS = 5000;

/** A read from a dead server or disk keeps its thread, so only so many may be under way. */
class Readers {
  private readonly uids: number[] = [];
  private readonly waiting = new Set<() => void>();

  constructor(
    private readonly most: number,
    private readonly mostPerUser: number,
  ) {}

  tryEnter(uid: number): boolean {
    const own = this.uids.filter((reader) => reader === uid).length;
    const room = this.uids.length < this.most && own < this.mostPerUser;
    if (room) this.uids.push(uid);
    return room;
  }

  leave(uid: number): void {
    this.uids.splice(this.uids.indexOf(uid), 1);
    this.wake();
  }

  nextChange(): Promise<void> {
    return new Promise((resolve) => this.waiting.add(resolve));
  }

  wake(): void {
    for (const wake of this.waiting) wake();
    this.waiting.clear();
  }
}

const LOCAL_READERS = new Readers(128, 64);
const REMOTE_READERS = new Readers(32, 4);

export function unreadable(error: unknown): ScanOutcome {
  return { kind: 'error', detail: `cannot read the file (${codeOf(error) ?? messageOf(error)})` };
}

export class BorrowedFile {
  /** Once true, the descriptor's number may name another file. */
  returned = false;
  private reading: Set<Promise<unknown>> | undefined;
  private readonly readers: Readers;

  constructor(readonly job: ScanJob) {
    this.readers = job.remote ? REMOTE_READERS : LOCAL_READERS;
  }

  /** The content, to its present end. */
  async *chunks(): AsyncGenerator<Buffer> {
    for (let position = 0; ;) {
      const buffer = this.bufferFor(position);
      const chunk = await this.read(buffer, position);
      if (chunk.length > 0) yield chunk;
      if (chunk.length < buffer.length) return;
      position += chunk.length;
    }
  }

  /** Reads as much as the job's size, and keeps none of it. */
  async readThrough(): Promise<void> {
    const buffer = this.bufferFor(0);
    for (let position = 0; position <= this.job.sizeBytes; position += buffer.length) {
      if ((await this.read(buffer, position)).length < buffer.length) return;
    }
  }

  /** The part of `buffer` that was filled: all, unless the file ends. Fails once it is given back. */
  async read(buffer: Buffer, position: number): Promise<Buffer> {
    const { fd, uid } = this.job;
    this.throwIfReturned();
    while (!this.readers.tryEnter(uid)) {
      await this.readers.nextChange();
      this.throwIfReturned();
    }

    const reading = addon().readAt(fd, buffer, position);
    (this.reading ??= new Set()).add(reading);
    try {
      const filled = await reading;
      this.throwIfReturned();
      return buffer.subarray(0, filled);
    } finally {
      this.reading.delete(reading);
      this.readers.leave(uid);
    }
  }

  /** Calls `then` as soon as the owner may close the descriptor. */
  giveBack(then: () => void): void {
    this.returned = true;
    this.readers.wake();
    if (!this.reading?.size) return then();
    void within(RETURN_LIMIT_MS, Promise.allSettled(this.reading)).then(then);
  }

  private throwIfReturned(): void {
    if (this.returned) throw new Error('the scan has ended');
  }

  /** A small file gets a small buffer, with one byte more to show whether it has grown. */
  private bufferFor(position: number): Buffer {
    const left = this.job.sizeBytes - position;
    return Buffer.allocUnsafe(left < 0 ? CHUNK_BYTES : Math.min(left + 1, CHUNK_BYTES));
  }
}
