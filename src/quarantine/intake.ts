// One file's dealings with the entries while it is taken. It keeps its claims until it ends, links
// to content that is already held, and stores nothing that quarantine.max_size could not keep.
import type { FileHandle } from 'node:fs/promises';
import { formatSize } from '../policy/values.js';
import { within } from '../sys/within.js';
import type { EntryDirectory } from './entries.js';
import type { Inventory } from './inventory.js';
import { isSound, type QuarantineRecord, textOf } from './record.js';

/** Of one content. Where links are refused, every entry has a copy of its own. */
const MAX_COPIES_TRIED = 3;
/** A second copy does less harm than a longer wait for the first. */
export const SHARING_PATIENCE_MS = 5000;

type Fill = (content: FileHandle) => Promise<void>;

/** What all the files that one process takes have in common. */
export interface Shared {
  inventory: Inventory;
  /** By SHA-256, the copies that are being written. None rejects. */
  writing: Map<string, Promise<unknown>>;
}

export class Intake {
  private readonly changed = new Set<string>();
  private readonly settle: () => void;

  constructor(
    private readonly stored: EntryDirectory,
    private readonly shared: Shared,
    private readonly maxSizeBytes: number | null,
  ) {
    this.settle = shared.inventory.beginTake(this.changed);
  }

  record(id: string): Promise<QuarantineRecord | null> {
    return this.stored.record(id);
  }

  /** The same, and nobody else can then remove the entry. */
  async claim(id: string): Promise<QuarantineRecord | null> {
    return (await this.stored.claims.take(id)) ? this.stored.record(id) : null;
  }

  /** Whether a content may be held already, as far as can be told without reading it. */
  mayHold(sizeBytes: number, sha256?: string): boolean {
    const { inventory } = this.shared;
    return sha256 ? inventory.holderOf(sha256) !== undefined : inventory.hasLength(sizeBytes);
  }

  requireRoom(sizeBytes: number): Promise<void> {
    return this.stored.requireRoom(sizeBytes);
  }

  requireFit(sizeBytes: number, record?: QuarantineRecord): void {
    const { maxSizeBytes } = this;
    if (maxSizeBytes === null) return;
    if (sizeBytes + (record ? Buffer.byteLength(textOf(record)) : 0) <= maxSizeBytes) return;
    throw new Error(
      `with its record it is larger than quarantine.max_size (${formatSize(maxSizeBytes)}), so it stays where it is`,
    );
  }

  /** Adds an entry whose SHA-256 is known. `fill` is called only if no sound copy can be shared. */
  async add(id: string, record: QuarantineRecord, fill: Fill): Promise<void> {
    if (await this.addShared(id, record)) return;
    const { writing } = this.shared;
    const earlier = writing.get(record.sha256);
    const adding = (async () => {
      if (earlier) await within(SHARING_PATIENCE_MS, earlier);
      if (!earlier || !(await this.addShared(id, record))) await this.addCopy(id, record, fill);
    })();
    const ended = adding.catch(() => undefined);
    writing.set(record.sha256, ended);
    await ended;
    if (writing.get(record.sha256) === ended) writing.delete(record.sha256);
    return adding;
  }

  async addCopy(id: string, record: QuarantineRecord, fill: Fill): Promise<void> {
    this.requireFit(record.size, record);
    await this.change([id], () => this.stored.add(id, record, fill));
  }

  /** False if there is no sound copy that can be given another link. */
  async addShared(id: string, record: QuarantineRecord): Promise<boolean> {
    this.requireFit(record.size, record);
    const { inventory } = this.shared;
    for (const tried = new Set<bigint>(); tried.size < MAX_COPIES_TRIED;) {
      const holder = inventory.holderOf(record.sha256, tried);
      if (!holder) break;
      const { key } = (await this.stored.record(holder.id).catch(() => null)) ?? {};
      const link = (key: string): Promise<boolean> =>
        this.change([id], () => this.stored.addLinked(id, { ...record, key }, holder.id));
      if (key && (await link(key))) return true;
      // Where only the holder has gone, other entries may still have the same copy.
      if (key && (await this.stored.has(holder.id))) tried.add(holder.inode);
      else inventory.forget(holder.id);
    }
    return false;
  }

  /** Readies a claimed entry to be a file's only copy. `fill` is called if its content is damaged. */
  async reuse(id: string, record: QuarantineRecord, fill: Fill): Promise<void> {
    this.requireFit(record.size, record);
    const { stored } = this;
    await this.change([id], async () => {
      // Whoever added the entry may have been killed just before it became durable.
      await stored.sync();
      const sound = await stored
        .withContent(id, ({ fd }) => isSound(fd, record))
        .catch(() => false);
      if (!sound) await stored.replaceContent(id, record, fill);
      await stored.update(id, record);
    });
  }

  move(id: string, newId: string): Promise<void> {
    return this.change([id, newId], () => this.stored.move(id, newId));
  }

  discard(id: string): Promise<void> {
    return this.change([id], () => this.stored.discard(id));
  }

  async end(): Promise<void> {
    await this.stored.close().finally(this.settle);
  }

  private async change<T>(ids: string[], work: () => Promise<T>): Promise<T> {
    for (const id of ids) this.changed.add(id);
    try {
      return await work();
    } finally {
      for (const id of ids) await this.shared.inventory.read(this.stored, id);
    }
  }
}
