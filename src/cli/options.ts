// What every command receives: its options, and arguments that keep their exact bytes.
import { isUtf8 } from 'node:buffer';
import { readFileSync } from 'node:fs';
import { realpath } from 'node:fs/promises';

export interface CommonOptions {
  /** Undefined unless `--config` was given. */
  config?: string;
  json?: boolean;
}

/** A byte that is not UTF-8 travels in a string as this lone surrogate plus its value. */
const RAW_BYTE = 0xdc00;

/** The arguments after the program's name. Node's own list loses the bytes that are not UTF-8. */
export function commandLine(): string[] {
  const words = process.argv.slice(2);
  if (!words.some((word) => word.includes('\ufffd'))) return words;
  return readFileSync('/proc/self/cmdline', 'latin1')
    .split('\0')
    .slice(-words.length - 1, -1)
    .map((word) => {
      const bytes = Buffer.from(word, 'latin1');
      if (isUtf8(bytes)) return bytes.toString();
      return word.replace(/[\x80-\xff]/g, (byte) =>
        String.fromCharCode(RAW_BYTE + byte.charCodeAt(0)),
      );
    });
}

/** The bytes that the user typed for one of `commandLine`'s words. */
export function typedBytes(word: string): Buffer {
  if (!/\p{Cs}/u.test(word)) return Buffer.from(word);
  return Buffer.from(Array.from(word, (character) => character.charCodeAt(0) & 0xff));
}

/** Where a word leads from the current directory, with symbolic links resolved if it exists. */
export async function absolutePath(word: string): Promise<Buffer> {
  if (word === '') throw new Error('A path cannot be empty.');
  const path = typedBytes(word);
  try {
    return await realpath(path, 'buffer');
  } catch {
    if (word.startsWith('/')) return path;
    const directory = (await realpath('.', 'latin1')).replace(/\/$/, '');
    return Buffer.concat([Buffer.from(`${directory}/`, 'latin1'), path]);
  }
}
