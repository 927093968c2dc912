// What the daemon remembers of each entry, so that it reads no record twice to find a content or
// to add up the size. Commands change the directory behind it, so nothing here is acted on unchecked.
import type { EntryDirectory, Footprint } from './entries.js';

/** An entry that could not be read is tried again after this. */
export const UNREADABLE_MS = 60_000;

export interface Item extends Footprint {
  id: string;
  sha256: string;
  takenAt: number;
  /** Counts this daemon's takes, whose order no change of the clock upsets. 0 for what it found. */
  turn: number;
}

export class Inventory {
  /** By id, when each was last tried. */
  readonly unreadable = new Map<string, number>();
  private readonly items = new Map<string, Item>();
  private readonly byContent = new Map<string, Item[]>();
  /** How many items have a content of each length. */
  private readonly lengths = new Map<number, number>();
  /** For each file that is being taken, the ids that it may yet keep or drop. */
  private readonly unsettled = new Set<ReadonlySet<string>>();
  private turns = 0;

  /** Lists the names, and reads only the records that are new to it. */
  async refresh(stored: EntryDirectory): Promise<void> {
    const known = [...this.items.keys(), ...this.unreadable.keys()];
    const ids = new Set(await stored.ids());
    for (const id of known) if (!ids.has(id)) this.forget(id);
    for (const id of ids) {
      const triedAt = this.unreadable.get(id) ?? -Infinity;
      if (!this.items.has(id) && performance.now() - triedAt >= UNREADABLE_MS)
        await this.read(stored, id);
    }
  }

  /** For an entry that has come, gone or changed. Never rejects. */
  async read(stored: EntryDirectory, id: string): Promise<void> {
    try {
      const record = await stored.record(id);
      if (!record) return this.forget(id);
      const footprint = await stored.footprint(id);
      const turn = this.items.get(id)?.turn ?? 0;
      const { sha256, time } = record;
      this.forget(id);
      this.add({ id, sha256, takenAt: Date.parse(time), turn, ...footprint });
    } catch {
      this.forget(id);
      if (await stored.has(id)) this.unreadable.set(id, performance.now());
    }
  }

  forget(id: string): void {
    this.unreadable.delete(id);
    const item = this.items.get(id);
    if (!item) return;
    this.items.delete(id);
    const same = this.byContent.get(item.sha256) ?? [];
    same.splice(same.indexOf(item), 1);
    if (same.length === 0) this.byContent.delete(item.sha256);
    this.countLength(item, -1);
  }

  /** The ids that come into `ids` are left out of `settled` until the result is called. */
  beginTake(ids: ReadonlySet<string>): () => void {
    this.unsettled.add(ids);
    return () => {
      this.unsettled.delete(ids);
      for (const id of ids) {
        const item = this.items.get(id);
        if (item) item.turn = ++this.turns;
      }
    };
  }

  /** Oldest first. */
  settled(): Item[] {
    const unsettled = new Set([...this.unsettled].flatMap((ids) => [...ids]));
    return [...this.items.values()]
      .filter(({ id }) => !unsettled.has(id))
      .sort((a, b) => a.turn - b.turn || a.takenAt - b.takenAt);
  }

  /** The latest entry with that content, apart from those whose copy is one of `inodes`. */
  holderOf(sha256: string, inodes: ReadonlySet<bigint> = new Set()): Item | undefined {
    return this.byContent.get(sha256)?.findLast(({ inode }) => !inodes.has(inode));
  }

  hasLength(bytes: number): boolean {
    return this.lengths.has(bytes);
  }

  private add(item: Item): void {
    this.items.set(item.id, item);
    const same = this.byContent.get(item.sha256);
    if (same) same.push(item);
    else this.byContent.set(item.sha256, [item]);
    this.countLength(item, 1);
  }

  private countLength({ contentBytes }: Item, change: number): void {
    const count = (this.lengths.get(contentBytes) ?? 0) + change;
    if (count > 0) this.lengths.set(contentBytes, count);
    else this.lengths.delete(contentBytes);
  }
}
