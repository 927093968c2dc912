// Gives files their turns. It is the part of the backlog that is in memory.
import { joined, keyOf, type QueuedFile, weightOf } from './queued-file.js';

/** Files that fall due within this time of each other share a timer. */
const TICK_MS = 25;
/** A file that is written again and again is still scanned this often. */
const MAX_DEFERRAL_MS = 10_000;

interface Entry {
  file: QueuedFile;
  added: number;
  tick: number;
}

export class Queue {
  private readonly entries = new Map<string, Entry>();
  private readonly later = new Map<number, Set<string>>();
  private readonly due = new Set<string>();
  /** The sum of `weightOf`. */
  weight = 0;

  constructor(private readonly onDue: () => void) {}

  get size(): number {
    return this.entries.size;
  }

  has(key: string): boolean {
    return this.entries.has(key);
  }

  files(): QueuedFile[] {
    return Array.from(this.entries.values(), ({ file }) => file);
  }

  /** One that is here already keeps the earlier time, unless it was only written. */
  add(file: QueuedFile, delayMs: number): void {
    const [key, now] = [keyOf(file), performance.now()];
    const known = this.entries.get(key);
    const tick = delayMs > 0 ? Math.ceil((now + delayMs) / TICK_MS) : 0;
    const entry = known ?? { file, added: now, tick };
    if (known) {
      this.weight -= weightOf(known.file);
      known.file = joined(known.file, file);
    }
    this.weight += weightOf(entry.file);
    const settling =
      entry.file.uses.every(({ cause }) => cause === 'written') &&
      now - entry.added < MAX_DEFERRAL_MS;
    if (known && tick >= known.tick && !settling) return;

    this.later.get(entry.tick)?.delete(key);
    this.due.delete(key);
    entry.tick = tick;
    this.entries.set(key, entry);
    if (tick > 0) this.slot(tick).add(key);
    else this.fallDue([key]);
  }

  take(): QueuedFile | undefined {
    const [key = ''] = this.due;
    const file = this.entries.get(key)?.file;
    this.due.delete(key);
    this.entries.delete(key);
    if (file) this.weight -= weightOf(file);
    return file;
  }

  private slot(tick: number): Set<string> {
    const keys = this.later.get(tick) ?? new Set();
    if (this.later.has(tick)) return keys;
    this.later.set(tick, keys);
    const end = (): void => {
      this.later.delete(tick);
      this.fallDue(keys);
    };
    setTimeout(end, tick * TICK_MS - performance.now()).unref();
    return keys;
  }

  private fallDue(keys: Iterable<string>): void {
    for (const key of keys) this.due.add(key);
    this.onDue();
  }
}
