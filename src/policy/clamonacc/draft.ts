// The policy that an import writes, and the notes that become its comments.
import { Document, isMap, isNode } from 'yaml';
import { escapeControls } from '../../model/printable.js';
import type { ClamdOptions } from '../clamd-conf.js';
import { BadValue } from '../values.js';

/** One value of a repeatable option, or one line of a list. `source` begins a sentence about it. */
export interface Entry {
  value: string;
  source: string;
}

export function entriesOf(conf: ClamdOptions, name: string): Entry[] {
  return conf.all(name).map(({ value, line }) => ({ value, source: `${name} on line ${line}` }));
}

/** A note goes above a top-level key, or at the end if that is never set. */
export class Draft {
  readonly document = new Document({ version: 1 });
  readonly notes: { key: string; text: string }[] = [];

  set(key: string, value: unknown): void {
    this.document.setIn(
      key.split('.'),
      this.document.createNode(value, { aliasDuplicateObjects: false }),
    );
  }

  note(key: string, text: string): void {
    this.notes.push({ key, text: escapeControls(text) });
  }

  /** fangate lets through, or leaves alone, something that clamonacc did not. */
  weaker(key: string, text: string): void {
    this.note(key, `WEAKER: ${text}`);
  }

  /** fangate scans, denies or does something that clamonacc did not. */
  wider(key: string, text: string): void {
    this.note(key, `WIDER: ${text}`);
  }

  leftOut(key: string, source: string, why: string): void {
    this.note(key, `LEFT OUT: ${source}: ${why}.`);
  }

  /** What `read` makes of each entry. One that it refuses is left out, with a note under `key`. */
  async each<T>(
    key: string,
    entries: Entry[],
    read: (entry: Entry) => T | Promise<T>,
  ): Promise<T[]> {
    const values = new Set<T>();
    for (const entry of entries) {
      try {
        if (entry.value.includes('\ufffd'))
          throw new BadValue('it is not UTF-8, as a policy must be');
        values.add(await read(entry));
      } catch (error) {
        if (!(error instanceof BadValue)) throw error;
        this.leftOut(key, entry.source, error.message);
      }
    }
    return [...values];
  }

  toYaml(heading: string[]): string {
    const comment = (texts: string[]): string =>
      texts
        .flatMap((text) => text.match(/\S.{0,95}(?=\s|$)|\S+/g) ?? [])
        .map((line) => ` ${line}`)
        .join('\n');
    const notesOf = (belongs: (key: string) => boolean): string =>
      comment(this.notes.filter(({ key }) => belongs(key)).map(({ text }) => text));
    const { document } = this;
    for (const [at, pair] of (isMap(document.contents) ? document.contents.items : []).entries()) {
      const name = String(pair.key);
      const key = isNode(pair.key) ? pair.key : document.createNode(name);
      pair.key = Object.assign(key, {
        spaceBefore: at > 0,
        commentBefore: notesOf((each) => each === name),
      });
    }
    document.commentBefore = comment(heading.map(escapeControls));
    document.comment = notesOf((key) => !document.has(key));
    return document.toString({ lineWidth: 0, flowCollectionPadding: false });
  }
}
