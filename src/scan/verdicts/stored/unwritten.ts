// Changes that are not in the database yet, in bounded memory. Of one that cannot be kept, only its
// slice is remembered: no row there is believed until all of them have been removed.
import type { KnownVerdict } from '../../../model/signatures.js';
import { type Batch, type Change, SLICE_DIGITS, sliceOf } from './protocol.js';

const MOST_CHANGES = 10_000;
/** Look-ups wait while a batch is written. */
const BATCH_SIZE = 64;

export class Unwritten {
  private readonly changes = new Map<string, KnownVerdict | null>();
  /** A bit for each slice. */
  private outdated: Int32Array | undefined;
  private outdatedCount = 0;
  private writing: Batch | undefined;

  get hasChanges(): boolean {
    return this.changes.size > 0;
  }

  get hasFullBatch(): boolean {
    return this.changes.size >= BATCH_SIZE;
  }

  get isEmpty(): boolean {
    return !this.hasChanges && this.outdatedCount === 0;
  }

  /** Null if there is no verdict, whatever the database has. Undefined if that decides. */
  get(sha256: string): KnownVerdict | null | undefined {
    const change = this.changes.get(sha256);
    if (change !== undefined) return change;
    const slice = sliceOf(sha256);
    return this.isOutdated(slice) || this.writing?.slices.includes(slice) ? null : undefined;
  }

  set(sha256: string, verdict: KnownVerdict | null): void {
    if (this.changes.size < MOST_CHANGES || this.changes.has(sha256))
      this.changes.set(sha256, verdict);
    else this.outdate(sliceOf(sha256));
  }

  /** The next batch, unless one is being written. `settle` must follow. */
  take(): Batch | undefined {
    if (this.writing) return undefined;
    const changes: Change[] = [];
    for (const change of this.changes) if (changes.push(change) === BATCH_SIZE) break;
    const slices = this.takeSlices();
    return (this.writing = { slices, changes, last: this.outdatedCount === 0 });
  }

  /** Without `outdated`, the batch's fate is unknown and it will be taken again. */
  settle(outdated: number[] | undefined): void {
    const { slices = [], changes = [] } = this.writing ?? {};
    this.writing = undefined;
    for (const slice of outdated ?? slices) this.outdate(slice);
    if (!outdated) return;
    for (const [sha256, verdict] of changes)
      if (this.changes.get(sha256) === verdict) this.changes.delete(sha256);
  }

  private isOutdated(slice: number): boolean {
    return Boolean((this.outdated?.[slice >> 5] ?? 0) & (1 << (slice & 31)));
  }

  private outdate(slice: number): void {
    if (this.isOutdated(slice)) return;
    this.outdated ??= new Int32Array(16 ** SLICE_DIGITS / 32);
    this.outdated[slice >> 5]! |= 1 << (slice & 31);
    this.outdatedCount++;
  }

  private takeSlices(): number[] {
    const { outdated } = this;
    const slices: number[] = [];
    for (let word = 0; outdated && this.outdatedCount > 0 && slices.length < BATCH_SIZE; word++) {
      for (let bit = 0; outdated[word]; bit++) {
        if (!(outdated[word]! & (1 << bit))) continue;
        outdated[word]! &= ~(1 << bit);
        this.outdatedCount--;
        slices.push(word * 32 + bit);
      }
    }
    return slices;
  }
}
