// What the scan pool is asked and what it answers.
import type { Priority, ScanFailure } from '../model/decision.js';
import type { SignatureSet } from '../model/signatures.js';

export interface ScanJob {
  /** Borrowed: the caller closes it once the outcome has come. Its offset is shared, so use pread. */
  fd: number;
  sizeBytes: number;
  /** Its watch's, in place of the scanner's own. */
  limits?: { maxFileSizeBytes: number; timeoutMs: number };
  /** The user whose turn in the queue this job takes. */
  uid: number;
  priority: Priority;
  /** On a FUSE or network filesystem, where any call on `fd` can hang. */
  remote: boolean;
  /** Called when a scanner first takes it. */
  onStart?(): void;
}

/** A verdict has a `set` only if that very set surely gave it. */
export type ScanOutcome =
  | { kind: 'clean'; set?: SignatureSet }
  | { kind: 'infected'; signature: string; set?: SignatureSet }
  | { kind: ScanFailure; detail: string };
