// A progress bar on the last line of a terminal.
import { formatCount } from './output.js';

const REDRAW_MS = 100;
/** Moves along the bar while there is no total. */
const SHUTTLE = '###';

export class ProgressBar {
  done = 0;
  /** May still grow while the work goes on. Null if it is not known. */
  total: number | null = 0;
  private frame = 0;
  private timer: NodeJS.Timeout | undefined;

  constructor(private readonly terminal: NodeJS.WriteStream) {}

  start(): void {
    this.timer = setInterval(() => this.draw(), REDRAW_MS);
    this.draw();
  }

  /** Empties the line for other output. The bar comes back by itself. */
  clear(): void {
    this.terminal.write('\r\x1b[K');
  }

  stop(): void {
    clearInterval(this.timer);
    this.clear();
  }

  private draw(): void {
    const total = Math.max(this.total ?? 0, this.done);
    const share = total && this.done / total;
    const label =
      this.total === null
        ? `${formatCount(this.done)} files`
        : `${String(Math.floor(share * 100)).padStart(3)}%  ${formatCount(this.done)} of ${formatCount(total)} files`;
    // A line that wraps could not be drawn over.
    const columns = (this.terminal.columns || 80) - 1;
    const width = Math.max(0, Math.min(40, columns - label.length - 3));
    const filled =
      this.total === null
        ? SHUTTLE.padStart((this.frame++ % (width + 1)) + 1, '-')
        : '#'.repeat(Math.floor(share * width));
    const bar = filled.slice(0, width).padEnd(width, '-');
    this.terminal.write(`\r${`[${bar}] ${label}`.slice(0, columns)}\x1b[K`);
  }
}
