// The scans that wait for a worker. Users take turns; within one user's turn an exec goes before an
// open. Background work goes when no waiting process can be served, and is offered every fourth
// start besides, or a host that is always busy would never scan what is written.
import type { ScanJob } from './job.js';

export interface Queued {
  readonly job: ScanJob;
  /** After this no process waits for the verdict, and the scan becomes background work. */
  readonly deadline: number;
}

/**
 * Why an item comes up: a process waits for it, background work is due its share, or none waits.
 * `overdue` is that share for one that has been passed over for a whole timeout.
 */
export type Claim = 'awaited' | 'share' | 'overdue' | 'spare';
type MayStart<Item> = (item: Item, claim: Claim) => boolean;

const STARTS_BETWEEN_SHARES = 3;

/** Background work has its own order, so that it never costs a user the turn of an open. */
type Lines<Item> = Record<ScanJob['priority'], Item[]> & { backgroundTurn: number };

export class FairQueue<Item extends Queued> {
  size = 0;
  /** In the order of their turns. */
  private readonly users = new Map<number, Lines<Item>>();
  private startsSinceBackground = 0;
  private lastBackgroundTurn = 0;

  constructor(private readonly capacity: number) {}

  /** When full, gives back the least urgent item of the user who has most, which may be `item`. */
  add(item: Item, place: 'first' | 'last' = 'last'): Item | undefined {
    const { uid, priority } = item.job;
    let lines = this.users.get(uid);
    if (!lines) {
      lines = { exec: [], open: [], background: [], backgroundTurn: ++this.lastBackgroundTurn };
      this.users.set(uid, lines);
    }
    if (place === 'first') lines[priority].unshift(item);
    else lines[priority].push(item);
    if (++this.size <= this.capacity) return undefined;

    let heaviest = lines;
    for (const other of this.users.values()) if (count(other) > count(heaviest)) heaviest = other;
    const shed = heaviest.background.pop() ?? heaviest.open.pop() ?? heaviest.exec.pop();
    if (shed) this.left(shed.job.uid, heaviest);
    return shed;
  }

  /** Takes the next item that `mayStart` accepts. Its user goes to the back for that kind of work. */
  take(now: number, mayStart: MayStart<Item>): Item | undefined {
    const isDue = this.startsSinceBackground >= STARTS_BETWEEN_SHARES;
    const shareFor = ({ job, deadline }: Item): Claim =>
      job.priority === 'background' && deadline <= now ? 'overdue' : 'share';
    return (
      (isDue ? this.takeBackground((item) => mayStart(item, shareFor(item))) : undefined) ??
      this.takeAwaited(now, (item) => mayStart(item, 'awaited')) ??
      this.takeBackground((item) => mayStart(item, 'spare'))
    );
  }

  /** Takes out every item that `matches`. */
  remove(matches: (item: Item) => boolean): Item[] {
    const removed: Item[] = [];
    for (const [uid, lines] of this.users) {
      for (const priority of ['exec', 'open', 'background'] as const) {
        lines[priority] = lines[priority].filter((item) => !(matches(item) && removed.push(item)));
      }
      if (count(lines) === 0) this.users.delete(uid);
    }
    this.size -= removed.length;
    return removed;
  }

  private takeAwaited(now: number, accepts: (item: Item) => boolean): Item | undefined {
    for (const lines of this.users.values()) {
      demote(lines.exec, lines.background, now);
      demote(lines.open, lines.background, now);
      const item = this.takeFrom(lines, 'exec', accepts) ?? this.takeFrom(lines, 'open', accepts);
      if (!item) continue;
      this.startsSinceBackground++;
      if (this.users.delete(item.job.uid)) this.users.set(item.job.uid, lines);
      return item;
    }
    return undefined;
  }

  private takeBackground(accepts: (item: Item) => boolean): Item | undefined {
    const waiting = [...this.users.values()].filter(({ background }) => background.length > 0);
    for (const lines of waiting.sort((a, b) => a.backgroundTurn - b.backgroundTurn)) {
      const item = this.takeFrom(lines, 'background', accepts);
      if (!item) continue;
      this.startsSinceBackground = 0;
      lines.backgroundTurn = ++this.lastBackgroundTurn;
      return item;
    }
    return undefined;
  }

  private takeFrom(
    lines: Lines<Item>,
    priority: ScanJob['priority'],
    accepts: (item: Item) => boolean,
  ): Item | undefined {
    const index = lines[priority].findIndex(accepts);
    const item = index < 0 ? undefined : lines[priority].splice(index, 1)[0];
    if (item) this.left(item.job.uid, lines);
    return item;
  }

  private left(uid: number, lines: Lines<Item>): void {
    this.size--;
    if (count(lines) === 0) this.users.delete(uid);
  }
}

function count(lines: Lines<unknown>): number {
  return lines.exec.length + lines.open.length + lines.background.length;
}

function demote<Item extends Queued>(line: Item[], background: Item[], now: number): void {
  while (line[0] && line[0].deadline <= now) background.push(...line.splice(0, 1));
}
