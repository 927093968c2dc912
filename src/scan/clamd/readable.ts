// Passes clamd a descriptor, and sees that its OK means that it read the file: clamd also says OK
// when its reads fail. They cannot fail while the file is in the page cache, so it is read into
// that first, and must still be there afterwards.
import { addon } from '../../sys/addon.js';
import { type BorrowedFile, unreadable } from '../borrowed-file.js';
import type { Cancellation, Result } from './connection.js';
import type { Sessions } from './sessions.js';

/** A refusal has the caller stream the file, and then every read is our own. */
const STREAM_IT: Result = { kind: 'refused', detail: 'the file does not stay in memory' };
const UNPROVEN: Result = {
  kind: 'error',
  detail: 'the file left memory during its scan, and is above StreamMaxLength',
};

/** Why the file could not be read to its end, or undefined if it could. */
function readThrough(file: BorrowedFile, cancellation: Cancellation): Promise<Result | undefined> {
  return new Promise((resolve) => {
    cancellation.onCancel = resolve;
    file.readThrough().then(
      () => resolve(undefined),
      (error: unknown) => resolve(unreadable(error)),
    );
  });
}

export async function scanReadable(
  sessions: Sessions,
  file: BorrowedFile,
  streamLimitBytes: number,
  cancellation: Cancellation,
): Promise<Result> {
  const inMemory = (): boolean => !file.returned && addon().isInMemory(file.job.fd);
  const mayStream = file.job.sizeBytes <= streamLimitBytes;

  let cached = inMemory();
  if (!cached) {
    const failure = (await readThrough(file, cancellation)) ?? cancellation.result;
    if (failure) return failure;
    // ZFS has a cache of its own, a hole in tmpfs has no page, and not every user is told.
    cached = inMemory();
    if (file.returned || (!cached && mayStream)) return STREAM_IT;
  }
  const result = await sessions.scan(file, cancellation);
  if (result.kind !== 'clean' || inMemory()) return result;
  if (mayStream) return STREAM_IT;
  if (cached) return UNPROVEN;
  // A whole read before clamd's and one after it are all that can be had.
  return cancellation.result ?? (await readThrough(file, cancellation)) ?? result;
}
