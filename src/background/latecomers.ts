// Tells, during the walk of a tree that has left a watch, what may have been put into it since.
import { isWithin, type Raw } from '../model/raw.js';

/** Coming into a directory moves the ctime of both. A change to only one is something else. */
export class Latecomers {
  private readonly above: { path: Raw; changed: boolean; late: boolean }[] = [];

  constructor(private readonly leftAt: number) {}

  /** Call for each directory, in the walk's order. */
  enter(path: Raw, changedMs: number): void {
    while (!isWithin(path, this.above.at(-1)?.path ?? path)) this.above.pop();
    this.above.push({ path, changed: changedMs > this.leftAt, late: this.includes(changedMs) });
  }

  /** For an entry of the directory that was entered last. */
  includes(changedMs: number): boolean {
    const holder = this.above.at(-1);
    return holder !== undefined && (holder.late || (holder.changed && changedMs > this.leftAt));
  }
}
