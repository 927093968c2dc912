// Finds the SHA-256 on each line of a block list, or says why there is none. docs/policy.md has the forms.
import { quote } from './suggest.js';

/** `at` is where in the line the fault lies. */
export interface LineFault {
  at: number;
  message: string;
}

/** A part of a line, and where it starts. */
interface Field {
  at: number;
  text: string;
}

/** Nearly every line: a hash alone, or as sha256sum prints it. */
const PLAIN = /^[\da-f]{64}(?:$| [ *])/i;
/** Blank, a comment, a spreadsheet's empty row, or the rule under a table's header. */
// eslint-disable-next-line no-control-regex -- Windows' copy ends the files that it joins with Ctrl-Z.
const NO_CONTENT = /^(?:[\s\u200b]*"?(?:#|;|\/\/)|[\s\u200b\x1a,;|"=-]*$)/;
/** `ALGORITHM (name) = hash`. The name is matched greedily, since it may hold anything. */
const TAGGED = /^(\s*\\?)([a-z][\w/-]{1,15}) ?\(.*\) ?= ?(?=\S)/is;
const SHA256_NAME = /^sha[-_ ]?(?:2-)?256$/i;
/** What may stand before a hash, and then the word in the hash's place. */
const WORD =
  /^([\s\u200b]*\\?["']?\s*(?:sha-?256(?:\s*[:=]\s*|\s+))?)((?:(?!\/\/)[^\s\u200b"',;|#])*)/i;
const HASH = /^[\da-f]{64}$/i;
const DELIMITERS = ['\t', ',', ';', '|'];
/** The titles of a column of hashes, without their punctuation. The better ones come first. */
const TITLES = [
  /^(?:file|hash)*sha256(?:hash|sum|checksum|digest)?(?:es|s)?$/,
  /^(?:file)?(?:hash|checksum|digest)$/,
];
const OTHER_SUMS = new Map([
  [32, 'an MD5'],
  [40, 'a SHA-1'],
  [56, 'a SHA-224'],
  [96, 'a SHA-384'],
  [128, 'a SHA-512'],
]);

function wordIn({ at, text }: Field): Field {
  const [, before = '', word = ''] = WORD.exec(text) ?? [];
  return { at: at + before.length, text: word };
}

/** Splits at each `delimiter` that is not within double quotes. */
function fieldsOf(line: string, delimiter: string): Field[] {
  const fields: Field[] = [];
  let start = 0;
  let quoted = false;
  for (let at = 0; at <= line.length; at++) {
    if (line[at] === '"') quoted = !quoted;
    if (at < line.length && (quoted || line[at] !== delimiter)) continue;
    fields.push({ at: start, text: line.slice(start, at) });
    start = at + 1;
  }
  return fields;
}

/** Whether a word was meant as a sum of some kind, however damaged. */
function resemblesHash(word: string): boolean {
  return /[\da-f]{16}|^(?=.*\d)[\da-z+/=]{32,}$/i.test(word);
}

/** Text that cannot be a hash which was cut short, split up or mistyped. */
function isProse(line: string): boolean {
  const first = wordIn({ at: 0, text: line }).text;
  return (
    !/^(?=.*\d)(?=.*[a-f])[\da-f]{8,}/i.test(first) &&
    !/^[\s"']*[\da-f]{6,}[\s"'.]*$/i.test(line) &&
    !/[\da-f]{28}/i.test(line.replace(/[^\da-z]/gi, '')) &&
    !line.split(/[\s"',;|]/).some(resemblesHash)
  );
}

function nameOf(character: string): string {
  if (/[!-~]/.test(character)) return quote(character);
  if (character === '\ufffd') return 'a byte that is not text';
  return `U+${character.codePointAt(0)?.toString(16).toUpperCase().padStart(4, '0')}`;
}

function hintFor(line: string, at: number): string {
  if (/^\s*(?:[{<]|\[\s*(?:[{"]|$))/.test(line)) return 'a list is plain text, not JSON or HTML';
  if (line.split('"').length % 2 === 0) return 'text in quotes must stay on one line';
  return `put a hash ${at > 1 ? 'here' : 'first'}, or start the line with # for a comment`;
}

/** Where the hash is, if `word` is one. */
function judge({ at, text }: Field, line: string): number | LineFault {
  if (HASH.test(text)) return at;
  const stray = /[^\da-f]/iu.exec(text);
  const other = OTHER_SUMS.get(text.length);
  if (!stray && other) return { at, message: `this is ${other} sum; only SHA-256 can be blocked` };
  if (!stray && text.length >= 8) {
    return { at, message: `${quote(text)} has ${text.length} digits; a SHA-256 has 64` };
  }
  if (stray && text.length <= 72 && text.replace(/[^\da-f]/gi, '').length >= 56) {
    const message = `${nameOf(stray[0])} does not belong in a SHA-256, which has only 0-9 and a-f`;
    return { at: at + stray.index, message };
  }
  return { at, message: `${quote(line.slice(at).trim())} is not a SHA-256; ${hintFor(line, at)}` };
}

/** A line of a list whose header names no column. */
function findHash(line: string): number | LineFault {
  const first = wordIn({ at: 0, text: line });
  const isHash = HASH.test(first.text);
  if (!isHash && resemblesHash(first.text)) return judge(first, line);
  if (isHash) {
    const rest = line.slice(first.at + 64);
    // In sha256sum's own layout, whatever follows is a name.
    if (rest.length < 64 || /^ [ *]/.test(rest) || !/[\da-f]{64}/i.test(rest)) return first.at;
  }
  const content = line.replace(/(?:#|\/\/)(?<=(?:\s|[\da-f]{64}"?)(?:#|\/\/)).*|\s;\s.*/is, '');
  const delimiter = DELIMITERS.find((each) => fieldsOf(content, each).length > 1);
  const words = delimiter || isHash ? fieldsOf(content, delimiter ?? ' ').map(wordIn) : [];
  const hash = isHash ? first : words.find(({ text }) => HASH.test(text));
  if (!hash) return judge(words.find(({ text }) => resemblesHash(text)) ?? first, line);
  // Of two, one may be a file's name, or the other may be what is left of the real hash.
  const rival = words.find(
    ({ text }) =>
      text.toLowerCase() !== hash.text.toLowerCase() &&
      (HASH.test(text) || (!isHash && /^[\da-z]{57,72}$/i.test(text))),
  );
  if (!rival) return hash.at;
  if (!HASH.test(rival.text)) return judge(rival, line);
  const remedy = 'give each its own line, or name the sha256 column in a header';
  return { at: rival.at, message: `this line has a second hash; ${remedy}` };
}

/** Reads one list's lines, in order. */
export class HashLines {
  #header: string | undefined;
  #column: { delimiter: string; index: number } | undefined;
  #pastHeader = false;

  /** Whether the lines so far had a header, and nothing under it. */
  get isOnlyHeader(): boolean {
    return this.#header !== undefined && !this.#pastHeader;
  }

  /** Where the line's hash starts, or null if the line is not meant to have one. */
  read(line: string): number | LineFault | null {
    const found = this.#find(line);
    if (found === null) return null;
    if (typeof found !== 'number' && this.#takeAsHeader(line)) return null;
    this.#pastHeader = true;
    return found;
  }

  #find(line: string): number | LineFault | null {
    // Before all else: `sha256sum -z` puts every hash on what looks like one good line.
    const nul = line.indexOf('\0');
    if (nul >= 0) {
      return { at: nul, message: 'this is a NUL; save the list as lines of text in one encoding' };
    }
    if (PLAIN.test(line)) return 0;
    const cell = this.#cellIn(line);
    // A row looks like a comment if its first cell is empty before a semicolon, or is "#name".
    const isRow = cell && /^[;"]/.test(line) && resemblesHash(cell.text);
    if (!isRow && NO_CONTENT.test(line)) return null;
    const [tagged, indent = '', algorithm = ''] = TAGGED.exec(line) ?? [];
    if (tagged && SHA256_NAME.test(algorithm)) {
      return judge(wordIn({ at: tagged.length, text: line.slice(tagged.length) }), line);
    }
    if (tagged && !cell && resemblesHash(line.slice(tagged.length))) {
      const message = `this sum is ${algorithm}; only SHA-256 can be blocked`;
      return { at: indent.length, message };
    }
    if (cell?.text === '') return { at: cell.at, message: 'the column of hashes is empty here' };
    return cell ? judge(cell, line) : findHash(line);
  }

  /** The word in the column that the header named, if the line is a row of that table. */
  #cellIn(line: string): Field | undefined {
    if (!this.#column) return undefined;
    const fields = fieldsOf(line, this.#column.delimiter);
    if (fields.length === 1) return undefined;
    return wordIn(fields[this.#column.index] ?? { at: line.length, text: '' });
  }

  #takeAsHeader(line: string): boolean {
    // Lists that were joined repeat their header.
    if (line.trim() === this.#header) return true;
    if (this.#pastHeader || line.includes('\0') || !isProse(line)) return false;
    for (const title of TITLES) {
      for (const delimiter of DELIMITERS) {
        const index = fieldsOf(line, delimiter).findIndex(({ text }) =>
          title.test(text.toLowerCase().replace(/[^\da-z]/g, '')),
        );
        if (index < 0) continue;
        this.#column = { delimiter, index };
        this.#header = line.trim();
        return true;
      }
    }
    // Only the line that names the columns may have a title above it.
    if (this.#header !== undefined) return false;
    this.#header = line.trim();
    return true;
  }
}
