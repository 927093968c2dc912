// Keeps each scanner's last set in the state directory. Without the file, a restart costs scans.
import { mkdir, readFile, rename, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { Serial } from '../../../sys/serial.js';
import { within } from '../../../sys/within.js';
import type { Known } from './known.js';

const FORMAT = 1;
const READ_LIMIT_MS = 2000;

/** What was found out about one clamd process, and could not be found out later. */
export interface ProcessFacts {
  /** Its boot, process id and start time. */
  process: string;
  /** The clamd.conf that it read, less the options that do not matter here. Null if unknown. */
  conf: string | null;
  /** The stamp of each database that it has loaded, by name. Null if unknown. */
  loaded: Record<string, string> | null;
  /** It was seen to load something other than what was on disk. */
  astray: boolean;
}

export interface Entry {
  known: Known;
  facts: ProcessFacts | null;
}

function isEntry(entry: Entry): boolean {
  const { known, facts } = entry;
  const { id, shareable, bounded, notBefore } = known.set;
  const are = (type: string, ...values: unknown[]): boolean =>
    values.every((value) => typeof value === type);
  return (
    are('string', id, known.engine) &&
    /^[0-9a-f]{32}$/.test(id) &&
    ['files', 'loads', 'version'].includes(known.knownBy) &&
    are('boolean', shareable, bounded) &&
    are('number', notBefore, known.daily, known.timestamp) &&
    (facts === null ||
      (are('string', facts.process, facts.conf ?? '') && are('object', facts.loaded)))
  );
}

export class RememberedSets {
  private readonly file: string;
  private readonly writes = new Serial();
  private read: Promise<Map<string, Entry> | undefined> | undefined;
  private wanted = '';
  private written = '';

  constructor(stateDirectory: string) {
    this.file = join(stateDirectory, 'signatures.json');
  }

  /** What the last run knew. */
  async recall(address: string): Promise<Entry | undefined> {
    this.read ??= within(READ_LIMIT_MS, this.load()).catch(() => undefined);
    return (await this.read)?.get(address);
  }

  /** Returns at once. A write that fails is tried again at the next call. */
  keep(scanners: [address: string, entry: Entry][]): void {
    this.wanted = `${JSON.stringify({ format: FORMAT, scanners })}\n`;
    if (this.wanted !== this.written) this.writes.runOnce(() => this.save()).catch(() => undefined);
  }

  private async load(): Promise<Map<string, Entry> | undefined> {
    const { format, scanners } = JSON.parse(await readFile(this.file, 'utf8')) as {
      format: unknown;
      scanners: [string, Entry][];
    };
    return format === FORMAT ? new Map(scanners.filter(([, entry]) => isEntry(entry))) : undefined;
  }

  private async save(): Promise<void> {
    const text = this.wanted;
    const draft = `${this.file}.new`;
    await mkdir(dirname(this.file), { recursive: true, mode: 0o700 });
    await writeFile(draft, text, { mode: 0o600 });
    await rename(draft, this.file);
    this.written = text;
  }
}
