// The one tree walker. It opens no file and follows no symbolic link.
import { whyUnreadable } from '../model/printable.js';
import { childOf, latin1Of, lengthOf, type Raw } from '../model/raw.js';
import { addon } from '../sys/addon.js';
import { closeFd } from '../sys/regular-file.js';
import { openDirectoryAt } from './no-links.js';

const BATCH = 10_000;
/** Reaching a directory takes a step for each of its parents, so a walk must end somewhere. */
const MAX_PATH_BYTES = 8192;

/** `other` is a link, FIFO, socket or device: it has no content. */
const KINDS = ['file', 'directory', 'other'] as const;

export type Batch = { kind: (typeof KINDS)[number]; path: Raw }[];

export type Entry =
  | { kind: 'file' | 'other' | 'boundary'; path: Raw }
  /** A directory that could not be listed, or not to its end. */
  | { kind: 'error'; path: Raw; detail: string };

export interface WalkOptions {
  /** Wraps `entriesOf`, for a caller that must leave some directories alone or limit the time. */
  list?: (directory: Raw) => AsyncIterable<Batch>;
  /** Paths that are given to the caller as they are, and not entered. */
  boundaries?: ReadonlySet<Raw>;
}

export function openToList(directory: Raw): Promise<number> {
  if (lengthOf(directory) > MAX_PATH_BYTES) return Promise.reject(new Error('name too long'));
  return openDirectoryAt(directory);
}

/** Compares as a walk meets directories. */
export function walkOrderOf(path: Raw): string {
  return latin1Of(path).replaceAll('/', '\0');
}

/** The directory is closed before the last batch comes, so a small one keeps no filesystem busy. */
export async function* entriesOf(directory: Raw): AsyncGenerator<Batch, void> {
  const fd = await openToList(directory);
  let batch: Batch;
  try {
    for (;;) {
      const listing = await addon().listDirectory(fd, BATCH);
      batch = KINDS.flatMap((kind) =>
        listing[kind].map((name) => ({ kind, path: childOf(directory, name) })),
      );
      batch.sort((a, b) => (latin1Of(a.path) < latin1Of(b.path) ? -1 : 1));
      if (listing.ended) break;
      yield batch;
    }
  } finally {
    await closeFd(fd);
  }
  yield batch;
}

/** Everything below the directory `top`: each directory's files, and then its subdirectories. */
export async function* walk(
  top: Raw,
  { list = entriesOf, boundaries }: WalkOptions = {},
): AsyncGenerator<Entry> {
  const pending = [top];
  for (let directory; (directory = pending.pop());) {
    const below: Raw[] = [];
    try {
      for await (const batch of list(directory)) {
        for (const { kind, path } of batch) {
          if (boundaries?.has(path)) yield { kind: 'boundary', path };
          else if (kind === 'directory') below.push(path);
          else yield { kind, path };
        }
      }
    } catch (error) {
      yield {
        kind: 'error',
        path: directory,
        detail: whyUnreadable((error as Error).cause ?? error),
      };
    }
    below.sort((a, b) => (latin1Of(a) < latin1Of(b) ? 1 : -1));
    for (const path of below) pending.push(path);
  }
}
