// What the commands ask the daemon over the control socket, and which result each gets.
import type {
  Explanation,
  ReloadResult,
  ScanResult,
  Status,
  Top,
  TraceLine,
} from '../model/results.js';

/** What the daemon does for its clients. Paths are absolute. */
export interface ControlHandlers {
  status(): Promise<Status>;
  reload(): Promise<ReloadResult>;
  explain(path: Buffer): Promise<Explanation>;
  top(): Top;
  /** Scans one regular file, behind waiting openers. */
  scan(path: Buffer): Promise<ScanResult>;
  /** Sends events at or below `path`, or all if null, until the returned function is called. */
  trace(path: Buffer | null, send: (line: TraceLine) => void): () => void;
}

/** A connection carries one request, as a line of JSON. A path is its bytes in base64. */
export type Request =
  | { command: 'status' | 'reload' | 'top' | 'view' }
  | { command: 'explain' | 'scan'; path: string }
  | { command: 'trace'; path: string | null };

export interface Results {
  status: Status;
  reload: ReloadResult;
  top: Top;
  /** The daemon's `fileView()`. */
  view: string;
  explain: Explanation;
  scan: ScanResult;
  /** Says that tracing has begun. A TraceLine on each further line follows. */
  trace: null;
}

/** The first line that the daemon sends back. */
export type ControlResponse = { result: Results[keyof Results] } | { error: string };
