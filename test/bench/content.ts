// What the bench's files hold. A scan's cost depends on it, and so does whether there is a scan.
import { randomInt, randomUUID } from 'node:crypto';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { range } from '../support/long-run.js';
import { USER } from '../support/opener.js';

let installed: Buffer[] | undefined;

function installedHeaders(): Buffer[] {
  return (installed ??= fs
    .readdirSync('/usr/include', { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile())
    .map(({ parentPath, name }) => join(parentPath, name))
    .sort()
    .map((path) => fs.readFileSync(path))
    .filter(({ length }) => length > 0));
}

/** This machine's C and C++ headers. If it has too few they come again, with another first line. */
export function headers(count: number): Buffer[] {
  const all = installedHeaders();
  return range(count).map((n) => {
    const [lap, header] = [Math.floor(n / all.length), all[n % all.length]!];
    return lap === 0 ? header : Buffer.concat([Buffer.from(`/* Copy ${lap} */\n`), header]);
  });
}

/** Source code that no scanner has seen: a line of its own, then headers from a random one on. */
export function unseenText(bytes: number): Buffer {
  const all = installedHeaders();
  const text = Buffer.alloc(bytes);
  let filled = text.write(`/* ${randomUUID()} */\n`);
  for (let n = randomInt(all.length); filled < bytes; n++) {
    filled += all[n % all.length]!.copy(text, filled);
  }
  return text;
}

/**
 * A user's file whose four bytes spell `number`. fangate hashes it, sends it to clamd and stores
 * its verdict like any other, but clamd passes so short a file without matching it.
 */
export function writeTiny(path: string, number: number): void {
  const fd = fs.openSync(path, 'w');
  fs.writeSync(fd, new Uint32Array([number]));
  fs.fchownSync(fd, USER, USER);
  fs.closeSync(fd);
}
