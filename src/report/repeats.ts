// Folds repeats into counts: each key gets a burst of lines, then one summary an interval.

export const FOLD_INTERVAL_MS = 10_000;
/** Keys beyond this are not remembered, so their lines are all written. */
const MAX_KEYS = 2048;

export class Repeats<T> {
  private readonly runs = new Map<string, { written: number; folded: number; last?: T }>();
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly burst: number,
    private readonly summarise: (last: T, count: number) => void,
  ) {}

  /** True if `item` gets a line of its own. If not, a later summary counts it, `count` times. */
  admit(key: string, item: T, count = 1): boolean {
    this.timer ??= setTimeout(() => this.flush(), FOLD_INTERVAL_MS).unref();
    const run = this.runs.get(key) ?? { written: 0, folded: 0 };
    if (count > 1 || this.runs.size < MAX_KEYS) this.runs.set(key, run);
    if (count === 1 && run.written++ < this.burst) return true;
    run.folded += count;
    run.last = item;
    return false;
  }

  /** Summarises what was folded. A key gets a new burst only after an interval with none. */
  flush(): void {
    clearTimeout(this.timer);
    for (const [key, { written, folded, last }] of this.runs) {
      if (last === undefined) {
        this.runs.delete(key);
      } else {
        this.runs.set(key, { written, folded: 0 });
        this.summarise(last, folded);
      }
    }
    this.timer =
      this.runs.size > 0 ? setTimeout(() => this.flush(), FOLD_INTERVAL_MS).unref() : undefined;
  }
}
