// Turns other users' text, file names above all, into text that is safe in a log or a terminal,
// and errors into words.
import { isUtf8 } from 'node:buffer';
import { getSystemErrorMap } from 'node:util';

declare const safe: unique symbol;
/** A name as `printable` spells it. A field of this type takes no other string. */
export type Printable = string & { readonly [safe]: true };

const UNSAFE = /[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu;

function hex(bytes: Buffer): string {
  return bytes.toString('hex').replace(/../g, '\\x$&');
}

/** Writes each byte of a control or formatting character as `\xNN`. Safe to apply twice. */
export function escapeControls(text: string): string {
  return text.replace(UNSAFE, (character) => hex(Buffer.from(character)));
}

/**
 * Spells a byte string so that no two differ in their bytes alone: a backslash is doubled, and
 * control characters and bytes that are not UTF-8 become `\xNN`.
 */
export function printable(bytes: Buffer): Printable {
  const spell = (valid: Buffer): string =>
    escapeControls(valid.toString().replaceAll('\\', '\\\\'));
  if (isUtf8(bytes)) return spell(bytes) as Printable;
  let text = '';
  for (let at = 0; at < bytes.length;) {
    const length = [1, 2, 3, 4].find((count) => isUtf8(bytes.subarray(at, at + count)));
    const character = bytes.subarray(at, (at += length ?? 1));
    text += length ? spell(character) : hex(character);
  }
  return text as Printable;
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** The errno name of a failed system call, such as `ENOENT`. */
export function codeOf(error: unknown): string | undefined {
  return (error as NodeJS.ErrnoException | undefined)?.code;
}

/** Why a file could not be read, without the path and system call that Node adds. */
export function whyUnreadable(error: unknown): string {
  return getSystemErrorMap().get((error as { errno?: number }).errno ?? 0)?.[1] ?? messageOf(error);
}
