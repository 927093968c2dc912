// Keeps track of the files that the quarantine's disk has no room for, and of when to try each again.
import type { Events } from '../model/events.js';

const FIRST_REST_MS = 1000;
const LONGEST_REST_MS = 30_000;
const MAX_FILES = 10_000;
/** With no refusal for this long, no file is waiting any more. */
const LAPSE_MS = 4 * LONGEST_REST_MS;

export class FullQuarantine {
  /** By file id. */
  private readonly refused = new Map<string, { restMs: number; until: number }>();
  private lapse: NodeJS.Timeout | undefined;

  constructor(private readonly events: Events) {}

  /** With too many to remember, a new one waits for a place among them. */
  isResting(fileId: string): boolean {
    const known = this.refused.get(fileId);
    return known ? performance.now() < known.until : this.refused.size >= MAX_FILES;
  }

  /** True the first time for each file. */
  refuse(fileId: string, directory: string): boolean {
    const known = this.refused.get(fileId);
    const restMs = known ? Math.min(2 * known.restMs, LONGEST_REST_MS) : FIRST_REST_MS;
    this.refused.set(fileId, { restMs, until: performance.now() + restMs });
    clearTimeout(this.lapse);
    this.lapse = setTimeout(() => this.end(), LAPSE_MS).unref();
    const sentence = `The quarantine in ${directory} is full, so files stay where they are until it has room: "fangate quarantine delete" frees some.`;
    this.events.emit('trouble', 'quarantine', sentence);
    return !known;
  }

  forget(fileId: string): void {
    if (this.refused.delete(fileId) && this.refused.size === 0) this.end();
  }

  private end(): void {
    clearTimeout(this.lapse);
    this.refused.clear();
    this.events.emit('trouble', 'quarantine', null);
  }
}
