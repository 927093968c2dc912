// A file name is bytes, not text. A Raw keeps it whole, as a string with one character for each
// byte, so that it can be compared and used as a key. To the compiler it is no string: it cannot
// reach a log, a terminal or a system call except through `spell` or `bytesOf`.
import { type Printable, printable } from './printable.js';

declare const raw: unique symbol;
export interface Raw {
  readonly [raw]: true;
}

/** For a string that has a character for each byte already. */
export function fromLatin1(text: string): Raw {
  return text as unknown as Raw;
}

/** For cutting and matching. Never for showing. */
export function latin1Of(name: Raw): string {
  return name as unknown as string;
}

export const ROOT = fromLatin1('/');
export const NO_NAME = fromLatin1('');

export function toRaw(name: string | Buffer): Raw {
  return fromLatin1(Buffer.from(name).toString('latin1'));
}

export function bytesOf(name: Raw): Buffer {
  return Buffer.from(latin1Of(name), 'latin1');
}

export function spell(name: Raw): Printable {
  return printable(bytesOf(name));
}

export function lengthOf(name: Raw): number {
  return latin1Of(name).length;
}

export function childOf(directory: Raw, name: Raw): Raw {
  return fromLatin1(`${directory === ROOT ? '' : latin1Of(directory)}/${latin1Of(name)}`);
}

/** Whether `path` is `directory` or lies below it. */
export function isWithin(path: Raw, directory: Raw): boolean {
  return path === directory || latin1Of(path).startsWith(latin1Of(childOf(directory, NO_NAME)));
}
