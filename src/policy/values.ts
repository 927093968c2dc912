// Readers for the policy's single values. Each takes the text as written, and returns the value or
// throws a BadValue that says what to write instead.
import { isIPv6 } from 'node:net';
import { posix } from 'node:path';
import type { ScannerAddress } from './policy.js';
import { closest, oneOf, quote } from './suggest.js';

export class BadValue extends Error {}

export const KiB = 1024;
export const MiB = 1024 * KiB;
export const GiB = 1024 * MiB;
const TiB = 1024 * GiB;
/** More than any disk, and still an exact number. */
const MAX_SIZE = 4096 * TiB;
const MAX_PATH_BYTES = 4095;
export const MAX_SOCKET_PATH_BYTES = 107;
const MAX_UID = 2 ** 32 - 2;

export function readChoice<T extends string>(text: string, choices: readonly T[]): T {
  const choice = choices.find((each) => each === text.normalize('NFKC').trim().toLowerCase());
  if (choice) return choice;
  const guess = closest(text, choices);
  throw new BadValue(
    `${quote(text)} is not ${oneOf(choices)}${guess ? `; did you mean ${quote(guess)}?` : ''}`,
  );
}

export function readBoolean(text: string): boolean {
  if (/^(true|yes|on)$/i.test(text)) return true;
  if (/^(false|no|off)$/i.test(text)) return false;
  throw new BadValue(`${quote(text)} is not true or false`);
}

export function readInteger(text: string, min: number, max: number): number {
  const digits = /^\d{1,3}([,_ ]\d{3})+$/.test(text) ? text.replace(/\D/g, '') : text;
  if (/^\d+$/.test(digits) && Number(digits) >= min && Number(digits) <= max) return Number(digits);
  throw new BadValue(`${quote(text)} is not a whole number from ${min} to ${max}`);
}

/** K, M, G and T are powers of 1024 however they are spelt, as they are in clamd.conf. */
export function readSize(text: string): number {
  const match = /^(\d+(?:\.\d+)?)\s*(?:([kmgt])(?:i?b)?|(b|bytes?))?$/i.exec(text.trim());
  if (!match) throw new BadValue(`${quote(text)} is not a size; write one such as 25MiB or 512KiB`);
  const [, count = '', prefix, bytesUnit] = match;
  const bytes = Math.floor(Number(count) * KiB ** ' kmgt'.indexOf(prefix?.toLowerCase() ?? ' '));
  if (Number(count) === 0) {
    throw new BadValue('0 could mean no file or any file; write a size such as 25MiB');
  }
  if (!prefix && !bytesUnit && (bytes < KiB || count.includes('.'))) {
    throw new BadValue(`${count} has no unit; write ${count}MiB or ${count}KiB`);
  }
  if (bytes < 1) throw new BadValue(`${quote(text)} is less than one byte`);
  return Math.min(bytes, MAX_SIZE);
}

/** Exact, so that readSize gives the same number back. */
export function formatSize(bytes: number): string {
  const unit = Object.entries({ TiB, GiB, MiB, KiB }).find(([, size]) => bytes % size === 0);
  return unit ? `${bytes / unit[1]}${unit[0]}` : `${bytes}B`;
}

const TIME_UNITS: [spelling: RegExp, ms: number][] = [
  [/^(ms|msecs?|milliseconds?)$/, 1],
  [/^(s|secs?|seconds?)$/, 1000],
  [/^(m|mins?|minutes?)$/, 60_000],
  [/^(h|hrs?|hours?)$/, 3_600_000],
  [/^(d|days?)$/, 86_400_000],
  [/^(w|weeks?)$/, 7 * 86_400_000],
  [/^(y|years?)$/, 365 * 86_400_000],
];

/** Milliseconds, from `500ms`, `5 s` or `1h30m`. `max` is a duration too. */
export function readDuration(text: string, max?: string): number {
  if (/^\d+(\.\d+)?$/.test(text)) {
    throw new BadValue(`${text} has no unit; write ${text}s for seconds or ${text}ms`);
  }
  let total = 0;
  const rest = text
    .trim()
    .toLowerCase()
    .replace(/(\d+(?:\.\d+)?)\s*([a-z]+)\s*/gy, (_, count: string, unit: string) => {
      total += Number(count) * (TIME_UNITS.find(([spelling]) => spelling.test(unit))?.[1] ?? NaN);
      return '';
    });
  if (rest !== '' || Number.isNaN(total)) {
    throw new BadValue(`${quote(text)} is not a duration; write one such as 500ms, 5s, 10m or 1h`);
  }
  if (total < 1) throw new BadValue(`${quote(text)} is too short; the least is 1ms`);
  if (max && total > readDuration(max)) {
    throw new BadValue(`${quote(text)} is too long; the most is ${max}`);
  }
  return Math.round(total);
}

/** Exact, so that readDuration gives the same number back. */
export function formatDuration(ms: number): string {
  const units = { d: 86_400_000, h: 3_600_000, m: 60_000, s: 1000 };
  const unit = Object.entries(units).find(([, length]) => ms % length === 0);
  return unit ? `${ms / unit[1]}${unit[0]}` : `${ms}ms`;
}

/** To some people a limit of 0 keeps nothing, and to others it is no limit. */
export function refuseZero(text: string, remedy: string): void {
  if (/^[0.]+\s*[a-z]*$/i.test(text.trim())) {
    throw new BadValue(`0 could mean keeping nothing or keeping everything; ${remedy}`);
  }
}

/** How long something is kept. */
export function readAge(text: string): number {
  if (/^\d+$/.test(text)) throw new BadValue(`${text} has no unit; write ${text}d for days`);
  const [, months] = /^(\d{1,4})\s*(?:M|[Mm]o|[Mm]onths?)$/.exec(text.trim()) ?? [];
  if (months) {
    throw new BadValue(`months differ in length; write days, such as ${Number(months) * 31}d`);
  }
  return readDuration(text, '36500d');
}

function normalise(path: string, maxBytes: number): string {
  if (Buffer.byteLength(path) > maxBytes) {
    throw new BadValue(`${quote(path)} is longer than the ${maxBytes} bytes that Linux allows`);
  }
  if (path !== path.trimEnd()) {
    throw new BadValue(`${quote(path)} ends in white space; remove it, or add a / if it is meant`);
  }
  return posix.normalize(path).replace(/(?<=.)\/$/s, '');
}

export function readPath(text: string, maxBytes = MAX_PATH_BYTES): string {
  if (text.startsWith('/')) return normalise(text, maxBytes);
  const why = /^[~$]/.test(text) ? ' (~ and variables are not expanded)' : '';
  throw new BadValue(`${quote(text)} is not an absolute path; write it from /${why}`);
}

export function readSocketPath(text: string): string {
  return readPath(text, MAX_SOCKET_PATH_BYTES);
}

/** What is not a path may be the key itself, so it is not quoted. */
export function readKeyPath(text: string): string {
  if (text.startsWith('/')) return readPath(text);
  throw new BadValue('this is not an absolute path; put the key in a file, and name that from /');
}

export function readGlob(text: string): string {
  if (!/^(\/|\*\*)/.test(text)) {
    throw new BadValue(
      `${quote(text)} cannot match a whole path; start it with /, or write ${quote(`**/${text}`)} for any directory`,
    );
  }
  if (text.split('/').includes('..')) {
    throw new BadValue(`${quote(text)} cannot match, since no real path holds ".."`);
  }
  return normalise(text, MAX_PATH_BYTES);
}

export function readHostAndPort(text: string, example: string): { host: string; port: number } {
  const [, bracketed, name, port] = /^(?:\[(.+)\]|([\w.-]+)):(\d+)$/.exec(text.trim()) ?? [];
  const host = bracketed && isIPv6(bracketed) ? bracketed : name;
  if (!host || !port) {
    throw new BadValue(`${quote(text)} is not a host and a port; write it as ${example}`);
  }
  return { host, port: readInteger(port, 1, 65535) };
}

export function readAddress(text: string): ScannerAddress {
  if (/^tcp:\/\//i.test(text)) {
    const { host, port } = readHostAndPort(text.slice(6).replace(/\/$/, ''), 'tcp://host:3310');
    return { kind: 'tcp', text: `tcp://${isIPv6(host) ? `[${host}]` : host}:${port}`, host, port };
  }
  const socket = text.replace(/^unix:(\/\/)?/i, '');
  if (!socket.startsWith('/')) {
    const guess = /^[\w.-]+:\d+$/.test(text) ? `tcp://${text}` : 'tcp://host:port';
    throw new BadValue(
      `${quote(text)} is not an address; write an absolute socket path or ${guess}`,
    );
  }
  const path = readSocketPath(socket);
  return { kind: 'unix', text: path, path };
}

/** A uid, or a name that is yet to be looked up. */
export function readUser(text: string): string | number {
  return /^-?\d+$/.test(text) ? readInteger(text, 0, MAX_UID) : readName(text);
}

export function readName(text: string): string {
  if (text.trim() === '') throw new BadValue('it is empty');
  if (/,\s/.test(text)) throw new BadValue(`${quote(text)} looks like a list; put it in [ ]`);
  return text.trim();
}

/** The kernel's types are in lower case. What follows a dot is a FUSE server's own name. */
export function readFilesystem(text: string): string {
  return readName(text).replace(/^[^.]+/, (type) => type.toLowerCase());
}

export function readSha256(text: string): string {
  if (/^[\da-f]{64}$/i.test(text.trim())) return text.trim().toLowerCase();
  throw new BadValue(`${quote(text)} is not a SHA-256; write the 64 digits that sha256sum prints`);
}
