// The hashes that `block` denies: those in the policy, and those in the lists that it names.
import { createHash } from 'node:crypto';
import { stat } from 'node:fs/promises';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { escapeControls, whyUnreadable } from '../model/printable.js';
import { HashLines } from './hash-lines.js';
import { HashSet } from './hash-set.js';
import type { Policy } from './policy.js';
import { MAX_LINE_LENGTH, readLines } from './read-lines.js';

const MAX_HASHES = 10_000_000;
const MAX_FAULTS = 20;
/** The work of one turn of the event loop, in lines. */
const TURN_LINES = 512;
/** A file this fresh could change again within one tick of its filesystem's clock. */
const SETTLED_MS = 2000;

/** The first faults as `FILE:LINE:COLUMN: message` lines, and a count of the others. */
class Faults {
  readonly #shown: string[] = [];
  #firstHidden = '';
  #hidden = 0;

  add(file: string, line: number, column: number, message: string): void {
    if (this.#shown.length < MAX_FAULTS) this.#shown.push(`${file}:${line}:${column}: ${message}`);
    else if (this.#hidden++ === 0) this.#firstHidden = `${file}:${line}:${column}`;
  }

  get lines(): string[] {
    const more = `${this.#firstHidden}: and ${this.#hidden} more from here on`;
    return [...this.#shown, ...(this.#hidden > 0 ? [more] : [])].map(escapeControls);
  }
}

async function readList(file: string, hashes: HashSet, faults: Faults): Promise<void> {
  const reader = new HashLines();
  let number = 0;
  try {
    for await (const lines of readLines(file)) {
      for (const [at, line] of lines.entries()) {
        if (at % TURN_LINES === TURN_LINES - 1) await nextTurn();
        number++;
        const found =
          line.length > MAX_LINE_LENGTH
            ? { at: 0, message: 'this line is too long; give each hash a line of its own' }
            : reader.read(line);
        if (found === null) continue;
        if (typeof found !== 'number') faults.add(file, number, found.at + 1, found.message);
        else if (hashes.size < MAX_HASHES) hashes.add(line, found);
        else {
          const message = `at most ${MAX_HASHES} hashes can be blocked; the rest are left out`;
          return faults.add(file, number, 1, message);
        }
      }
    }
    if (reader.isOnlyHeader) faults.add(file, 1, 1, 'this list has text, but no SHA-256');
  } catch (error) {
    faults.add(file, number + 1, 1, `cannot read the block list: ${whyUnreadable(error)}`);
  }
}

/** Equal for as long as loading would give the same. Null where that cannot be told. */
async function stampOf({ sha256, lists }: Policy['block']): Promise<string | null> {
  const stamp = createHash('sha256').update(sha256.join());
  for (const file of lists) {
    const stats = await stat(file, { bigint: true }).catch(() => null);
    if (!stats || Date.now() - Number(stats.ctimeMs) < SETTLED_MS) return null;
    stamp.update(`\n${[stats.dev, stats.ino, stats.size, stats.mtimeNs, stats.ctimeNs].join()}`);
  }
  return stamp.digest('hex');
}

export class BlockList {
  static readonly EMPTY = new BlockList(new HashSet(), createHash('sha256').digest('hex'));

  readonly #hashes: HashSet;
  /** Of the sources that last gave these hashes without a fault. */
  #stamp: string | null = null;
  /** Distinct hashes. */
  readonly size: number;

  /** `digest` changes whenever the set of hashes does. */
  private constructor(
    hashes: HashSet,
    readonly digest: string,
  ) {
    this.#hashes = hashes;
    this.size = hashes.size;
  }

  /**
   * Never rejects. The list holds every good line even where there are faults. It is `previous`
   * itself if nothing has changed.
   */
  static async load(
    block: Policy['block'],
    previous = BlockList.EMPTY,
  ): Promise<{ list: BlockList; faults: string[] }> {
    const stamp = await stampOf(block);
    if (stamp !== null && stamp === previous.#stamp) return { list: previous, faults: [] };
    const hashes = new HashSet();
    const found = new Faults();
    for (const sha256 of block.sha256) {
      hashes.add(sha256, 0);
      if (hashes.size % TURN_LINES === 0) await nextTurn();
    }
    for (const file of new Set(block.lists)) await readList(file, hashes, found);
    const digest = await hashes.seal();
    const list = digest === previous.digest ? previous : new BlockList(hashes, digest);
    const faults = found.lines;
    list.#stamp = faults.length === 0 ? stamp : null;
    return { list, faults };
  }

  has(sha256: string): boolean {
    return this.#hashes.has(sha256);
  }
}
