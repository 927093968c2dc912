// The file of entries that are not in the database yet: a header, then one entry a line. It is only
// appended to or replaced whole, so a reader needs no lock.
//
// An entry's position is where it would lie if no line had ever left this file. The database keeps
// it, and has all the entries before the header's `start`.
import { constants } from 'node:fs';
import { type FileHandle, open, rename, rm } from 'node:fs/promises';
import { codeOf } from '../model/printable.js';
import { syncDirectory, withFile } from '../sys/directory.js';
import { withLock } from '../sys/lock.js';
import { type Entry, parseEntry } from './entry.js';
import { APPEND_LOCK, type At, FORMAT, newerFormat, RECENT } from './files.js';

const DRAFT = 'draft';
const HEADER_BYTES = 4096;
const CHUNK_BYTES = 64 * 1024;
const LOCK_PATIENCE_MS = 2000;
const NEWLINE = 10;
/** Ends a line that a crash or a full disk cut short, so that it never passes for an entry. */
const CUT_SHORT = '#';

/** What the daemon knows of the entries without opening the database. */
export interface Tally {
  /** Null if the database has not been counted. */
  entries: number | null;
  oldest: number | null;
  /** The last `started` has no `stopped`. */
  running: boolean;
}

export interface Header extends Tally {
  start: number;
}

export interface RecentLine {
  position: number;
  /** The position of the next line. */
  end: number;
  bytes: Buffer;
  entry: Entry | null;
}

export class BadHeader extends Error {}

export function isRunningAfter(running: boolean, { event }: Entry): boolean {
  return event === 'started' || (running && event !== 'stopped');
}

export function isGarbled({ entry, bytes }: RecentLine): boolean {
  return !entry && bytes.toString('latin1', bytes.length - 1) !== CUT_SHORT;
}

function parseHeader(text: string): Header {
  let fields: Partial<Header & { format: number }> = {};
  try {
    fields = { ...(JSON.parse(text) as object) };
  } catch {
    // It lacks every field, then.
  }
  const { format = 0, start = NaN, entries, oldest, running } = fields;
  if (format > FORMAT) throw newerFormat(RECENT, format);
  if (format !== FORMAT || !Number.isSafeInteger(start))
    throw new BadHeader(`the first line of ${RECENT} is no header`);
  return { start, entries: entries ?? null, oldest: oldest ?? null, running: running === true };
}

export class Recent {
  private constructor(
    readonly file: FileHandle,
    readonly header: Header,
    /** What to add to a position for its offset in the file. */
    private readonly shift: number,
  ) {}

  /** Null if there is none. */
  static async open(at: At, purpose: 'read' | 'append'): Promise<Recent | null> {
    const { O_APPEND, O_NONBLOCK, O_RDWR } = constants;
    let file: FileHandle;
    try {
      file = await open(at(RECENT), purpose === 'read' ? O_NONBLOCK : O_RDWR | O_APPEND);
    } catch (error) {
      if (codeOf(error) === 'ENOENT') return null;
      throw error;
    }
    try {
      const { buffer } = await file.read(Buffer.alloc(HEADER_BYTES), 0, HEADER_BYTES, 0);
      const length = buffer.indexOf(NEWLINE) + 1;
      const header = parseHeader(buffer.toString('utf8', 0, length));
      return new Recent(file, header, length - header.start);
    } catch (error) {
      await file.close();
      throw error;
    }
  }

  /** Call under `appending`. */
  static async replace(at: At, header: Header, rest?: AsyncIterable<RecentLine[]>): Promise<void> {
    await rm(at(DRAFT), { force: true });
    await withFile(at(DRAFT), 'wx', async (file) => {
      await file.writeFile(`${JSON.stringify({ format: FORMAT, ...header })}\n`);
      for await (const lines of rest ?? [])
        await file.writeFile(
          Buffer.concat(lines.flatMap(({ bytes }) => [bytes, Buffer.of(NEWLINE)])),
        );
      await file.datasync();
    });
    await rename(at(DRAFT), at(RECENT));
    await syncDirectory(at('.'));
  }

  /** The whole lines from a position on, some at a time. */
  async *lines(from = this.header.start): AsyncGenerator<RecentLine[]> {
    let rest = Buffer.alloc(0);
    for (let position = from; ;) {
      const offset = position + this.shift + rest.length;
      const chunk = Buffer.allocUnsafe(CHUNK_BYTES);
      const { bytesRead } = await this.file.read(chunk, 0, CHUNK_BYTES, offset);
      if (bytesRead === 0) return;
      rest = Buffer.concat([rest, chunk.subarray(0, bytesRead)]);
      const lines: RecentLine[] = [];
      for (let length; (length = rest.indexOf(NEWLINE)) >= 0; position += length + 1) {
        const bytes = rest.subarray(0, length);
        rest = rest.subarray(length + 1);
        lines.push({
          position,
          end: position + length + 1,
          bytes,
          entry: parseEntry(String(bytes)),
        });
      }
      if (lines.length > 0) yield lines;
    }
  }

  /** Call under `appending`. `written` hears of each line that is whole, even if a later one fails. */
  async append(lines: string[], written: (index: number) => void): Promise<void> {
    const { size } = await this.file.stat();
    const { buffer: last } = await this.file.read(Buffer.alloc(1), 0, 1, size - 1);
    const mend = last[0] === NEWLINE ? '' : `${CUT_SHORT}\n`;
    const bytes = Buffer.from(mend + lines.map((line) => `${line}\n`).join(''));
    let done = 0;
    try {
      while (done < bytes.length) done += (await this.file.write(bytes, done)).bytesWritten;
    } finally {
      let end = mend.length;
      for (const [index, line] of lines.entries())
        if ((end += Buffer.byteLength(line) + 1) <= done) written(index);
    }
  }

  close(): Promise<void> {
    return this.file.close();
  }
}

export async function appending(at: At, work: () => Promise<void>): Promise<void> {
  if (!(await withLock(at(APPEND_LOCK), LOCK_PATIENCE_MS, work)))
    throw new Error(`another process holds ${APPEND_LOCK}`);
}
