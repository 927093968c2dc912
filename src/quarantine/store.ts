// The quarantine as the daemon and the commands use it. A copy is durable before the original
// goes, on the way in and on the way out.
import type { Decision } from '../model/decision.js';
import { codeOf, escapeControls, printable } from '../model/printable.js';
import { causeOf } from '../sys/directory.js';
import { Serial } from '../sys/serial.js';
import { idOf, leftIdOf, type QuarantineRecord } from './record.js';
import { rebuild } from './restore.js';
import { EntryDirectory } from './entries.js';
import { type Scanned, take, type Taken } from './take.js';

export interface Entry {
  id: string;
  record: QuarantineRecord;
}

export interface Restored extends Entry {
  path: Buffer;
  warnings: string[];
  /** Whether the entry is still held. */
  kept: boolean;
}

export class Quarantine {
  private readonly preparing = new Serial();
  private swept = false;

  constructor(private readonly directory: string) {}

  /** Stores a file, then removes its name unless it is live. If this throws, it is untouched. */
  take(d: Decision, file: Scanned): Promise<Taken> {
    return take(d, file, (work) => this.withEntries('create', work));
  }

  /** Oldest first. An entry that cannot be read hides no other. */
  async list(): Promise<{ entries: Entry[]; faults: string[] }> {
    const entries: Entry[] = [];
    const faults: string[] = [];
    await this.withEntries('existing', async (stored) => {
      for (const id of await stored.ids()) {
        const record = await stored.record(id).catch((error) => void faults.push(causeOf(error)));
        if (record) entries.push({ id, record });
      }
    });
    entries.sort((a, b) => Date.parse(a.record.time) - Date.parse(b.record.time));
    return { entries, faults };
  }

  show(prefix: string): Promise<Entry> {
    return this.withEntry(prefix, entryOf);
  }

  /** To where it came from, or to the absolute path `to`. */
  restore(prefix: string, to?: Buffer): Promise<Restored> {
    return this.withEntry(prefix, async (stored, id) => {
      const { record } = await entryOf(stored, id);
      const path = to ?? Buffer.from(record.path_base64, 'base64');
      try {
        if (!to && !record.path_verified) {
          throw new Error('that path did not lead to the file when it was taken; use --to');
        }
        const { stats, warnings } = await stored.withContent(id, (content) =>
          rebuild(record, content, path),
        );
        // With a reused inode number and no birth time, a daemon that detects the restored file
        // would take this entry for its copy.
        const ids = [idOf(stats, record.sha256), leftIdOf(stats, record.signature)];
        const kept = warnings.length > 0 || ids.includes(id);
        if (!kept) await stored.discard(id);
        return { id, record, path, warnings, kept };
      } catch (error) {
        throw new Error(`cannot restore ${id} to ${printable(path)}: ${causeOf(error)}`, {
          cause: error,
        });
      }
    });
  }

  /** Works on a damaged entry too. Gives the full id. */
  delete(prefix: string): Promise<string> {
    return this.withEntry(prefix, async (stored, id) => {
      await stored.discard(id);
      return id;
    });
  }

  private async withEntry<T>(
    prefix: string,
    work: (stored: EntryDirectory, id: string) => Promise<T>,
  ): Promise<T> {
    const result = await this.withEntries('existing', async (stored) => {
      const [id, ...more] = (await stored.ids()).filter((id) => prefix && id.startsWith(prefix));
      if (more.length) throw new Error(`${more.length + 1} ids begin with ${prefix}; give more`);
      return id === undefined ? undefined : work(stored, id);
    });
    if (result !== undefined) return result;
    throw new Error(`nothing in ${this.directory} has the id "${escapeControls(prefix)}"`);
  }

  /** Files are taken side by side. None may find the directory half made, or have its draft swept. */
  private async prepare(): Promise<void> {
    await EntryDirectory.create(this.directory);
    if (!this.swept) await this.withEntries('existing', (stored) => stored.sweep());
    this.swept = true;
  }

  /** Gives undefined when the directory does not exist. */
  private withEntries<T>(need: 'create', work: (stored: EntryDirectory) => Promise<T>): Promise<T>;
  private withEntries<T>(
    need: 'existing',
    work: (stored: EntryDirectory) => Promise<T>,
  ): Promise<T | undefined>;
  private async withEntries<T>(
    need: 'create' | 'existing',
    work: (stored: EntryDirectory) => Promise<T>,
  ): Promise<T | undefined> {
    let stored: EntryDirectory | null = null;
    try {
      if (need === 'create') await this.preparing.runOnce(() => this.prepare());
      stored = await EntryDirectory.open(this.directory);
      if (!stored && need === 'create') throw new Error(`${this.directory} has been removed`);
      return stored ? await work(stored) : undefined;
    } catch (error) {
      if (!codeOf(error)) throw error;
      throw new Error(`cannot use the quarantine in ${this.directory}: ${causeOf(error)}`, {
        cause: error,
      });
    } finally {
      await stored?.close();
    }
  }
}

async function entryOf(stored: EntryDirectory, id: string): Promise<Entry> {
  const record = await stored.record(id);
  if (!record) throw new Error(`${id} has just been restored or deleted`);
  return { id, record };
}
