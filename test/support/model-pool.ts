// The few contents that the files of a modelled fleet have, so that verdicts by content are used.
import { marker } from '../../src/demo/samples.js';
import type { Random } from './model-random.js';
import { FILE_BYTES, SLOT } from './model-referee.js';

/** Each has a signature of its name, at some times and on some hosts. */
export const TOKENS = ['TokenA', 'TokenB', 'TokenC', 'TokenD'];
/** Its signature is always loaded. */
export const MARKER = 'Program';
const FRAMES = 3;

const SLOTS = new Map([
  [MARKER, marker()],
  ...[...TOKENS, 'plain', 'blank'].map(
    (name) => [name, Buffer.from(name.toLowerCase().padEnd(marker().length, '0'))] as const,
  ),
]);

export function bytesOf(name: string): Buffer {
  return SLOTS.get(name)!;
}

/** The name of what is in the slot, if that is whole. */
export function slotOf(content: Buffer): string | undefined {
  return [...SLOTS].find(([, bytes]) => content.includes(bytes))?.[0];
}

export class Pool {
  /** What surrounds the slot. */
  private readonly frames: Buffer[];

  constructor(private readonly random: Random) {
    this.frames = Array.from({ length: FRAMES }, () => random.filler(FILE_BYTES));
  }

  contents(): Buffer[] {
    return this.frames.flatMap((frame) =>
      [...SLOTS.values()].map((slot) => Buffer.from(frame).fill(slot, SLOT.start, SLOT.end)),
    );
  }

  slotsOtherThan(content: Buffer): Buffer[] {
    return [...SLOTS.values()].filter((slot) => !content.includes(slot));
  }

  /** Without new contents, each would soon have been found clean under some signatures. */
  drift(): void {
    this.frames.shift();
    this.frames.push(this.random.filler(FILE_BYTES));
  }
}
