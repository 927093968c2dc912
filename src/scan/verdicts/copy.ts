// A copy in memory of the bytes that were hashed. Nobody else can write to it, so a scan of it is
// a scan of those bytes, whatever becomes of the file. It also keeps no filesystem busy.
import { writeSync } from 'node:fs';
import { closeFile } from '../../gate/gate.js';
import type { Raw } from '../../model/raw.js';
import { addon } from '../../sys/addon.js';
import { CHUNK_BYTES } from '../borrowed-file.js';
import type { ScanJob } from '../job.js';

/** For all copies together. */
const MAX_BYTES = 64 * 2 ** 20;
/** One user's copies leave this much for the others. */
const KEPT_BYTES = 8 * 2 ** 20;
const PAGE_BYTES = 4096;

let reservedBytes = 0;
const reservedBy = new Map<number, number>();

export class Copy {
  private fd = -1;
  private length = 0;
  private reserved = 0;
  private dropped = false;

  constructor(
    private readonly original: ScanJob,
    private readonly name: Raw,
  ) {}

  /** The job with this in the file's place, unless memory or descriptors were short. */
  get job(): ScanJob | undefined {
    if (this.fd < 0) return undefined;
    return { ...this.original, fd: this.fd, sizeBytes: this.length, remote: false };
  }

  /** Room is taken only from the first chunk on, so that files on a dead server hold none. */
  append(chunk: Buffer): void {
    if (this.dropped) return;
    const needed = Math.max(this.original.sizeBytes, this.length + chunk.length) + PAGE_BYTES;
    try {
      if (!this.reserve(needed)) return this.drop();
      if (this.fd < 0) this.fd = addon().newMemoryFile(this.name);
      if (writeSync(this.fd, chunk, 0, chunk.length, this.length) < chunk.length) this.drop();
      this.length += chunk.length;
    } catch {
      this.drop();
    }
  }

  drop(): void {
    // Freeing many pages takes milliseconds.
    closeFile(this.fd, this.length > CHUNK_BYTES);
    this.fd = -1;
    this.dropped = true;
    this.reserve(0);
  }

  private reserve(bytes: number): boolean {
    const { uid } = this.original;
    const more = bytes - this.reserved;
    const own = (reservedBy.get(uid) ?? 0) + more;
    if (more > 0 && (reservedBytes + more > MAX_BYTES || own > MAX_BYTES - KEPT_BYTES))
      return false;
    reservedBytes += more;
    this.reserved = bytes;
    if (own > 0) reservedBy.set(uid, own);
    else reservedBy.delete(uid);
    return true;
  }
}
