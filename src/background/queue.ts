// The files that wait for a scan while no process waits for them. It names each by what it is and
// holds no descriptor, so a file may be renamed meanwhile, and its filesystem unmounted.
import type { Use } from '../model/decision.js';
import { latin1Of, type Raw } from '../model/raw.js';

const MAX_USES = 50_000;
const MAX_USES_OF_FILE = 256;
/** Files that fall due within this time of each other share a timer. */
const TICK_MS = 25;
/** A file that is written again and again is still scanned this often. */
const MAX_DEFERRAL_MS = 10_000;

export interface QueuedFile {
  /** Of its filesystem. */
  device: string;
  /** Empty if only the path of its last use leads to it. */
  handle: Raw;
  uses: Use[];
  /** It is to be left alone until no process has it open for writing. */
  afterWriters?: boolean;
  /** When it was first put off, and how often its scan has failed. */
  postponedAt?: number;
  failures?: number;
}

interface Entry {
  file: QueuedFile;
  added: number;
  tick: number;
}

function keyOf({ device, handle, uses }: QueuedFile): string {
  return `${device} ${latin1Of(handle) || uses.map(({ path }) => latin1Of(path)).at(-1)}`;
}

function isRepeat(known: Use, use: Use): boolean {
  if (known.cause !== use.cause) return false;
  return use.cause !== 'opened' || (known.opener.pid === use.opener.pid && known.path === use.path);
}

function merged(known: Use[], more: Use[]): Use[] {
  let uses = known;
  for (const use of more) {
    const repeat = uses.find((each) => isRepeat(each, use));
    if (!repeat && use.cause === 'opened' && uses.length >= MAX_USES_OF_FILE) continue;
    // A process that has already gone cannot be named, but an earlier event may have named it.
    const opener = repeat && use.opener.uid < 0 ? repeat.opener : use.opener;
    uses = [...uses.filter((each) => each !== repeat), { ...use, opener }];
  }
  // A writer that may have read the file is worth naming only if nobody else is.
  const sure = uses.filter(({ cause }) => cause !== 'opened_to_write');
  return sure.length > 0 ? sure : uses;
}

export class Queue {
  private readonly entries = new Map<string, Entry>();
  private readonly later = new Map<number, Set<string>>();
  private readonly due = new Set<string>();
  private uses = 0;

  constructor(private readonly onDue: () => void) {}

  get size(): number {
    return this.entries.size;
  }

  /** One that is here already keeps the earlier time, unless it was only written. False if full. */
  add(file: QueuedFile, delayMs: number): boolean {
    const [key, now] = [keyOf(file), performance.now()];
    const known = this.entries.get(key);
    if (!known && this.uses >= MAX_USES) return false;
    const uses = merged(known?.file.uses ?? [], file.uses);
    this.uses += uses.length - (known?.file.uses.length ?? 0);
    const tick = delayMs > 0 ? Math.ceil((now + delayMs) / TICK_MS) : 0;
    const entry = known ?? { file, added: now, tick };
    // Whoever has just used it does not wait for its writers.
    const afterWriters = file.afterWriters && (!known || known.file.afterWriters);
    entry.file = { ...entry.file, uses, afterWriters };
    const settling =
      uses.every(({ cause }) => cause === 'written') && now - entry.added < MAX_DEFERRAL_MS;
    if (known && tick >= known.tick && !settling) return true;

    this.later.get(entry.tick)?.delete(key);
    this.due.delete(key);
    entry.tick = tick;
    this.entries.set(key, entry);
    if (tick > 0) this.slot(tick).add(key);
    else this.fallDue([key]);
    return true;
  }

  take(): QueuedFile | undefined {
    const [key = ''] = this.due;
    const file = this.entries.get(key)?.file;
    this.due.delete(key);
    this.entries.delete(key);
    this.uses -= file?.uses.length ?? 0;
    return file;
  }

  private slot(tick: number): Set<string> {
    const keys = this.later.get(tick) ?? new Set();
    if (this.later.has(tick)) return keys;
    this.later.set(tick, keys);
    const end = (): void => {
      this.later.delete(tick);
      this.fallDue(keys);
    };
    setTimeout(end, tick * TICK_MS - performance.now()).unref();
    return keys;
  }

  private fallDue(keys: Iterable<string>): void {
    for (const key of keys) this.due.add(key);
    this.onDue();
  }
}
