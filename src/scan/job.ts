// What the scan pool is asked and what it answers.
import type { Priority, ScanFailure } from '../model/decision.js';

export interface ScanJob {
  /** Borrowed: the caller closes it once the outcome has come. Its offset is shared, so use pread. */
  fd: number;
  sizeBytes: number;
  /** The user whose turn in the queue this job takes. */
  uid: number;
  priority: Priority;
  /** On a FUSE or network filesystem, where any call on `fd` can hang. */
  remote: boolean;
}

export type ScanOutcome =
  | { kind: 'clean' }
  | { kind: 'infected'; signature: string }
  | { kind: ScanFailure; detail: string };
