// Writes a synthetic ClamAV database: seeded, harmless, and about as dear to scan with as the
// official one. `full` has that one's 3.6 million signatures, in a guessed mix. `lite` leaves out
// those for Windows programs and most hashes, which cost memory but next to no time for other files.
import { createCipheriv } from 'node:crypto';
import { closeSync, openSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

export const DATABASES = ['lite', 'full'] as const;
export type Database = (typeof DATABASES)[number];

/** How many body and logical signatures there are for one of ClamAV's target types. */
interface Kind {
  target: number;
  bodies: number;
  logical: number;
}

const COMMON: Kind[] = [
  { target: 0, bodies: 5000, logical: 2000 }, // Any file
  { target: 3, bodies: 2500, logical: 500 }, // HTML
  { target: 6, bodies: 200, logical: 3000 }, // ELF
  { target: 7, bodies: 2300, logical: 500 }, // Text
];
const WINDOWS: Kind = { target: 1, bodies: 90_000, logical: 306_000 };
const MIXES: Record<Database, { kinds: Kind[]; fileHashes: number; sectionHashes: number }> = {
  lite: { kinds: COMMON, fileHashes: 100_000, sectionHashes: 0 },
  full: { kinds: [...COMMON, WINDOWS], fileHashes: 1_250_000, sectionHashes: 1_980_000 },
};

const SEED = 'fangate database';
const PREFIX_BYTES = 4;

class Inventor {
  private readonly keystream = createCipheriv('aes-128-ctr', SEED, Buffer.alloc(16));
  private block = Buffer.alloc(0);
  private used = 0;
  /** Machine code and text, of which every machine that runs this has a copy. */
  private readonly specimen = readFileSync(process.execPath);

  body(): string {
    if (this.between(0, 100) >= 20) return this.pattern(this.between(24, 144));
    return `${this.pattern(20)}{1-40}${this.pattern(20)}`;
  }

  /** An expression that needs all of its patterns, and the patterns. */
  logical(): string {
    const patterns = Array.from({ length: this.between(0, 100) < 64 ? 5 : 3 }, () => {
      const share = this.between(0, 100);
      const modifier = share < 8 ? '::w' : share < 15 ? '::i' : '';
      return this.pattern(this.between(10, 36)) + modifier;
    });
    return [patterns.map((_, index) => index).join('&'), ...patterns].join(';');
  }

  /** Sizes run from 512 bytes to 4 MiB, as many in each doubling. */
  fileHash(): string {
    return `${this.hex(16)}:${Math.floor(512 * 2 ** (this.between(0, 13_000) / 1000))}`;
  }

  sectionHash(): string {
    return `${512 * this.between(1, 2001)}:${this.hex(16)}`;
  }

  /** Its start occurs in real files, which keeps the matcher busy. The rest occurs nowhere. */
  private pattern(bytes: number): string {
    let prefix: Buffer;
    do {
      const offset = this.between(0, this.specimen.length - PREFIX_BYTES);
      prefix = this.specimen.subarray(offset, offset + PREFIX_BYTES);
    } while (prefix.some((byte, index) => byte === 0 || prefix.indexOf(byte) < index));
    return prefix.toString('hex') + this.hex(bytes - PREFIX_BYTES);
  }

  private between(least: number, beyond: number): number {
    return least + (this.next(4).readUInt32BE() % (beyond - least));
  }

  private hex(bytes: number): string {
    return this.next(bytes).toString('hex');
  }

  private next(bytes: number): Buffer {
    if (this.used + bytes > this.block.length) {
      this.block = this.keystream.update(Buffer.alloc(2 ** 16));
      this.used = 0;
    }
    return this.block.subarray(this.used, (this.used += bytes));
  }
}

function writeLines(path: string, count: number, line: (n: number) => string): void {
  if (count === 0) return;
  const fd = openSync(path, 'w');
  let text = '';
  for (let n = 1; n <= count; n++) {
    text += `${line(n)}\n`;
    if (n < count && text.length < 2 ** 20) continue;
    writeFileSync(fd, text);
    text = '';
  }
  closeSync(fd);
}

export function writeDatabase(directory: string, database: Database): void {
  const { kinds, fileHashes, sectionHashes } = MIXES[database];
  const invent = new Inventor();
  const file = (name: string) => join(directory, `synthetic-${name}`);
  for (const { target, bodies, logical } of kinds) {
    writeLines(
      file(`${target}.ndb`),
      bodies,
      (n) => `Synthetic.Body${target}-${n}:${target}:*:${invent.body()}`,
    );
    writeLines(
      file(`${target}.ldb`),
      logical,
      (n) => `Synthetic.Logical${target}-${n};Engine:81-255,Target:${target};${invent.logical()}`,
    );
  }
  writeLines(file('files.hsb'), fileHashes, (n) => `${invent.fileHash()}:Synthetic.File-${n}:73`);
  writeLines(
    file('sections.mdb'),
    sectionHashes,
    (n) => `${invent.sectionHash()}:Synthetic.Section-${n}`,
  );
}
