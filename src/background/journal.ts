// Writes down each entry as it comes, for a crash before the next checkpoint. No walk would find a
// file that has left its watch by then, or learn who opened one. It is not synced: that would cost
// every entry a wait for the disk, and helps only when the power fails.
import { setTimeout as sleep } from 'node:timers/promises';
import { isForLackOfRoom } from '../quarantine/room.js';
import { randomName } from '../sys/directory.js';
import { Serial } from '../sys/serial.js';
import { decodeLine, encodeLine, type Journaled } from './format.js';
import type { Store } from './store.js';

export const JOURNAL_PREFIX = 'journal-';
/** Between two writes, so that a flood shares them. */
const REST_MS = 5;
/** Beyond these, for a disk that is slow or a checkpoint that is late, entries wait for the latter. */
const MAX_UNWRITTEN = 2 ** 20;
const MAX_LENGTH = 32 * 2 ** 20;
/** It is far larger than the checkpoint, which has the better claim to the last of a disk. */
const FULL_DISK_PAUSE_MS = 60_000;

export class Journal {
  private readonly writes = new Serial();
  private name = randomName(JOURNAL_PREFIX);
  private readonly onDisk = new Set<string>();
  private unwritten = '';
  /** Of all its files. */
  private length = 0;
  private pausedUntil = 0;

  constructor(private readonly store: Store) {}

  /** Passes on what an earlier daemon wrote there. Throws with the end of a sentence about the file. */
  async replay(name: string, adopt: (entry: Journaled) => void): Promise<void> {
    this.onDisk.add(name);
    for await (const line of this.store.lines(name)) {
      const entry = decodeLine(line);
      if (entry) adopt(entry);
    }
  }

  add(entry: Journaled): void {
    if (this.unwritten.length >= MAX_UNWRITTEN || this.length >= MAX_LENGTH) return;
    if (performance.now() < this.pausedUntil) return;
    const line = encodeLine(entry);
    if (!this.unwritten) void this.writes.run(() => this.write());
    this.unwritten += line;
    this.length += line.length;
  }

  /** Begins a new file. Gives a way to remove the others, once a checkpoint has taken their place. */
  turn(): () => Promise<void> {
    const [past, length] = [[...this.onDisk], this.length];
    this.name = randomName(JOURNAL_PREFIX);
    return async () => {
      await this.writes.run(() => this.remove(past));
      this.length = Math.max(this.length - length, 0);
    };
  }

  /** For a full disk: gives back what it has taken, and pauses. */
  giveWay(): Promise<void> {
    return this.writes.run(() => this.clear());
  }

  /** Call before the store is closed, since its directory is reached by a descriptor. */
  end(): Promise<void> {
    this.pausedUntil = Infinity;
    return this.writes.run(() => Promise.resolve());
  }

  private async write(): Promise<void> {
    const lines = this.unwritten;
    this.unwritten = '';
    if (performance.now() < this.pausedUntil) return;
    this.onDisk.add(this.name);
    // The next checkpoint meets any other fault too, and reports it.
    await this.store.append(this.name, lines).catch(async (error: unknown) => {
      if (isForLackOfRoom(error)) await this.clear();
    });
    await sleep(REST_MS);
  }

  private async clear(): Promise<void> {
    this.pausedUntil = Math.max(this.pausedUntil, performance.now() + FULL_DISK_PAUSE_MS);
    this.length = 0;
    await this.remove([...this.onDisk]).catch(() => undefined);
  }

  private async remove(names: string[]): Promise<void> {
    for (const name of names) {
      await this.store.remove(name);
      this.onDisk.delete(name);
    }
  }
}
