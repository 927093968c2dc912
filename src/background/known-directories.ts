// The directories that a walk met, and where. Times alone cannot tell a directory that got a new
// entry from one that was moved in, and all of whose files are new to the watch.
import { createHash } from 'node:crypto';
import type { BigIntStats } from 'node:fs';
import { latin1Of, type Raw } from '../model/raw.js';

/** Of all areas together. One that is left out is taken for moved in, if it may have been. */
export const MAX_DIRECTORIES = 200_000;

export function fingerprintOf(path: Raw, { ino, birthtimeNs }: BigIntStats): number {
  return createHash('sha256')
    .update(`${ino} ${birthtimeNs} ${latin1Of(path)}`)
    .digest()
    .readUIntBE(0, 6);
}

export class KnownDirectories {
  private constructor(private readonly sorted: Float64Array) {}

  static of(fingerprints: number[]): KnownDirectories {
    return new KnownDirectories(Float64Array.from(fingerprints).sort());
  }

  static parse(base64: string): KnownDirectories {
    const bytes = Buffer.from(base64, 'base64');
    const length = Math.floor(bytes.length / 6);
    return new KnownDirectories(
      Float64Array.from({ length }, (_, at) => bytes.readUIntBE(at * 6, 6)),
    );
  }

  get size(): number {
    return this.sorted.length;
  }

  has(fingerprint: number): boolean {
    let [low, high] = [0, this.sorted.length];
    while (low < high) {
      const middle = (low + high) >> 1;
      if ((this.sorted[middle] ?? 0) < fingerprint) low = middle + 1;
      else high = middle;
    }
    return this.sorted[low] === fingerprint;
  }

  toString(): string {
    const bytes = Buffer.alloc(this.sorted.length * 6);
    this.sorted.forEach((fingerprint, at) => bytes.writeUIntBE(fingerprint, at * 6, 6));
    return bytes.toString('base64');
  }
}
