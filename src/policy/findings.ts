// Collects what there is to say about a policy's files, as `FILE:LINE:COLUMN: message` lines.
import { escapeControls } from '../model/printable.js';
import type { KeyPath, Remark } from './document.js';
import type { Source, Sources, Spot } from './sources.js';

const MAX_LINES = 500;

export class PolicyError extends Error {
  override readonly name = 'PolicyError';

  /** One printable line for each fault, in the order of the files. */
  constructor(readonly faults: string[]) {
    super(faults.join('\n'));
  }
}

/** A key of the merged policy, or a place in one of its files. */
export type Place = KeyPath | Spot;

type Finding = Remark & { source: Source };

function spell(path: KeyPath): string {
  const steps = path.map((step) => (typeof step === 'number' ? `[${step}]` : `.${String(step)}`));
  return steps.join('').slice(1);
}

/** A fault makes the policy unusable. A note is something that its author may not expect. */
export class Findings {
  readonly #faults: Finding[] = [];
  readonly #notes: Finding[] = [];

  constructor(readonly sources: Sources) {}

  /** `key` points the fault at that key of `place`, rather than at the value of `place`. */
  fault(place: Place, message: string, key?: string): void {
    this.#faults.push(this.#finding(place, message, key));
  }

  note(place: Place, message: string): void {
    const finding = this.#finding(place, message);
    this.#notes.push({ ...finding, message: `note: ${finding.message}` });
  }

  /** Points at `place` from a message about `from`: its line, and its file if that is another. */
  refer(place: Place, from: Place): string {
    const { source, offset } = this.#finding(place, '');
    const { line } = source.document.positionOf(offset);
    return `line ${line}${source === this.#spotOf(from).source ? '' : ` of ${source.file}`}`;
  }

  get faults(): string[] {
    const syntax = this.sources.all.flatMap((source) =>
      source.document.faults.map((remark) => ({ ...remark, source })),
    );
    return this.#lines([...syntax, ...this.#faults]);
  }

  get notes(): string[] {
    return this.#lines(this.#notes);
  }

  #spotOf(place: Place): Spot {
    return 'source' in place ? place : this.sources.locate(place);
  }

  #finding(place: Place, message: string, key?: string): Finding {
    const { source, path } = this.#spotOf(place);
    const { document } = source;
    return {
      source,
      offset:
        key === undefined ? document.offsetOf(path) : document.offsetOf([...path, key], 'key'),
      message: path.length > 0 ? `${spell(path)}: ${message}` : message,
    };
  }

  #lines(findings: Finding[]): string[] {
    const order = new Map(this.sources.all.map((source, at) => [source, at]));
    const shown = findings
      .toSorted((a, b) => order.get(a.source)! - order.get(b.source)! || a.offset - b.offset)
      .slice(0, MAX_LINES + 1);
    const lines = shown.map(({ source, offset, message }, index) => {
      const { line, col } = source.document.positionOf(offset);
      const text =
        index < MAX_LINES ? message : `and ${findings.length - MAX_LINES} more from here on`;
      return escapeControls(`${source.file}:${line}:${col}: ${text}`);
    });
    return [...new Set(lines)];
  }
}
