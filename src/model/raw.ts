// A file name is bytes, not text. A raw string keeps it whole with one character for each byte, so
// that it can be compared, cut and used as a key.
import { printable } from './printable.js';

export function toRaw(name: string | Buffer): string {
  return Buffer.from(name).toString('latin1');
}

export function bytesOf(raw: string): Buffer {
  return Buffer.from(raw, 'latin1');
}

export function spell(raw: string): string {
  return printable(bytesOf(raw));
}

/** Whether `path` is `directory` or lies below it. */
export function isWithin(path: string, directory: string): boolean {
  return path === directory || path.startsWith(directory === '/' ? '/' : `${directory}/`);
}
