// Appends entries to the recent file, for the daemon or for a command. It holds a bounded number
// until then, and all its waiting for the disk is done in Node's thread pool.
import { statfs } from 'node:fs/promises';
import { withFile } from '../sys/directory.js';
import { NEARLY_FULL, roomOn } from '../sys/state-disk.js';
import { accountOf, AUDIT, type Entry, parseEntry } from './entry.js';
import { type At, DATABASE, exists, RECENT, setAside, writingIn } from './files.js';
import { appending, BadHeader, isRunningAfter, Recent, type Tally } from './recent.js';

/** For the audit entries, and as much again for the others. */
const MOST_WAITING_CHARACTERS = 2 ** 21;
/** The recent file grows to this only while it cannot be filed. */
const MOST_UNFILED_BYTES = 64 * 2 ** 20;
/** A new file's positions begin at the time, and so above those of a file that was lost. */
const POSITIONS_A_MS = 1024;

interface Waiting {
  text: string;
  isAudit: boolean;
  isStart: boolean;
}

export class Appender {
  /** Of all the entries, as of the last `write`. */
  tally: Tally = { entries: 0, oldest: null, running: false };
  unfiledBytes = 0;
  private readonly waiting = new Set<Waiting>();
  private readonly characters = { audit: 0, other: 0 };
  private counted = { header: '', upTo: 0 };

  constructor(
    readonly path: string,
    private readonly onDamage: (sentence: string) => void,
  ) {}

  get unwritten(): number {
    return this.waiting.size;
  }

  /** False if too many are waiting. */
  add(entry: Entry): boolean {
    const isAudit = accountOf(entry) === AUDIT;
    const kind = isAudit ? 'audit' : 'other';
    if (this.characters[kind] >= MOST_WAITING_CHARACTERS) return false;
    const text = JSON.stringify(entry);
    this.characters[kind] += text.length;
    this.waiting.add({ text, isAudit, isStart: entry.event === 'started' });
    return true;
  }

  discard(): void {
    for (const item of this.waiting) this.remove(item);
  }

  /** One call at a time. What it has written survives the process, and after `sync` the host. */
  write(): Promise<void> {
    return writingIn(this.path, (at) =>
      appending(at, async () => {
        const recent = await this.open(at);
        try {
          await this.count(recent);
          const shortage = await this.shortage(at);
          const batch = [...this.waiting].filter(({ isAudit }) => isAudit || !shortage);
          const isHeldBack = batch.length < this.waiting.size;
          const lines = batch.map((item) => this.lineOf(item));
          await recent.append(lines, (index) => this.remove(batch[index]));
          await this.count(recent);
          if (shortage && isHeldBack) throw new Error(shortage);
        } finally {
          await recent.close();
        }
      }),
    );
  }

  sync(): Promise<void> {
    return withFile(`${this.path}/${RECENT}`, 'r', (file) => file.datasync());
  }

  private remove(item: Waiting | undefined): void {
    if (item && this.waiting.delete(item))
      this.characters[item.isAudit ? 'audit' : 'other'] -= item.text.length;
  }

  private lineOf({ text, isStart }: Waiting): string {
    if (!isStart || !this.tally.running) return text;
    return JSON.stringify({ ...parseEntry(text), after_unclean_end: true });
  }

  /** Why only audit entries may be written. */
  private async shortage(at: At): Promise<string | null> {
    if (roomOn(await statfs(at('.'))) !== 'plenty') return NEARLY_FULL;
    return this.unfiledBytes < MOST_UNFILED_BYTES ? null : `${RECENT} is full`;
  }

  private async open(at: At): Promise<Recent> {
    const found = await Recent.open(at, 'append').catch(async (error: unknown) => {
      if (!(error instanceof BadHeader)) throw error;
      this.onDamage(await setAside(at, RECENT, 'it has no header'));
    });
    if (found) return found;
    const entries = (await exists(at(DATABASE))) ? null : 0;
    const start = Math.max(Date.now() * POSITIONS_A_MS, this.counted.upTo);
    await Recent.replace(at, { start, entries, oldest: null, running: this.tally.running });
    return this.open(at);
  }

  /** From the file, since commands append to it too. */
  private async count(recent: Recent): Promise<void> {
    const { start, ...filed } = recent.header;
    const header = JSON.stringify(recent.header);
    if (header !== this.counted.header)
      [this.counted, this.tally] = [{ header, upTo: start }, filed];
    const { tally, counted } = this;
    for await (const lines of recent.lines(counted.upTo)) {
      for (const { entry, end } of lines) {
        counted.upTo = end;
        if (!entry) continue;
        if (tally.entries !== null) tally.entries++;
        tally.oldest = Math.min(tally.oldest ?? Infinity, entry.time);
        tally.running = isRunningAfter(tally.running, entry);
      }
    }
    this.unfiledBytes = counted.upTo - start;
  }
}
