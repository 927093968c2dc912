// A job's descriptor while the pool has it on loan, and every read of it.
import { read } from 'node:fs';
import { promisify } from 'node:util';
import { within } from '../sys/within.js';
import type { ScanJob } from './job.js';

const CHUNK_BYTES = 256 * 1024;
/** A read that has not returned by then is inside the kernel, where it needs no descriptor. */
const RETURN_LIMIT_MS = 5000;

// A read from a dead file server keeps one of libuv's four threads. One thread must stay free, and
// one user's mount must not take all the others.
const REMOTE_READS = 3;
const REMOTE_READS_PER_USER = 2;
const remoteReaders: number[] = [];
const awaitingTurn = new Set<() => void>();

const pread = promisify(read);

export class BorrowedFile {
  /** Once true, the descriptor's number may name another file. */
  returned = false;
  private reading: Set<Promise<unknown>> | undefined;

  constructor(readonly job: ScanJob) {}

  /** The content, to its present end. Stops with an error once the file is given back. */
  async *chunks(): AsyncGenerator<Buffer> {
    for (let position = 0; ;) {
      // A small file gets a small buffer, with one byte more to show whether it has grown.
      const left = this.job.sizeBytes - position;
      const chunk = await this.read(
        position,
        left < 0 ? CHUNK_BYTES : Math.min(left + 1, CHUNK_BYTES),
      );
      if (chunk.length === 0) return;
      position += chunk.length;
      yield chunk;
    }
  }

  /** Calls `then` as soon as the owner may close the descriptor. */
  giveBack(then: () => void): void {
    this.returned = true;
    if (this.job.remote) wakeWaiters();
    if (!this.reading?.size) return then();
    void within(RETURN_LIMIT_MS, Promise.allSettled(this.reading)).then(then);
  }

  private async read(position: number, length: number): Promise<Buffer> {
    const { fd, uid, remote } = this.job;
    while (remote && !this.returned && !mayReadRemote(uid)) {
      await new Promise<void>((resolve) => awaitingTurn.add(resolve));
    }
    if (this.returned) throw new Error('the scan has ended');

    const reading = pread(fd, Buffer.allocUnsafe(length), 0, length, position);
    (this.reading ??= new Set()).add(reading);
    if (remote) remoteReaders.push(uid);
    try {
      const { buffer, bytesRead } = await reading;
      return buffer.subarray(0, bytesRead);
    } finally {
      this.reading.delete(reading);
      if (remote) {
        remoteReaders.splice(remoteReaders.indexOf(uid), 1);
        wakeWaiters();
      }
    }
  }
}

function mayReadRemote(uid: number): boolean {
  const own = remoteReaders.filter((reader) => reader === uid).length;
  return remoteReaders.length < REMOTE_READS && own < REMOTE_READS_PER_USER;
}

function wakeWaiters(): void {
  for (const wake of awaitingTurn) wake();
  awaitingTurn.clear();
}
