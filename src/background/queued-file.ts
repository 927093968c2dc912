// A file that waits while no process waits for it. It is named by what it is, so it may be renamed
// meanwhile, and its filesystem unmounted. It is plain data, and is stored as it is: see format.ts.
import type { Decision, Use } from '../model/decision.js';
import { latin1Of, lengthOf, NO_NAME, type Raw } from '../model/raw.js';
import type { Home } from './filesystems.js';

const MAX_USES_OF_FILE = 256;
const MAX_EARLIER_NAMES = 16;

export interface QueuedFile extends Home {
  /** Empty if its filesystem has none. Then a held descriptor leads to it, or else a path. */
  handle: Raw;
  /** Tells files with no handle apart, where it is known. */
  inode?: string;
  /** Where a file with no handle was last seen, if not at the path of its last use. */
  lies?: Raw;
  /** When that was, if later than `queuedAt`. */
  liesAt?: number;
  /** For one that the quarantine comes back for: see Decision. */
  judgedAt?: Raw;
  uses: Use[];
  /** Others under which it was written or came. Each has been renamed since, or is a link. */
  earlierNames?: Raw[];
  /** By the wall clock, as are the other times. */
  queuedAt: number;
  /** This one of its names is meant, whatever others wait. */
  byName?: boolean;
  /** It is to be left alone until no process has it open for writing. */
  afterWriters?: boolean;
  /** It has been reported, and waits for the quarantine. */
  threat?: {
    /** Of the policy that said so. Under any other it is judged again. */
    epoch: string;
    decision: Omit<Decision, 'path'>;
    size: number;
    modifiedNs: string;
  };
  /** When it was first put off, and how often its scan has failed. */
  postponedAt?: number;
  failures?: number;
  /** When it was first passed over for a writer. */
  unclosedAt?: number;
  /** Only a sweep's files have one, and those are not stored. */
  ticket?: number;
}

export function pathOf({ uses }: QueuedFile): Raw {
  return uses.at(-1)?.path ?? NO_NAME;
}

/** Its uses, each at the path whose watch says what becomes of the file. */
export function judgedUses({ uses, judgedAt }: QueuedFile): Use[] {
  return uses.map((use) =>
    judgedAt && use.cause === 'unheard' ? { ...use, path: judgedAt } : use,
  );
}

export function isSwept({ ticket }: QueuedFile): boolean {
  return ticket !== undefined;
}

/** The same for every entry of one file. */
export function identityOf(file: QueuedFile): string {
  return `${file.filesystem} ${latin1Of(file.handle) || (file.inode ?? latin1Of(pathOf(file)))}`;
}

/** Entries with the same key become one. */
export function keyOf(file: QueuedFile): string {
  if (isSwept(file)) return String(file.ticket);
  const name = file.byName ? `\0${latin1Of(pathOf(file))}` : '';
  return `${file.threat ? '!' : ''}${file.device} ${identityOf(file)}${name}`;
}

/** Roughly the kilobytes of memory that it takes. */
export function weightOf({ uses, earlierNames = [] }: QueuedFile): number {
  let weight = earlierNames.reduce((bytes, name) => bytes + lengthOf(name), 0) >> 9;
  for (const { path, opener } of uses)
    weight += 1 + ((lengthOf(path) + lengthOf(opener.exe) + lengthOf(opener.cgroup)) >> 9);
  return weight;
}

/** A process has had the file with no verdict on it. */
export function isRead({ cause }: Use): boolean {
  return cause === 'opened' || cause === 'rechecked';
}

export function isOpen(use: Use): boolean {
  return isRead(use) || use.cause === 'opened_to_write';
}

function isRepeat(known: Use, use: Use): boolean {
  if (known.cause !== use.cause) return false;
  return !isRead(use) || (known.opener.pid === use.opener.pid && known.path === use.path);
}

/** Of its place. An event has none if its directory was removed before it was read. */
function certaintyOf({ path, presumed }: Use): number {
  if (path === NO_NAME) return 0;
  return presumed ? 1 : 2;
}

function merged(known: Use[], more: Use[]): Use[] {
  let uses = known;
  for (const use of more) {
    const repeat = uses.find((each) => isRepeat(each, use));
    if (!repeat && isRead(use) && uses.length >= MAX_USES_OF_FILE) continue;
    // A process that has already gone cannot be named, but an earlier event may have named it.
    const opener = repeat && use.opener.uid < 0 ? repeat.opener : use.opener;
    const kept = repeat && certaintyOf(repeat) > certaintyOf(use) ? repeat : use;
    uses = [...uses.filter((each) => each !== repeat), { ...kept, opener }];
  }
  // A writer that may have read the file is worth naming only if nobody else is.
  const sure = uses.filter(({ cause }) => cause !== 'opened_to_write');
  return sure.length > 0 ? sure : uses;
}

function namesOf({ uses, earlierNames = [] }: QueuedFile): Raw[] {
  return [
    ...earlierNames,
    ...uses.flatMap(({ cause, path }) => (cause === 'written' ? [path] : [])),
  ];
}

/** The journal gives its entries in no certain order, and after the checkpoint, which is newer. */
function lastSeen(known: QueuedFile, file: QueuedFile): Pick<QueuedFile, 'lies' | 'liesAt'> {
  const timeOf = ({ liesAt, queuedAt }: QueuedFile): number => liesAt ?? queuedAt;
  const lead = timeOf(file) - timeOf(known);
  const last = lead > 0 || (lead === 0 && file.lies) ? file : known;
  return { lies: last.lies, liesAt: last.lies ? timeOf(last) : undefined };
}

export function joined(known: QueuedFile, file: QueuedFile): QueuedFile {
  const uses = merged(known.uses, file.uses);
  const names = new Set([...namesOf(known), ...namesOf(file)]);
  names.delete(NO_NAME);
  names.delete(pathOf({ ...file, uses }));
  return {
    ...known,
    uses,
    earlierNames: names.size > 0 ? [...names].slice(-MAX_EARLIER_NAMES) : undefined,
    queuedAt: Math.min(known.queuedAt, file.queuedAt),
    ...lastSeen(known, file),
    judgedAt: file.judgedAt ?? known.judgedAt,
    threat: file.threat,
    // Whoever has just used it does not wait for its writers.
    afterWriters: file.afterWriters && known.afterWriters,
  };
}
