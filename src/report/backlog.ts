// The bounded buffer between pino and an outlet. What does not fit is dropped and counted.
import { chooseOutlet, type Outlet } from './outlets.js';

const LIMIT_BYTES = 4 * 1024 * 1024;
const RESERVE_BYTES = 1024 * 1024;

export class Backlog {
  dropped = 0;
  /** While this is set, a line may use room that a flood of others cannot fill. */
  essential = false;
  private unreported = 0;
  private outlet: Outlet | undefined;
  private waiting: Buffer[] = [];
  private heldBytes = 0;
  private draining: Promise<void> | undefined;

  /** `reportDrops` is called once the reader takes lines again, so that its own line gets through. */
  constructor(private readonly reportDrops: (count: number) => void) {}

  write(line: string): void {
    const outlet = (this.outlet ??= chooseOutlet());
    const entry = outlet.encode(line);
    const limit = LIMIT_BYTES + (this.essential ? RESERVE_BYTES : 0);
    if (this.heldBytes + entry.length > limit) return this.lose(1);
    this.heldBytes += entry.length;
    this.waiting.push(entry);
    this.draining ??= this.drain(outlet);
  }

  /** Settles when nothing is left to write, which may be never. */
  async drained(): Promise<void> {
    await this.draining;
  }

  private lose(count: number): void {
    this.dropped += count;
    this.unreported += count;
  }

  private async drain(outlet: Outlet): Promise<void> {
    while (this.waiting.length > 0) {
      const batch = this.waiting;
      this.waiting = [];
      const lost = await outlet.deliver(batch);
      for (const entry of batch) this.heldBytes -= entry.length;
      this.lose(lost);
      if (lost === 0 && this.unreported > 0 && this.heldBytes < LIMIT_BYTES / 2) {
        const count = this.unreported;
        this.unreported = 0;
        this.reportDrops(count);
      }
    }
    this.draining = undefined;
  }
}
