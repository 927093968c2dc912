// Turns YAML into plain data, and remembers where each part was written. Single values stay the text
// that was typed, so that YAML's guesses cannot turn a hash, a name or an argument into a number.
import { isAlias, isMap, isScalar, Lexer, LineCounter, parseDocument } from 'yaml';
import type { Alias, ParsedNode, Scalar, YAMLError, YAMLMap, YAMLSeq } from 'yaml';
import { MAX_FILE_BYTES } from './read-text.js';
import { hidePassword, quote } from './suggest.js';

export type KeyPath = readonly PropertyKey[];

/** Something to tell the author, about the text at `offset`. */
export interface Remark {
  offset: number;
  message: string;
}

interface Place {
  key: number;
  value: number;
  /** Nothing follows the key, not even `null`. */
  blank?: boolean;
}

/** A node's weight is this, plus its text. Aliases may add as much weight as a file may hold. */
const NODE_WEIGHT = 32;
const MAX_DEPTH = 32;
/** Room for over 100,000 list items. Each token costs the parser hundreds of bytes. */
const MAX_TOKENS = 1_000_000;

/** Stands for a value whose fault is already known, so that it need not be reported twice. */
export const UNREADABLE = Symbol('unreadable');

/** Thrown to stop reading, once the cause is among the faults. */
class GiveUp extends Error {}

function syntaxMessage({ code, message }: YAMLError): string {
  switch (code) {
    case 'MULTIPLE_DOCS':
      return 'a second YAML document starts here; remove the "---"';
    case 'TAB_AS_INDENT':
      return 'YAML does not allow tabs as indentation; use spaces';
    case 'BLOCK_AS_IMPLICIT_KEY':
      return 'not valid YAML: check the indentation of the next line, and quote a value that holds ": "';
    case 'RESOURCE_EXHAUSTION':
      return 'this is nested too deeply';
    case 'MULTILINE_IMPLICIT_KEY':
      return 'not valid YAML: write "key: value", with a space after the colon';
    default:
      return `not valid YAML: ${hidePassword(message).slice(0, 200)}`;
  }
}

/** Text copied from a web page has no-break spaces where YAML needs plain ones. */
function withPlainSpaces(text: string): string {
  return text.replace(/^[ \xa0-]*(?:\w+:[ \xa0]*)?/gm, (start) => start.replaceAll('\xa0', ' '));
}

function hasTooManyTokens(text: string): boolean {
  // A character gives at most two.
  if (text.length * 2 < MAX_TOKENS) return false;
  const tokens = new Lexer().lex(text);
  for (let count = 0; count < MAX_TOKENS; count++) if (tokens.next().done) return false;
  return true;
}

/** Mistakes of copying that YAML would take for part of a value. */
function flawIn({ source, type }: Scalar.Parsed): string | undefined {
  if (source.includes('\0')) return 'holds a NUL';
  if (source.includes('\ufffd')) return 'holds bytes that are not UTF-8; save the file as UTF-8';
  if (type !== 'PLAIN') return undefined;
  if (/^[\u2018-\u201e]/.test(source)) return 'is in curly quotes; write straight ones';
  if (/[\xa0\u200b\ufeff]/.test(source)) return 'holds an invisible character; type it again';
  return undefined;
}

export class PolicyDocument {
  /** Undefined when the text is too broken to have a meaning. */
  data: unknown;
  readonly faults: Remark[] = [];
  readonly #lines = new LineCounter();
  readonly #places = new Map<unknown, Map<PropertyKey, Place>>();
  readonly #anchors = new Map<string, { value: unknown; weight: number }>();
  #start = 0;
  #weight = 0;
  #aliasedWeight = 0;

  /** Stands for a file that has no text to parse. */
  static refuse(message: string): PolicyDocument {
    const document = new PolicyDocument();
    document.#fault(0, message);
    return document;
  }

  /** Without `ifEmpty`, a text that says nothing is a fault. */
  static parse(text: string, ifEmpty?: object): PolicyDocument {
    const document = new PolicyDocument();
    if (hasTooManyTokens(text)) {
      document.#fault(
        0,
        'the policy has too many parts; keep its lists under 100,000 items in all',
      );
      return document;
    }
    const { contents, errors, warnings } = parseDocument(withPlainSpaces(text), {
      lineCounter: document.#lines,
      prettyErrors: false,
      // Whatever a %YAML line says: no sets, ordered maps, dates or binary.
      schema: 'core',
      resolveKnownTags: false,
      merge: false,
      // The library's own search for repeated keys takes quadratic time.
      uniqueKeys: false,
    });
    const fence = /^```/m.exec(text);
    if (fence && errors.length > 0) {
      document.#fault(fence.index, 'this is Markdown; remove the lines that start with ```');
      return document;
    }
    // After a tab, the other errors only follow from it.
    const tabs = errors.filter(({ code }) => code === 'TAB_AS_INDENT');
    const tags = warnings.filter(({ code }) => code === 'TAG_RESOLVE_FAILED');
    for (const error of tabs.length > 0 ? tabs : [...errors, ...tags]) {
      document.#fault(error.pos[0], syntaxMessage(error));
    }
    if (errors.length > 0) return document;
    document.#start = contents?.range[0] ?? 0;
    try {
      document.data =
        document.#read(contents, 0) ??
        ifEmpty ??
        document.#giveUp(0, 'the policy is empty; it needs version and watch');
    } catch (error) {
      if (!(error instanceof GiveUp)) throw error;
    }
    return document;
  }

  /** How much its aliases add to it, in about bytes. */
  get aliasedWeight(): number {
    return this.#aliasedWeight;
  }

  valueAt(path: KeyPath): unknown {
    return path.reduce<unknown>(
      (value, step) =>
        this.#places.get(value)?.has(step) ? Reflect.get(value as object, step) : undefined,
      this.data,
    );
  }

  /** Where `path` was written or, if it was not, the nearest thing that holds it. */
  offsetOf(path: KeyPath, part: 'key' | 'value' = 'value'): number {
    const last = path.at(-1);
    if (last === undefined) return this.#start;
    const parent = path.slice(0, -1);
    return this.#places.get(this.valueAt(parent))?.get(last)?.[part] ?? this.offsetOf(parent);
  }

  isBlank(path: KeyPath): boolean {
    return this.#places.get(this.valueAt(path.slice(0, -1)))?.get(path.at(-1)!)?.blank ?? false;
  }

  positionOf(offset: number): { line: number; col: number } {
    const { line, col } = this.#lines.linePos(offset);
    return { line: Math.max(line, 1), col: Math.max(col, 1) };
  }

  #fault(offset: number, message: string): void {
    this.faults.push({ offset, message });
  }

  #giveUp(offset: number, message: string): never {
    this.#fault(offset, message);
    throw new GiveUp();
  }

  #read(node: ParsedNode | null, depth: number): unknown {
    if (!node) return null;
    if (depth > MAX_DEPTH) this.#giveUp(node.range[0], 'this is nested too deeply');
    if (isAlias(node)) return this.#readAlias(node);
    const before = this.#weight;
    this.#weight += NODE_WEIGHT;
    const value = isScalar(node)
      ? this.#readScalar(node)
      : isMap(node)
        ? this.#readMap(node, depth + 1)
        : this.#readList(node, depth + 1);
    // Only now, so that nothing can hold an alias to itself.
    if (node.anchor) this.#anchors.set(node.anchor, { value, weight: this.#weight - before });
    return value;
  }

  #readAlias({ source, range: [offset] }: Alias.Parsed): unknown {
    const anchor = this.#anchors.get(source);
    if (!anchor) {
      const written = quote(`*${source}`);
      this.#fault(offset, `${written} names no earlier anchor; if it is a glob, put it in quotes`);
      return UNREADABLE;
    }
    this.#weight += anchor.weight;
    this.#aliasedWeight += anchor.weight;
    if (this.#aliasedWeight > MAX_FILE_BYTES) {
      this.#giveUp(offset, 'aliases make this policy too large; write it with fewer');
    }
    return anchor.value;
  }

  #readScalar(node: Scalar.Parsed): unknown {
    if (node.value === null) return null;
    this.#weight += node.source.length;
    const flaw = flawIn(node);
    if (flaw) this.#fault(node.range[0], `${quote(node.source)} ${flaw}`);
    return flaw ? UNREADABLE : node.source;
  }

  #readList(node: YAMLSeq.Parsed, depth: number): unknown[] {
    const list = node.items.map((item) => this.#read(item, depth));
    const offsets = node.items.map((item) => item.range[0]);
    this.#places.set(list, new Map(offsets.map((at, index) => [index, { key: at, value: at }])));
    return list;
  }

  #readMap(node: YAMLMap.Parsed, depth: number): object {
    const map = Object.create(null) as Record<PropertyKey, unknown>;
    const places = new Map<PropertyKey, Place>();
    for (const pair of node.items) {
      const offset = pair.key.range[0];
      const key = this.#read(pair.key, depth);
      const value = this.#read(pair.value, depth);
      const first = typeof key === 'string' && places.get(key);
      if (typeof key !== 'string') {
        if (key !== UNREADABLE) this.#fault(offset, 'a key must be a word');
      } else if (first) {
        const { line } = this.positionOf(first.key);
        this.#fault(offset, `${quote(key)} is already set on line ${line}; keep one of them`);
      } else {
        map[key] = value;
        places.set(key, {
          key: offset,
          value: value === null ? offset : (pair.value?.range[0] ?? offset),
          blank: value === null && !(isScalar(pair.value) && pair.value.source),
        });
      }
    }
    this.#merge(map, places);
    this.#places.set(map, places);
    return map;
  }

  /** YAML's `<<: *anchor`, which supplies the keys that the map lacks. */
  #merge(map: Record<PropertyKey, unknown>, places: Map<PropertyKey, Place>): void {
    const merge = places.get('<<');
    if (!merge) return;
    for (const source of [map['<<']].flat()) {
      const theirs = Array.isArray(source) ? undefined : this.#places.get(source);
      if (!theirs && source !== UNREADABLE) this.#fault(merge.value, '"<<" takes keys and values');
      for (const [key, place] of theirs ?? []) {
        if (places.has(key)) continue;
        map[key] = Reflect.get(source as object, key);
        places.set(key, place);
      }
    }
    delete map['<<'];
    places.delete('<<');
  }
}
