// Everything that commands print. `table`, `paint`, `printJson` and `printError` escape control
// characters themselves; `print` writes what it is given.
import { escapeControls } from '../model/printable.js';

const STYLES = { bold: 1, dim: 2, red: 31, green: 32, yellow: 33, cyan: 36 } as const;
export type Style = keyof typeof STYLES;
export type Cell = string | number | { text: string; style: Style };

/** True where the cursor can be moved, as a progress bar needs. */
export function isTerminal(stream: NodeJS.WriteStream): boolean {
  return stream.isTTY && process.env['TERM'] !== 'dumb';
}

/** Colours text for stdout, unless that is no terminal or NO_COLOR is set. */
export function paint(style: Style, text: string): string {
  const safe = escapeControls(text);
  if (process.env['NO_COLOR'] || !isTerminal(process.stdout)) return safe;
  return `\x1b[${STYLES[style]}m${safe}\x1b[0m`;
}

const WIDE =
  /[\p{sc=Han}\p{sc=Hiragana}\p{sc=Hangul}\p{Emoji_Presentation}\u30a0-\u30ff\uff01-\uff60]/gu;

/** The terminal columns that a text takes. */
function widthOf(text: string): number {
  const spacing = text.replace(/\p{Mn}/gu, '');
  return [...spacing].length + (spacing.match(WIDE)?.length ?? 0);
}

export interface TableOptions {
  header?: string[];
  /** The columns, counted from 0, that align to the right. */
  right?: number[];
  indent?: number;
}

/** Aligned lines, with no newline after the last. */
export function table(
  rows: Cell[][],
  { header, right = [], indent = 0 }: TableOptions = {},
): string {
  const titles = header ? [header.map((text): Cell => ({ text, style: 'dim' }))] : [];
  const widths: number[] = [];
  const measured = [...titles, ...rows].map((row) =>
    row.map((cell, column) => {
      const text = escapeControls(typeof cell === 'object' ? cell.text : String(cell));
      const width = widthOf(text);
      widths[column] = Math.max(widths[column] ?? 0, width);
      return { text: typeof cell === 'object' ? paint(cell.style, text) : text, width };
    }),
  );
  const lines = measured.map((row) => {
    const cells = row.map(({ text, width }, column) => {
      const padding = ' '.repeat((widths[column] ?? 0) - width);
      return right.includes(column) ? padding + text : text + padding;
    });
    return (' '.repeat(indent) + cells.join('  ')).trimEnd();
  });
  return lines.join('\n');
}

export function formatCount(count: number): string {
  return String(count).replace(/\B(?=(\d{3})+$)/g, ',');
}

/** Such as `1 file` or `1,200 files`. */
export function plural(count: number, noun: string): string {
  return `${formatCount(count)} ${noun}${count === 1 ? '' : 's'}`;
}

export function formatBytes(bytes: number): string {
  const units = ['B', 'KiB', 'MiB', 'GiB', 'TiB'];
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), units.length - 1);
  return `${Number((bytes / 1024 ** power).toFixed(1))} ${units[power]}`;
}

export function formatDuration(seconds: number): string {
  if (seconds < 0.9995) return `${Math.round(seconds * 1000)} ms`;
  if (seconds < 60) return `${Number(seconds.toFixed(1))} s`;
  const minutes = Math.floor(seconds / 60);
  if (minutes < 60) return `${minutes} min`;
  const hours = Math.floor(minutes / 60);
  if (hours < 24) return `${hours} h ${minutes % 60} min`;
  return `${Math.floor(hours / 24)} d ${hours % 24} h`;
}

/** Writes a line to stdout. False asks a caller with much to print to wait for `drain`. */
export function print(text = ''): boolean {
  return process.stdout.write(`${text}\n`);
}

/** JSON on one line, or indented. JSON.stringify alone lets C1 and direction controls through. */
export function toJson(value: unknown, indent?: number): string {
  return JSON.stringify(value, null, indent).replace(/[\x7f-\x9f\p{Cf}\p{Zl}\p{Zp}]/gu, (found) =>
    found.replace(/[^]/g, (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`),
  );
}

export function printJson(value: unknown): void {
  print(toJson(value, 2));
}

/** Writes `fangate: MESSAGE` to stderr. */
export function printError(message: string): void {
  process.stderr.write(`fangate: ${escapeControls(message)}\n`);
}

/** Writes a policy's faults to stderr as they are, so that an editor can jump to each. */
export function printFaults(faults: string[]): void {
  for (const fault of faults) process.stderr.write(`${escapeControls(fault)}\n`);
}

/**
 * Lets a command go on to its true exit status after its reader has left, as `head` does.
 * The returned function waits until all is written, and throws if output was lost otherwise.
 */
export function guardOutput(): () => Promise<void> {
  let lost: Error | undefined;
  process.stderr.on('error', () => undefined);
  process.stdout.on('error', (error: NodeJS.ErrnoException) => {
    if (error.code !== 'EPIPE' && error.code !== 'ECONNRESET') lost = error;
  });
  return async () => {
    for (const stream of [process.stdout, process.stderr]) {
      if (stream.writableLength > 0) await new Promise((done) => stream.write('', done));
    }
    // A failed write reports itself on a later tick.
    await new Promise(setImmediate);
    if (lost) throw new Error(`Cannot write the output: ${lost.message}.`);
  };
}
