// Keeps the queue on disk. It writes a checkpoint a second after each change, and a journal in
// between, and so needs no clean stop. It leaves the disk alone while nothing happens.
import { setTimeout as sleep } from 'node:timers/promises';
import type { output } from 'zod/mini';
import type { Events } from '../model/events.js';
import { codeOf, messageOf } from '../model/printable.js';
import { isForLackOfRoom } from '../quarantine/room.js';
import { causeOf } from '../sys/directory.js';
import { Serial } from '../sys/serial.js';
import type { Segment } from './backlog.js';
import {
  CHECKPOINT,
  type Checkpoint,
  decode,
  DIRECTORIES,
  encode,
  type Journaled,
} from './format.js';
import { Journal, JOURNAL_PREFIX } from './journal.js';
import { Store } from './store.js';

const SAVE_AFTER_MS = 1000;
const RETRY_MS = 5000;
/** A save that takes this long has met a disk that hangs. */
const PATIENCE_MS = 30_000;
const READ_TRIES = 5;

export type Directories = output<typeof DIRECTORIES>;

export interface Snapshot extends Checkpoint {
  segments: Segment[];
  /** The same object for as long as they have not changed. */
  directories: Directories;
}

export interface Kept {
  adopt(checkpoint: Checkpoint, directories: Directories | undefined): void;
  /** What came after that checkpoint. Some of it may be in there too, or have been dealt with. */
  replay(entry: Journaled): void;
  /** What was stored cannot be used. `why` is a sentence without its full stop. */
  lost(why: string): void;
  /** It is taken at one moment, and all that it leaves out as done is in the log. */
  snapshot(): Promise<Snapshot>;
  /** Whether the policy has regular work for the queue. If not, no disk is no trouble. */
  isNeeded(): boolean;
  saved(segment: Segment): void;
}

export class Checkpoints {
  private readonly saves = new Serial();
  private store: Store | undefined;
  private journal: Journal | undefined;
  private loaded = false;
  private readonly segmentsOnDisk = new Set<string>();
  private directoriesOnDisk: Directories | undefined;
  private timer: NodeJS.Timeout | undefined;
  started = false;

  constructor(
    private readonly events: Events,
    private readonly path: string,
    private readonly kept: Kept,
  ) {}

  /** Says that there is something new to save. */
  changed(afterMs = SAVE_AFTER_MS): void {
    if (this.started) this.timer ??= setTimeout(() => void this.save(), afterMs).unref();
  }

  /** Says that an entry is new, or has moved. No walk might find it again. */
  added(entry: Journaled): void {
    this.journal?.add(entry);
    this.changed();
  }

  /** The first that reaches the directory also takes over what it holds. Never fails. */
  save(): Promise<void> {
    this.started = true;
    return this.saves.runOnce(async () => {
      clearTimeout(this.timer);
      this.timer = undefined;
      const hung = setTimeout(() => this.complain('its disk does not answer'), PATIENCE_MS).unref();
      try {
        await this.write(await this.open());
        this.events.emit('trouble', 'state', null);
      } catch (error) {
        this.complain(causeOf(error));
        if (this.kept.isNeeded()) this.changed(RETRY_MS);
        if (codeOf(error) !== 'ENOENT') return;
        // It has been removed, and is made again.
        await this.journal?.end();
        await this.store?.close();
        this.store = this.journal = this.directoriesOnDisk = undefined;
      } finally {
        clearTimeout(hung);
      }
    });
  }

  async read(name: string): Promise<Buffer> {
    for (let tries = 1; ; tries++) {
      try {
        if (!this.store) throw new Error('its directory has been removed');
        return await this.store.read(name);
      } catch (error) {
        if (tries === READ_TRIES || !['EMFILE', 'ENFILE', 'ENOMEM'].includes(codeOf(error) ?? ''))
          throw error;
        await sleep(SAVE_AFTER_MS);
      }
    }
  }

  private complain(why: string): void {
    const sentence = `The background queue cannot be kept in ${this.path}: ${why}. It is in memory alone, and will not outlast a restart.`;
    this.events.emit('trouble', 'state', this.kept.isNeeded() ? sentence : null);
  }

  private async open(): Promise<Store> {
    const store = (this.store ??= await Store.open(this.path));
    const journal = (this.journal ??= new Journal(store));
    if (this.loaded) return store;
    const names = await store.names();
    for (const name of names) if (name.startsWith('files-')) this.segmentsOnDisk.add(name);
    // Without these, a catch-up only scans more.
    const directories = await this.read('directories')
      .then((bytes) => decode(DIRECTORIES, bytes))
      .catch(() => undefined);
    this.loaded = true;
    const journals = names.filter((name) => name.startsWith(JOURNAL_PREFIX));
    if (names.length > journals.length) {
      const checkpoint = await this.read('checkpoint')
        .then((bytes) => decode(CHECKPOINT, bytes))
        .catch((error: unknown) => this.lose('checkpoint', error));
      if (checkpoint) this.kept.adopt(checkpoint, directories);
    }
    for (const name of journals) {
      await journal
        .replay(name, (entry) => this.kept.replay(entry))
        .catch((error: unknown) => this.lose(name, error));
    }
    return store;
  }

  private lose(name: string, error: unknown): undefined {
    const why = codeOf(error) ? `cannot be read: ${causeOf(error)}` : messageOf(error);
    this.kept.lost(`${name} ${why}`);
  }

  private async write(store: Store): Promise<void> {
    const directories = await this.writeCheckpoint(store).catch(async (error: unknown) => {
      if (!isForLackOfRoom(error)) throw error;
      await this.journal?.giveWay();
      return this.writeCheckpoint(store);
    });
    if (directories === this.directoriesOnDisk) return;
    await store.write('directories', encode(directories));
    this.directoriesOnDisk = directories;
  }

  /** In this order, so that nothing on disk ever counts on what is not there yet. */
  private async writeCheckpoint(store: Store): Promise<Directories> {
    const removeJournals = this.journal?.turn();
    const { segments, directories, ...rest } = await this.kept.snapshot();
    const listed = segments.map(({ name, count, oldest, threats }) => ({
      name,
      count,
      oldest,
      threats,
    }));
    const checkpoint = encode({ ...rest, segments: listed });
    try {
      let added = false;
      for (const segment of segments) {
        if (!segment.bytes) continue;
        await store.write(segment.name, segment.bytes);
        this.segmentsOnDisk.add(segment.name);
        this.kept.saved(segment);
        added = true;
      }
      if (added) await store.sync();
      await store.write('checkpoint', checkpoint);
      await store.sync();
      await removeJournals?.();
    } finally {
      // After a failure too, since they may be what fills the disk. One that is missed costs a walk.
      const wanted = new Set(segments.map(({ name }) => name));
      for (const name of this.segmentsOnDisk) {
        if (wanted.has(name)) continue;
        await store.remove(name);
        this.segmentsOnDisk.delete(name);
      }
    }
    return directories;
  }
}
