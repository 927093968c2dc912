// Reads a borrowed descriptor without moving its offset, which the scanner shares.
import { createHash } from 'node:crypto';
import { read } from 'node:fs';
import { promisify } from 'node:util';

const CHUNK_BYTES = 256 * 1024;
const readAt = promisify(read);

/** The file from its start, up to `limitBytes`. A chunk is valid until the next is asked for. */
export async function* chunksOf(fd: number, limitBytes = Infinity): AsyncGenerator<Buffer> {
  const buffer = Buffer.allocUnsafe(CHUNK_BYTES);
  for (let at = 0; at < limitBytes;) {
    const { bytesRead } = await readAt(fd, buffer, 0, Math.min(CHUNK_BYTES, limitBytes - at), at);
    if (bytesRead === 0) return;
    at += bytesRead;
    yield buffer.subarray(0, bytesRead);
  }
}

/** In lower-case hexadecimal. */
export async function sha256Of(fd: number, limitBytes = Infinity): Promise<string> {
  const hash = createHash('sha256');
  for await (const chunk of chunksOf(fd, limitBytes)) hash.update(chunk);
  return hash.digest('hex');
}
