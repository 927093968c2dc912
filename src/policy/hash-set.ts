// Millions of SHA-256 sums in typed arrays: 32 bytes for each, and 6 more for an index.
import { createHash, randomFillSync } from 'node:crypto';
import { setImmediate as nextTurn } from 'node:timers/promises';

const HASH_BYTES = 32;
/** Pages spare the set from being copied as it grows, and one is a turn's work for the index. */
const PAGE_HASHES = 4096;

// Tabulation hashing. The table is secret, so nobody can write a list whose hashes share a slot.
const TABLE = randomFillSync(new Int32Array(HASH_BYTES * 256));

function scatter(bytes: Uint8Array, start: number): number {
  let mixed = 0;
  for (let at = 0; at < HASH_BYTES; at++) mixed ^= TABLE[(at << 8) | bytes[start + at]!]!;
  return mixed >>> 1;
}

/** Decodes the 64 hexadecimal digits, of either case, that start at `from`. */
function decode(text: string, from: number, bytes: Uint8Array, start: number): void {
  for (let at = 0; at < HASH_BYTES; at++) {
    const high = text.charCodeAt(from + 2 * at);
    const low = text.charCodeAt(from + 2 * at + 1);
    bytes[start + at] = (((high & 15) + 9 * (high >> 6)) << 4) | ((low & 15) + 9 * (low >> 6));
  }
}

/** Filled with `add`, then sealed once, and only then asked. */
export class HashSet {
  readonly #pages: Uint8Array[] = [];
  readonly #wanted = new Uint8Array(HASH_BYTES);
  /** Open addressing. A slot holds a hash's number plus one, or 0. */
  #slots = new Uint32Array(1);
  #size = 0;

  /** Counts repeats too, until the set is sealed. */
  get size(): number {
    return this.#size;
  }

  /** `text` has 64 hexadecimal digits at `from`. */
  add(text: string, from: number): void {
    const number = this.#size++;
    if (number % PAGE_HASHES === 0) this.#pages.push(new Uint8Array(PAGE_HASHES * HASH_BYTES));
    decode(text, from, this.#pageOf(number), startOf(number));
  }

  /** Drops repeats and builds the index. Resolves to a digest of what is left. */
  async seal(): Promise<string> {
    const added = this.#size;
    this.#slots = new Uint32Array(Math.ceil(added * 1.5) + 1);
    this.#size = 0;
    const digest = createHash('sha256');
    for (let first = 0; first < added; first += PAGE_HASHES) {
      this.#index(first, Math.min(first + PAGE_HASHES, added));
      await nextTurn();
    }
    this.#pages.length = Math.ceil(this.#size / PAGE_HASHES);
    for (const [at, page] of this.#pages.entries()) {
      digest.update(page.subarray(0, (this.#size - at * PAGE_HASHES) * HASH_BYTES));
      await nextTurn();
    }
    return digest.digest('hex');
  }

  has(sha256: string): boolean {
    if (this.#size === 0 || !/^[\da-f]{64}$/i.test(sha256)) return false;
    decode(sha256, 0, this.#wanted, 0);
    return this.#slots[this.#slotFor(this.#wanted, 0)] !== 0;
  }

  #index(first: number, end: number): void {
    const page = this.#pageOf(first);
    for (let number = first; number < end; number++) {
      const start = startOf(number);
      const slot = this.#slotFor(page, start);
      if (this.#slots[slot] !== 0) continue;
      const kept = this.#size++;
      this.#slots[slot] = kept + 1;
      if (kept === number) continue;
      const home = this.#pageOf(kept);
      for (let at = 0; at < HASH_BYTES; at++) home[startOf(kept) + at] = page[start + at]!;
    }
  }

  /** The slot that holds this hash, or else the free one where it belongs. */
  #slotFor(bytes: Uint8Array, start: number): number {
    const slots = this.#slots;
    for (let slot = scatter(bytes, start) % slots.length; ; slot = (slot + 1) % slots.length) {
      const number = slots[slot]! - 1;
      if (number < 0) return slot;
      const page = this.#pageOf(number);
      const theirs = startOf(number);
      let same = 0;
      while (same < HASH_BYTES && page[theirs + same] === bytes[start + same]) same++;
      if (same === HASH_BYTES) return slot;
    }
  }

  #pageOf(number: number): Uint8Array {
    return this.#pages[Math.floor(number / PAGE_HASHES)]!;
  }
}

function startOf(number: number): number {
  return (number % PAGE_HASHES) * HASH_BYTES;
}
