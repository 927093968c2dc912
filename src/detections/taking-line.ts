// Says when each file's way into the quarantine may begin. They begin in order. Small local files
// overlap, since nearly all their time is spent waiting. Nothing begins while any other is under
// way, which bounds the memory, the threads that a server holds, and the use of the disk's reserve.
import type { FileToQuarantine } from '../model/events.js';
import { Serial } from '../sys/serial.js';
import { within } from '../sys/within.js';

export const SMALL_AT_ONCE = 4;
const SMALL_BYTES = 256 * 1024;
/** After this a file on a hung server or a frozen disk no longer holds up the ones behind it. */
const PATIENCE_MS = 30_000;

interface Begun {
  device: string;
  /** Resolves when it has ended, or is overdue. */
  awaited?: Promise<void>;
}

export class TakingLine {
  private readonly line = new Serial();
  private readonly begun = new Set<Begun>();

  /** Gives `putOff`, and does not call `take`, while another file of that device is overdue. */
  run<T>(
    device: string,
    { size, remote }: Pick<FileToQuarantine, 'size' | 'remote'>,
    take: () => Promise<T>,
    putOff: T,
  ): Promise<T> {
    return new Promise((resolve, reject) => {
      void this.line.run(async () => {
        if ([...this.begun].some((other) => other.device === device && !other.awaited))
          return resolve(putOff);
        const begun: Begun = { device };
        this.begun.add(begun);
        const ended = take()
          .then(resolve, reject)
          .then(() => this.begun.delete(begun));
        begun.awaited = within(PATIENCE_MS, ended).then(() => (begun.awaited = undefined));
        const awaited = [...this.begun].flatMap((each) => each.awaited ?? []);
        if (remote || size > SMALL_BYTES) await begun.awaited;
        else if (awaited.length >= SMALL_AT_ONCE) await Promise.race(awaited);
      });
    });
  }
}
