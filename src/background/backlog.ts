// A line of files that wait. The first thousands are in a Queue. The rest follow in order, packed
// into segments, which leave memory once they are on disk.
import { messageOf } from '../model/printable.js';
import { causeOf, randomName } from '../sys/directory.js';
import { decode, encode, SEGMENT, type Spilled, type StoredSegment } from './format.js';
import { Queue } from './queue.js';
import { joined, keyOf, type QueuedFile, weightOf } from './queued-file.js';

export const MAX_FILES = 1_000_000;
const SEGMENT_WEIGHT = 500;
/** For further uses of the files that are in the queue, and for those that cannot wait. */
const SPARE_WEIGHT = 1500;
/** Urgent files can keep the queue full. A segment is let in all the same once this much has left. */
const OVERTAKING_WEIGHT = 2 * SEGMENT_WEIGHT;
/** This is the bound where there is no disk. */
const MAX_UNSAVED_BYTES = 6 * 2 ** 20;

export interface Segment extends StoredSegment {
  /** Until it is on disk. */
  bytes?: Buffer;
  /** It has been read. A checkpoint that was taken before may still have to write it. */
  used?: boolean;
}

export interface BacklogHooks {
  due(): void;
  read(name: string): Promise<Buffer>;
  /** A segment's files are lost. `why` is a sentence without its full stop. */
  lost(why: string): void;
}

export class Backlog {
  private readonly queue: Queue;
  private segments: Segment[] = [];
  /** The segment to come. */
  private readonly tail = new Map<string, Spilled>();
  private tailWeight = 0;
  private packed = 0;
  private unsavedBytes = 0;
  private loading = false;
  private weightTakenSinceLoad = 0;

  constructor(
    private readonly hooks: BacklogHooks,
    private readonly queueWeight: number,
  ) {
    this.queue = new Queue(() => hooks.due());
  }

  get size(): number {
    return this.queue.size + this.packed + this.tail.size;
  }

  get spilling(): boolean {
    return this.segments.length > 0 || this.tail.size > 0;
  }

  /** How much of its room is taken, where 1 is all. The caller keeps to that. */
  get fullness(): number {
    return Math.max(this.size / MAX_FILES, this.unsavedBytes / MAX_UNSAVED_BYTES);
  }

  /** Infinity if it is empty. */
  oldest(): number {
    const times = this.loose().map(({ queuedAt }) => queuedAt);
    return Math.min(...times, ...this.segments.map(({ oldest }) => oldest));
  }

  /** Whether such an entry is in memory, and not packed. */
  has(key: string): boolean {
    return this.queue.has(key) || this.tail.has(key);
  }

  /** One that is `urgent` goes ahead of the segments, while there is room. */
  add(file: QueuedFile, delayMs: number, urgent = false): void {
    const { weight } = this.queue;
    const fits =
      urgent || this.queue.has(keyOf(file))
        ? weight < this.queueWeight + SPARE_WEIGHT
        : weight < this.queueWeight && !this.spilling;
    if (fits) return this.queue.add(file, delayMs);
    // One that has been put off rests each time round, or a backlog of such would spin.
    const restMs = file.postponedAt === undefined ? 0 : Math.round(delayMs);
    this.spill({ file, dueAt: Math.round(Date.now() + delayMs), restMs });
    this.refill();
  }

  take(): QueuedFile | undefined {
    const file = this.queue.take();
    if (file && this.spilling) this.weightTakenSinceLoad += weightOf(file);
    this.refill();
    return file;
  }

  snapshot(): { files: QueuedFile[]; segments: Segment[] } {
    return { files: this.loose(), segments: [...this.segments] };
  }

  saved(segment: Segment): void {
    if (!segment.used) this.unsavedBytes -= segment.bytes?.length ?? 0;
    delete segment.bytes;
  }

  adopt(segments: StoredSegment[]): void {
    this.segments = [...segments, ...this.segments];
    for (const { count } of segments) this.packed += count;
    this.refill();
  }

  private loose(): QueuedFile[] {
    return [...this.queue.files(), ...Array.from(this.tail.values(), ({ file }) => file)];
  }

  private spill(spilled: Spilled): void {
    const key = keyOf(spilled.file);
    const known = this.tail.get(key);
    if (known) {
      this.tailWeight -= weightOf(known.file);
      spilled.file = joined(known.file, spilled.file);
      spilled.dueAt = Math.min(known.dueAt, spilled.dueAt);
    }
    this.tail.set(key, spilled);
    this.tailWeight += weightOf(spilled.file);
    if (this.tailWeight < SEGMENT_WEIGHT) return;

    const files = this.takeTail();
    // A copy, since the original is a view of a larger buffer.
    const bytes = Buffer.from(encode({ files }));
    const oldest = Math.min(...files.map(({ file }) => file.queuedAt));
    const threats = files.every(({ file }) => file.threat) || undefined;
    this.segments.push({ name: randomName('files-'), count: files.length, oldest, threats, bytes });
    this.packed += files.length;
    this.unsavedBytes += bytes.length;
  }

  private takeTail(): Spilled[] {
    const files = [...this.tail.values()];
    this.tail.clear();
    this.tailWeight = 0;
    return files;
  }

  private refill(): void {
    const hasRoom = this.queue.weight <= this.queueWeight - SEGMENT_WEIGHT;
    const isOverdue = this.weightTakenSinceLoad >= OVERTAKING_WEIGHT;
    if (this.loading || !this.spilling || !(hasRoom || isOverdue)) return;
    this.loading = true;
    this.weightTakenSinceLoad = 0;
    void this.loadNext().then(() => {
      this.loading = false;
      this.refill();
    });
  }

  private async loadNext(): Promise<void> {
    const [segment] = this.segments;
    const files = segment ? await this.filesOf(segment) : this.takeTail();
    // Only now, so that a checkpoint has them in one place or the other.
    if (segment) {
      this.segments.splice(this.segments.indexOf(segment), 1);
      this.packed -= segment.count;
      this.unsavedBytes -= segment.bytes?.length ?? 0;
      segment.used = true;
    }
    const now = Date.now();
    for (const { file, dueAt, restMs } of files) {
      // The clock may have been set back.
      this.queue.add(file, Math.max(restMs, Math.min(dueAt - now, dueAt - file.queuedAt)));
    }
  }

  private async filesOf({ name, bytes }: Segment): Promise<Spilled[]> {
    try {
      const stored =
        bytes ??
        (await this.hooks.read(name).catch((cause: unknown) => {
          throw new Error(`cannot be read: ${causeOf(cause)}`, { cause });
        }));
      return decode(SEGMENT, stored).files;
    } catch (error) {
      this.hooks.lost(`${name} ${messageOf(error)}`);
      return [];
    }
  }
}
