// Reads a long text file a little at a time, so that the event loop keeps turning.
import { constants, type Stats } from 'node:fs';
import { open, stat } from 'node:fs/promises';
import { encodingOf } from './read-text.js';
import { formatSize, GiB, KiB } from './values.js';

const CHUNK_BYTES = 32 * KiB;
const MAX_FILE_BYTES = 4 * GiB;
/** Longer lines are cut, but stay longer than this. */
export const MAX_LINE_LENGTH = 32 * KiB;

function vet(stats: Stats): void {
  if (stats.isDirectory()) throw new Error('it is a directory; name each file in it');
  if (!stats.isFile()) throw new Error('it is not a regular file');
  if (stats.size > MAX_FILE_BYTES) {
    throw new Error(`it is larger than ${formatSize(MAX_FILE_BYTES)}`);
  }
}

/** Batches of lines, without their ends or a byte order mark. Undecodable bytes become U+FFFD. */
export async function* readLines(path: string): AsyncGenerator<string[]> {
  // Opening a device may do something, and the name may come to mean a FIFO after this look.
  vet(await stat(path));
  const file = await open(path, constants.O_RDONLY | constants.O_NONBLOCK | constants.O_NOCTTY);
  try {
    vet(await file.stat());
    const chunk = Buffer.alloc(CHUNK_BYTES);
    let decoder: InstanceType<typeof TextDecoder> | undefined;
    let unfinished = '';
    for (;;) {
      const { bytesRead } = await file.read(chunk, 0, CHUNK_BYTES, null);
      const bytes = chunk.subarray(0, bytesRead);
      const stream = bytesRead > 0;
      decoder ??= new TextDecoder(encodingOf(bytes));
      const text = unfinished + decoder.decode(bytes, { stream });
      // A CR at the end may be the start of a CRLF.
      const held = stream ? (/\r{1,2}$/.exec(text.slice(-2))?.[0] ?? '') : '';
      const whole = text.slice(0, text.length - held.length);
      const lines = whole.split(whole.includes('\r') ? /\r{0,2}\n|\r/ : '\n');
      if (stream) unfinished = (lines.pop() ?? '').slice(0, MAX_LINE_LENGTH + 1) + held;
      yield lines;
      if (!stream) return;
    }
  } finally {
    await file.close();
  }
}
