// Remembers which written files have been reported. One write can bring a file to the queue several
// times: by its creation, by its close and by a walk.
import { createHash } from 'node:crypto';

const MAX_KEYS = 20_000;
const MAX_STORED = 2000;

function digestOf(text: string): string {
  return createHash('sha256').update(text).digest().toString('base64', 0, 12);
}

export class Reported {
  private keys = new Set<string>();

  /** With a stamp, whether it was reported in that state. Without, whether at all. */
  has(identity: string, stamp = ''): boolean {
    return this.keys.size > 0 && this.keys.has(digestOf(`${identity}\0${stamp}`));
  }

  add(identity: string, stamp: string): void {
    this.adopt([digestOf(`${identity}\0`), digestOf(`${identity}\0${stamp}`)]);
  }

  clear(): void {
    this.keys.clear();
  }

  snapshot(): string[] {
    return [...this.keys].slice(-MAX_STORED);
  }

  adopt(keys: string[]): void {
    for (const key of keys) this.keys.add(key);
    if (this.keys.size > MAX_KEYS) this.keys = new Set([...this.keys].slice(-MAX_KEYS / 2));
  }
}
