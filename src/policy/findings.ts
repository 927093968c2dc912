// Collects what there is to say about one policy file, as `FILE:LINE:COLUMN: message` lines.
import { escapeControls } from '../model/printable.js';
import type { KeyPath, PolicyDocument, Remark } from './document.js';

const MAX_LINES = 500;

export class PolicyError extends Error {
  override readonly name = 'PolicyError';

  /** One printable line for each fault, in the order of the file. */
  constructor(readonly faults: string[]) {
    super(faults.join('\n'));
  }
}

function spell(path: KeyPath): string {
  const steps = path.map((step) => (typeof step === 'number' ? `[${step}]` : `.${String(step)}`));
  return steps.join('').slice(1);
}

/** A fault makes the policy unusable. A note is something that its author may not expect. */
export class Findings {
  readonly #faults: Remark[] = [];
  readonly #notes: Remark[] = [];

  constructor(
    readonly file: string,
    readonly document: PolicyDocument,
  ) {}

  /** `key` points the fault at that key of `path`, rather than at the value of `path`. */
  fault(path: KeyPath, message: string, key?: string): void {
    this.#faults.push(this.#remark(path, message, key));
  }

  note(path: KeyPath, message: string): void {
    const remark = this.#remark(path, message);
    this.#notes.push({ ...remark, message: `note: ${remark.message}` });
  }

  get faults(): string[] {
    return this.#lines([...this.document.faults, ...this.#faults]);
  }

  get notes(): string[] {
    return this.#lines(this.#notes);
  }

  #remark(path: KeyPath, message: string, key?: string): Remark {
    return {
      offset:
        key === undefined
          ? this.document.offsetOf(path)
          : this.document.offsetOf([...path, key], 'key'),
      message: path.length > 0 ? `${spell(path)}: ${message}` : message,
    };
  }

  #lines(remarks: Remark[]): string[] {
    const shown = remarks.toSorted((a, b) => a.offset - b.offset).slice(0, MAX_LINES + 1);
    const lines = shown.map(({ offset, message }, index) => {
      const { line, col } = this.document.positionOf(offset);
      const text =
        index < MAX_LINES ? message : `and ${remarks.length - MAX_LINES} more from here on`;
      return escapeControls(`${this.file}:${line}:${col}: ${text}`);
    });
    return [...new Set(lines)];
  }
}
