// Works through a line of files, a few at a time.
import { setTimeout as sleep } from 'node:timers/promises';
import type { QueuedFile } from './queued-file.js';

const POLL_MS = 500;

export interface Line {
  /** Nothing begins while this is false. */
  isOpen(): boolean;
  take(): QueuedFile | undefined;
  /** Files of one group wait for each other, each in its slot. */
  groupOf(file: QueuedFile): string | undefined;
  /** The file has its slot until this resolves. */
  begin(file: QueuedFile): Promise<void>;
}

export class Slots {
  private readonly taken = new Set<Promise<unknown>>();
  private readonly last = new Map<string, Promise<void>>();
  private readonly following = new Set<QueuedFile>();
  private draining = false;

  constructor(
    private readonly count: number,
    private readonly line: Line,
  ) {}

  /** Those that have a slot, and have not begun. */
  waiting(): QueuedFile[] {
    return [...this.following];
  }

  async drain(): Promise<void> {
    if (this.draining) return;
    this.draining = true;
    for (let file; await this.room(), (file = this.line.take());) {
      const slot: Promise<unknown> = this.begin(file).then(() => this.taken.delete(slot));
      this.taken.add(slot);
    }
    this.draining = false;
  }

  private async begin(file: QueuedFile): Promise<void> {
    const group = this.line.groupOf(file);
    if (group === undefined) return this.line.begin(file);
    this.following.add(file);
    const turn = Promise.resolve(this.last.get(group)).then(() => {
      this.following.delete(file);
      return this.line.begin(file);
    });
    this.last.set(group, turn);
    await turn;
    if (this.last.get(group) === turn) this.last.delete(group);
  }

  private async room(): Promise<void> {
    while (this.taken.size >= this.count || !this.line.isOpen())
      await (this.taken.size >= this.count ? Promise.race(this.taken) : sleep(POLL_MS));
  }
}
