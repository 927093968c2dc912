// What a world asks of whoever knows the right answers, and the answers where nothing but the
// files ever changes.
import { marker } from '../../src/demo/samples.js';
import type { Random } from './model-random.js';

/** What this part of a file holds decides whether it is infected. Changing it keeps the size. */
export const SLOT = { start: 32, end: 32 + marker().length };
/** Of every new file, so that the size cannot tell a new file from an old one. */
export const FILE_BYTES = SLOT.end + 16;

/** An inode. */
export interface File {
  content: Buffer;
  owner: number;
  /** When each user last had it open for writing, by performance.now(). */
  writers: Map<number, number>;
}

/** An open that is about to be made. */
export interface Open {
  file: File;
  path: string;
  watched: boolean;
  readWrite: boolean;
  /** The opener has the file open for writing. */
  byHolder: boolean;
  /** Since any process of its user had: 0 if one still has. All of them run one executable. */
  sinceWriterMs: number;
}

/** Each gives an objection, or nothing. */
export interface Ruling {
  judge(result: string): string | undefined;
  /** After an open that succeeded. The world stands still meanwhile, but for `reopen`. */
  follow?(reopen: () => Promise<unknown>): Promise<string | undefined>;
}

export interface Referee {
  newContent(random: Random): Buffer;
  /** Something else for the slot of `content`. */
  newSlot(content: Buffer, random: Random): Buffer;
  isInfected(content: Buffer): boolean;
  describe(content: Buffer): string;
  changed?(file: File): void;
  expect(open: Open): Ruling;
}

const isInfected = (content: Buffer) => content.includes(marker());

/** No two files are alike, and one signature finds the infected ones. */
export const ONE_SIGNATURE: Referee = {
  newContent(random) {
    const content = random.filler(FILE_BYTES);
    if (random.below(5) < 2) marker().copy(content, SLOT.start);
    return content;
  },
  newSlot: (content, random) => (isInfected(content) ? random.filler(marker().length) : marker()),
  isInfected,
  describe: (content) => (isInfected(content) ? 'infected' : 'clean'),
  expect: ({ file, watched }) => ({
    judge(result) {
      const expected = watched && isInfected(file.content) ? 'EPERM' : 'ok';
      return result === expected ? undefined : `Expected ${expected} but got ${result}`;
    },
  }),
};
