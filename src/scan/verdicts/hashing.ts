// Hashes the files of scan jobs, of any size. The files in one line take turns, a chunk each, so a
// line costs a few buffers and threads, and a huge file does not keep a small one waiting.
import { createHash } from 'node:crypto';
import pLimit from 'p-limit';
import { addon } from '../../sys/addon.js';
import { within } from '../../sys/within.js';
import { BorrowedFile, CHUNK_BYTES, unreadable } from '../borrowed-file.js';
import type { ScanJob, ScanOutcome } from '../job.js';

/** So that one file whose read hangs does not stop its line. */
const READS_AT_ONCE = 4;

export interface Hashing {
  job: ScanJob;
  /** Each user has a line for each of these. */
  line: string;
  maxBytes: number;
  limitMs: number;
  /** Gets the very bytes that are hashed. A chunk is valid only during the call. */
  each?(chunk: Buffer): void;
}

/** The hash is in lower-case hexadecimal. */
export type Hashed = { kind: 'hashed'; sha256: string } | ScanOutcome;

const spareBuffers: Buffer[] = [];

function borrowBuffer(): Buffer {
  return spareBuffers.pop() ?? Buffer.allocUnsafe(CHUNK_BYTES);
}

function returnBuffer(buffer: Buffer): void {
  if (spareBuffers.length < READS_AT_ONCE) spareBuffers.push(buffer);
}

class Line {
  files = 0;
  private readonly turns = pLimit(READS_AT_ONCE);

  async hash(file: BorrowedFile, hashing: Hashing): Promise<Hashed> {
    const hash = createHash('sha256');
    for (let position = 0; ; position += CHUNK_BYTES) {
      const length = await this.turns(async () => {
        const buffer = borrowBuffer();
        try {
          const chunk = await file.read(buffer, position);
          hash.update(chunk);
          hashing.each?.(chunk);
          return chunk.length;
        } finally {
          returnBuffer(buffer);
        }
      });
      if (position + length > hashing.maxBytes)
        return { kind: 'oversize', detail: `larger than ${hashing.maxBytes} bytes` };
      if (length < CHUNK_BYTES) return { kind: 'hashed', sha256: hash.digest('hex') };
    }
  }
}

const lines = new Map<string, Line>();

/**
 * A small file in the page cache costs less to read than a thread to read it on. Only for an
 * event's own descriptor: reads of one that we have opened may have to pass a gate.
 */
function hashAtOnce(hashing: Hashing): Hashed | undefined {
  const { fd, sizeBytes, remote, priority } = hashing.job;
  if (remote || priority === 'background' || sizeBytes >= CHUNK_BYTES) return undefined;
  const buffer = borrowBuffer();
  try {
    if (addon().readWithoutWaiting(fd, buffer) !== sizeBytes) return undefined;
    const content = buffer.subarray(0, sizeBytes);
    hashing.each?.(content);
    return { kind: 'hashed', sha256: createHash('sha256').update(content).digest('hex') };
  } finally {
    returnBuffer(buffer);
  }
}

/** Reads to the file's present end. Never rejects, and leaves the descriptor alone once resolved. */
export async function hashFile(hashing: Hashing): Promise<Hashed> {
  const quick = hashAtOnce(hashing);
  if (quick) return quick;
  const key = `${hashing.job.uid} ${hashing.line}`;
  const line = lines.get(key) ?? new Line();
  lines.set(key, line);
  line.files++;
  const file = new BorrowedFile(hashing.job);
  const reading = line
    .hash(file, hashing)
    .catch(unreadable)
    .finally(() => --line.files === 0 && lines.delete(key));
  const hashed = await within(hashing.limitMs, reading);
  await new Promise<void>((resolve) => file.giveBack(resolve));
  return hashed ?? { kind: 'timeout', detail: 'the file could not be read in time' };
}
