// Reads a configuration file, however an editor saved it, and never more of it than a limit.
import { createReadStream } from 'node:fs';
import { buffer } from 'node:stream/consumers';
import { formatSize, MiB } from './values.js';

export const MAX_FILE_BYTES = 4 * MiB;

/** Without a byte order mark, UTF-16 shows itself by the zero half of its first character. */
export function encodingOf([first, second]: Buffer): string {
  if ((first === 0xfe && second === 0xff) || (first === 0 && second)) return 'utf-16be';
  if ((first === 0xff && second === 0xfe) || (first && second === 0)) return 'utf-16le';
  return 'utf-8';
}

/** The text with no byte order mark and with `\n` for line ends. Undecodable bytes become U+FFFD. */
export async function readText(file: string | Buffer): Promise<string> {
  // `end` is inclusive: the one byte over tells a file at the limit from one above it.
  const bytes = await buffer(createReadStream(file, { end: MAX_FILE_BYTES }));
  if (bytes.length > MAX_FILE_BYTES) {
    throw new Error(`it is larger than ${formatSize(MAX_FILE_BYTES)}`);
  }
  const text = new TextDecoder(encodingOf(bytes)).decode(bytes);
  if (text.includes('\0')) throw new Error('it is not text in UTF-8 or UTF-16');
  return text.replace(/\r{1,2}\n|\r/g, '\n');
}
