// Tells, during the walk of a tree that has left a watch, what may have been put into it since.
import { isWithin, type Raw } from '../model/raw.js';

/** For the kernel's tick, and the time since a directory's ctime was read. */
const SLACK_MS = 100;

/** Coming into a directory moves the ctime of both. A change to only one is something else. */
export class Latecomers {
  /** An entry that has changed after `sureUntil` may be late. */
  private readonly above: { path: Raw; sureUntil: number; late: boolean }[] = [];

  constructor(private readonly leftAt: number) {}

  /** Call for each directory, in the walk's order. */
  enter(path: Raw, changedMs: number): void {
    while (!isWithin(path, this.above.at(-1)?.path ?? path)) this.above.pop();
    const sureUntil =
      changedMs > this.leftAt ? this.leftAt : Math.max(this.leftAt, Date.now() - SLACK_MS);
    this.above.push({ path, sureUntil, late: this.includes(changedMs) });
  }

  /** For an entry of the directory that was entered last. */
  includes(changedMs: number): boolean {
    const holder = this.above.at(-1);
    return holder !== undefined && (holder.late || changedMs > holder.sureUntil);
  }
}
