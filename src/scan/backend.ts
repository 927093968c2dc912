// What the pool needs of a virus scanner. clamd/ is the one back end, and nothing else in scan/
// knows how it is spoken to.
import type { ScannerStatus, SignatureStatus } from '../model/results.js';
import type { SignatureSet } from '../model/signatures.js';
import type { Policy, ScannerAddress } from '../policy/policy.js';
import type { BorrowedFile } from './borrowed-file.js';
import type { ScanOutcome } from './job.js';

export type ScannerSettings = Policy['scanner'];

/** For a scan, and for its wait in the queue. clamd's own default limit on a scan is 120 s. */
export const HARD_LIMIT_MS = 150_000;

/** How one scan on one scanner ended. */
export type AttemptResult =
  | ScanOutcome
  /** The file never reached the scanner. */
  | { kind: 'unreachable'; detail: string }
  /** The scanner went away while it had the file. */
  | { kind: 'closed'; detail: string };

/** One address. */
export interface Scanner {
  readonly address: ScannerAddress;
  readonly state: ScannerStatus['state'];
  /** Scans that hold one of its threads. */
  readonly busy: number;
  /** Silent for so long that its scans had better go elsewhere, though it is not set aside yet. */
  readonly doubted: boolean;
  settings: ScannerSettings;

  /** Resolves after the first probe, and the first look at its signatures. */
  start(): Promise<void>;
  /** Never rejects. `done` is called later, just as the worker becomes free. */
  scan(file: BorrowedFile, done: (result: AttemptResult) => void): Promise<void>;
  /** Called several times in each timeout while the pool has work. */
  review(now: number): void;
  status(): ScannerStatus;
  /** Ends its scans as `closed`. */
  stop(detail: string): void;
}

/** It publishes `verdicts_stale` when the sets that hold change, and then `signatures_changed`. */
export interface Backend {
  /** `changed` is called when the scanner's state or process id is new. */
  scannerAt(address: ScannerAddress, settings: ScannerSettings, changed: () => void): Scanner;
  /** Called at the start, and with each new policy. */
  use(scanners: Scanner[]): void;
  signatureSets(): SignatureSet[];
  signaturesPending(): Promise<void> | undefined;
  signatureStatus(): SignatureStatus[];
}
