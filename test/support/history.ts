// Writes and reads a history as the daemon and the command do.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { stringify } from 'yaml';
import { Appender } from '../../src/history/appender.js';
import { type Entry, entryOf } from '../../src/history/entry.js';
import { historyPath } from '../../src/history/files.js';
import { fileRecent } from '../../src/history/filing.js';
import { EVERYTHING, type Filter } from '../../src/history/filter.js';
import { Reader } from '../../src/history/reader.js';

const DAY_MS = 86_400_000;

export function detection(path: string, fields: Record<string, unknown> = {}): Entry {
  const msg = `Found Test.Sample in "${path}".`;
  return entryOf({ level: 50, time: Date.now(), event: 'detection', msg, path, uid: 0, ...fields });
}

export function parseLines<T = Entry>(text: string): T[] {
  return text
    .split('\n')
    .slice(0, -1)
    .map((line) => JSON.parse(line));
}

function refuse(damage: string): never {
  throw new Error(damage);
}

export class TestHistory {
  readonly path: string;
  private readonly appender: Appender;

  constructor(readonly stateDirectory: string) {
    this.path = historyPath(stateDirectory);
    this.appender = new Appender(this.path, refuse);
  }

  /** A policy file that names the state directory, and lies in it. */
  policyFile(): string {
    const file = join(this.stateDirectory, 'policy.yaml');
    writeFileSync(file, stringify({ version: 1, state: { directory: this.stateDirectory } }));
    return file;
  }

  async append(entries: Iterable<Entry>): Promise<void> {
    for (const entry of entries) while (!this.appender.add(entry)) await this.appender.write();
    await this.appender.write();
  }

  file(limits = {}, onDamage: (sentence: string) => void = refuse): Promise<void> {
    return fileRecent(
      this.path,
      { maxAgeMs: 36500 * DAY_MS, maxEntries: 1e8, ...limits },
      onDamage,
    );
  }

  async read(filter: Partial<Filter> = {}): Promise<Entry[]> {
    const reader = new Reader(this.path, { ...EVERYTHING, ...filter }, refuse);
    const all: Entry[] = [];
    try {
      for await (const entries of reader.news()) all.push(...entries);
    } finally {
      await reader.close();
    }
    return all;
  }
}
