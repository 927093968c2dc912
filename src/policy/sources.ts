// The files that make one policy: how they merge, and which of them each merged value came from.
import { PolicyDocument, type KeyPath } from './document.js';
import { TOO_LARGE, type DropIn } from './drop-ins.js';
import { MAX_FILE_BYTES } from './read-text.js';

export interface Source {
  file: string;
  document: PolicyDocument;
  /** Why it is not read, if it is no drop-in. */
  ignored?: string;
}

/** A place in one file. A list's items are counted within that file. */
export interface Spot {
  source: Source;
  path: KeyPath;
}

type Tree = Record<string, unknown>;

/** Each of these lists is one value, which a later file replaces. */
export function isReplaced(list: KeyPath): boolean {
  return ['notify.command', 'scanner.address'].includes(list.join('.'));
}

export function writtenAt({ source, path }: Spot): unknown {
  return source.document.valueAt(path);
}

export function below({ source, path }: Spot, ...steps: KeyPath): Spot {
  return { source, path: [...path, ...steps] };
}

/** A single value is a list of one. */
export function itemsAt(list: Spot): Spot[] {
  const items = writtenAt(list);
  if (Array.isArray(items)) return items.map((_, at) => below(list, at));
  return typeof items === 'string' ? [list] : [];
}

/** `later` has its defaults filled in, so its text is asked which keys it really sets. */
function mergeInto(earlier: Tree, later: Tree, spot: Spot): Tree {
  const merged = { ...earlier };
  for (const [key, value] of Object.entries(later)) {
    const inner = below(spot, key);
    const written = writtenAt(inner);
    if (written === undefined) continue;
    if (Array.isArray(value)) {
      merged[key] = isReplaced(inner.path) ? value : (earlier[key] as unknown[]).concat(value);
    } else if (typeof written === 'string' || value === null) merged[key] = value;
    else merged[key] = mergeInto(earlier[key] as Tree, value as Tree, inner);
  }
  return merged;
}

export class Sources {
  /** The main file, then what its drop-in directory holds. */
  readonly all: Source[];
  readonly #items = new Map<string, Spot[]>();

  constructor(
    readonly main: Source,
    dropIns: DropIn[],
  ) {
    this.all = [main];
    let aliased = 0;
    for (const { file, ...found } of dropIns) {
      if ('note' in found) {
        this.all.push({ file, document: PolicyDocument.parse('', {}), ignored: found.note });
        continue;
      }
      const document =
        'text' in found ? PolicyDocument.parse(found.text, {}) : PolicyDocument.refuse(found.fault);
      aliased += document.data === undefined ? 0 : document.aliasedWeight;
      const full = aliased > MAX_FILE_BYTES;
      this.all.push({ file, document: full ? PolicyDocument.refuse(TOO_LARGE) : document });
      if (full) break;
    }
  }

  /** The names of those that were read. */
  get files(): string[] {
    return this.all.filter(({ ignored }) => !ignored).map(({ file }) => file);
  }

  /** `parsed` has what the schema made of each of `all`. */
  merge<T extends Tree>(parsed: T[]): T {
    return parsed.reduce(
      (merged, later, at) => mergeInto(merged, later, { source: this.all[at]!, path: [] }) as T,
    );
  }

  /** Each place where this key is written, in order. */
  writers(path: KeyPath): Spot[] {
    return this.all
      .map((source) => ({ source, path }))
      .filter((spot) => writtenAt(spot) !== undefined);
  }

  /** Where each item of a merged list was written. */
  itemsOf(list: KeyPath): Spot[] {
    const key = list.join('.');
    const known = this.#items.get(key);
    if (known) return known;
    const items = list.some((step) => typeof step === 'number')
      ? itemsAt(this.locate(list))
      : this.writers(list)
          .slice(isReplaced(list) ? -1 : 0)
          .flatMap(itemsAt);
    this.#items.set(key, items);
    return items;
  }

  /** Where a key of the merged policy was last written. One that never was is the main file's. */
  locate(path: KeyPath): Spot {
    const index = path.findIndex((step) => typeof step === 'number');
    const spot = index < 0 ? this.writers(path).at(-1) : undefined;
    const item = index < 0 ? undefined : this.itemsOf(path.slice(0, index))[path[index] as number];
    return spot ?? (item ? below(item, ...path.slice(index + 1)) : { source: this.main, path });
  }

  /** The text that is in force for a key, or undefined if it has its default. */
  valueAt(path: KeyPath): unknown {
    return writtenAt(this.locate(path));
  }
}
