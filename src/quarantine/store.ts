// The quarantine as the daemon and the commands use it. A copy is durable before the original
// goes, on the way in and on the way out.
import type { QuarantineChange } from '../model/audit.js';
import type { Decision } from '../model/decision.js';
import { codeOf, escapeControls, printable } from '../model/printable.js';
import { causeOf } from '../sys/directory.js';
import { Serial } from '../sys/serial.js';
import { within } from '../sys/within.js';
import { InUseError } from './claims.js';
import { Intake, type Shared, SHARING_PATIENCE_MS } from './intake.js';
import { Inventory } from './inventory.js';
import { excessOf, type Limits } from './limits.js';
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

export interface Trimmed {
  /** The ids that were neither counted nor deleted. */
  unreadable: string[];
  faults: string[];
  /** Whether an entry that was to go is in use, or has changed. */
  putOff: boolean;
  /** When the oldest entry that may stay was taken. Infinity if there is none. */
  oldestAt: number;
}

/** Called as soon as an entry has left. */
type Gone = (change: QuarantineChange) => void;

export class Quarantine {
  private readonly preparing = new Serial();
  private readonly listing = new Serial();
  private readonly shared: Shared = { inventory: new Inventory(), writing: new Map() };
  private firstListing: Promise<unknown> | undefined;
  private swept = false;

  constructor(readonly directory: string) {}

  /** Stores a file, then removes its name unless it is live. If this throws, it is untouched. */
  async take(d: Decision, file: Scanned, maxSizeBytes: number | null = null): Promise<Taken> {
    let intake: Intake | undefined;
    try {
      return await take(d, file, (work) =>
        this.naming(async () => work((intake ??= await this.beginIntake(maxSizeBytes)))),
      );
    } finally {
      await intake?.end();
    }
  }

  /** Oldest first. An entry that cannot be read hides no other. */
  async list(): Promise<{ entries: Entry[]; faults: string[] }> {
    const entries: Entry[] = [];
    const faults: string[] = [];
    await this.withEntries(async (stored) => {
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
      await stored.claims.take(id);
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
  delete(prefix: string, gone?: Gone): Promise<string> {
    return this.withEntry(prefix, async (stored, id) => {
      await stored.claims.take(id);
      if (!(await stored.has(id))) throw new Error(`${id} has just been restored or deleted`);
      const record = await stored.record(id).catch(() => null);
      await stored.discard(id, () => gone?.(changeOf('delete', id, record)));
      return id;
    });
  }

  /** Deletes entries that `list` gave, unless they have been taken anew since. Gives the faults. */
  async deleteListed(entries: Entry[], gone: Gone): Promise<string[]> {
    const faults: string[] = [];
    await this.withEntries(async (stored) => {
      for (const { id, record } of entries) {
        await deleteUnchanged(stored, id, Date.parse(record.time), 'delete', gone).catch(
          (error: unknown) => faults.push(`cannot delete ${id}: ${causeOf(error)}`),
        );
      }
    });
    return faults;
  }

  /** Deletes what the limits leave no place for. No other entry goes in place of one that cannot. */
  async trim(limits: Limits, gone: Gone, signal: AbortSignal): Promise<Trimmed> {
    const { inventory } = this.shared;
    const trimmed: Trimmed = { unreadable: [], faults: [], putOff: false, oldestAt: Infinity };
    if (!this.swept) await this.preparing.run(() => this.sweep());
    await this.withEntries(async (stored) => {
      await this.refresh();
      const staying = new Set(inventory.settled());
      for (const { item, cause } of excessOf([...staying], limits, Date.now())) {
        if (signal.aborted) break;
        staying.delete(item);
        try {
          if (!(await deleteUnchanged(stored, item.id, item.takenAt, cause, gone)))
            trimmed.putOff = true;
        } catch (error) {
          if (error instanceof InUseError) trimmed.putOff = true;
          else trimmed.faults.push(`cannot delete ${item.id}: ${causeOf(error)}`);
        }
        await inventory.read(stored, item.id);
      }
      for (const { takenAt } of staying) trimmed.oldestAt = Math.min(trimmed.oldestAt, takenAt);
      trimmed.unreadable = [...inventory.unreadable.keys()];
    });
    return trimmed;
  }

  private async withEntry<T>(
    prefix: string,
    work: (stored: EntryDirectory, id: string) => Promise<T>,
  ): Promise<T> {
    const result = await this.withEntries(async (stored) => {
      const [id, ...more] = (await stored.ids()).filter((id) => prefix && id.startsWith(prefix));
      if (more.length) throw new Error(`${more.length + 1} ids begin with ${prefix}; give more`);
      return id === undefined ? undefined : work(stored, id);
    });
    if (result !== undefined) return result;
    throw new Error(`nothing in ${this.directory} has the id "${escapeControls(prefix)}"`);
  }

  private async beginIntake(maxSizeBytes: number | null): Promise<Intake> {
    // Files are taken side by side. None may find the directory half made, or have its draft swept.
    await this.preparing.runOnce(() =>
      EntryDirectory.create(this.directory).then(() => this.sweep()),
    );
    await (this.firstListing ??= within(SHARING_PATIENCE_MS, this.refresh()).catch(
      () => (this.firstListing = undefined),
    ));
    const stored = await EntryDirectory.open(this.directory);
    if (!stored) throw new Error(`${this.directory} has been removed`);
    return new Intake(stored, this.shared, maxSizeBytes);
  }

  private async sweep(): Promise<void> {
    if (!this.swept) await this.withEntries((stored) => stored.sweep());
    this.swept = true;
  }

  private refresh(): Promise<void> {
    const { inventory } = this.shared;
    return this.listing.runOnce(() => this.withEntries((stored) => inventory.refresh(stored)));
  }

  /** Gives undefined when the directory does not exist. */
  private withEntries<T>(work: (stored: EntryDirectory) => Promise<T>): Promise<T | undefined> {
    return this.naming(async () => {
      const stored = await EntryDirectory.open(this.directory);
      return stored ? work(stored).finally(() => stored.close()) : undefined;
    });
  }

  /** Has a failed system call say that it was the quarantine's. */
  private naming<T>(work: () => Promise<T>): Promise<T> {
    return work().catch((error: unknown) => {
      if (!codeOf(error)) throw error;
      throw new Error(`cannot use the quarantine in ${this.directory}: ${causeOf(error)}`, {
        cause: error,
      });
    });
  }
}

export function changeOf(
  cause: QuarantineChange['cause'],
  id: string,
  record: QuarantineRecord | null,
): QuarantineChange {
  return {
    cause,
    quarantine_id: id,
    path: record && printable(Buffer.from(record.path_base64, 'base64')),
    signature: record && record.signature,
    sha256: record && record.sha256,
    size: record && record.size,
  };
}

/** False if the entry has gone, or is no longer the one that was taken then. */
async function deleteUnchanged(
  stored: EntryDirectory,
  id: string,
  takenAt: number,
  cause: QuarantineChange['cause'],
  gone: Gone,
): Promise<boolean> {
  // A limit waits for no entry: it looks again soon.
  if (!(await stored.claims.take(id, cause === 'delete' ? undefined : 0))) return false;
  try {
    const record = await stored.record(id);
    if (!record || Date.parse(record.time) !== takenAt) return false;
    await stored.discard(id, () => gone(changeOf(cause, id, record)));
    return true;
  } finally {
    await stored.claims.release(id);
  }
}

async function entryOf(stored: EntryDirectory, id: string): Promise<Entry> {
  const record = await stored.record(id);
  if (!record) throw new Error(`${id} has just been restored or deleted`);
  return { id, record };
}
