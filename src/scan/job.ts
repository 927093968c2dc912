// What the scan pool is asked and what it answers.

export interface ScanJob {
  /** Borrowed: the caller closes it once the outcome has come. Its offset is shared, so use pread. */
  fd: number;
  sizeBytes: number;
  /** The user whose turn in the queue this job takes. */
  uid: number;
  /** `exec` and `open` have a process waiting. `background` has none, and goes behind them. */
  priority: 'exec' | 'open' | 'background';
  /** On a FUSE or network filesystem, where any call on `fd` can hang. */
  remote: boolean;
}

export type ScanOutcome =
  | { kind: 'clean' }
  | { kind: 'infected'; signature: string }
  | { kind: 'timeout' | 'error' | 'overload' | 'oversize'; detail: string };

export interface ScannerStatus {
  address: string;
  /** `down` refuses or fails; `set_aside` is silent or stuck. Both are probed and taken back. */
  state: 'up' | 'down' | 'set_aside';
  /** Why it is not up, or that it has not answered yet. */
  problem: string | null;
  version: string | null;
  /** The local clamd's process id, once it has replied. */
  pid: number | null;
  /** Scans that occupy one of its threads, abandoned ones included. */
  busy: number;
}

export interface PoolStatus {
  scanners: ScannerStatus[];
  queued: number;
  /** Scans sent to a scanner since the start. */
  scans: number;
  workers: number;
}
