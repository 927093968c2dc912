// Works through a line of files, a few at a time.
import { setTimeout as sleep } from 'node:timers/promises';
import type { QueuedFile } from './queued-file.js';

const POLL_MS = 500;

export interface Line {
  /** Nothing begins while this is false. */
  isOpen(): boolean;
  take(): QueuedFile | undefined;
  /** The file has its slot until this resolves. */
  begin(file: QueuedFile): Promise<void>;
}

export class Slots {
  private readonly taken = new Set<Promise<unknown>>();
  private draining = false;

  constructor(
    private readonly count: number,
    private readonly line: Line,
  ) {}

  async drain(): Promise<void> {
    if (this.draining) return;
    this.draining = true;
    for (let file; await this.room(), (file = this.line.take());) {
      const slot: Promise<unknown> = this.line.begin(file).then(() => this.taken.delete(slot));
      this.taken.add(slot);
    }
    this.draining = false;
  }

  private async room(): Promise<void> {
    while (this.taken.size >= this.count || !this.line.isOpen())
      await (this.taken.size >= this.count ? Promise.race(this.taken) : sleep(POLL_MS));
  }
}
