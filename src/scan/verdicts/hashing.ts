// Hashes the files of scan jobs, of any size. The files in one line take turns, a chunk each, so a
// line costs one buffer and one thread, and a huge file does not keep a small one waiting.
import { createHash } from 'node:crypto';
import { Serial } from '../../sys/serial.js';
import { within } from '../../sys/within.js';
import { BorrowedFile, CHUNK_BYTES } from '../borrowed-file.js';
import type { ScanJob } from '../job.js';

/** Anyone can make a sparse file that would take years. */
const LIMIT_MS = 600_000;

class Line {
  files = 0;
  private readonly turns = new Serial();
  private readonly buffer = Buffer.allocUnsafe(CHUNK_BYTES);

  async hash(file: BorrowedFile): Promise<string | undefined> {
    const hash = createHash('sha256');
    for (let position = 0; position <= file.job.sizeBytes; position += CHUNK_BYTES) {
      const length = await this.turns.run(async () => {
        const chunk = await file.read(this.buffer, position);
        hash.update(chunk);
        return chunk.length;
      });
      if (length < CHUNK_BYTES) return hash.digest('hex');
    }
    return undefined;
  }
}

const lines = new Map<string, Line>();

/**
 * In lower-case hexadecimal, or undefined if the file keeps growing or cannot be read in time.
 * Each user has a line for each `purpose`, and another for files on a server.
 */
export async function sha256OfJob(job: ScanJob, purpose: string): Promise<string | undefined> {
  const key = `${job.uid} ${job.remote} ${purpose}`;
  const line = lines.get(key) ?? new Line();
  lines.set(key, line);
  line.files++;
  const file = new BorrowedFile(job);
  const hashing = line
    .hash(file)
    .catch(() => undefined)
    .finally(() => --line.files === 0 && lines.delete(key));
  const sha256 = await within(LIMIT_MS, hashing);
  await new Promise<void>((resolve) => file.giveBack(resolve));
  return sha256;
}
