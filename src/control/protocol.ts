// What the commands ask the daemon over the control socket, and which result each gets.
import type { Asker, QuarantineChange } from '../model/audit.js';
import type {
  Explanation,
  PauseResult,
  ReloadResult,
  ScanResult,
  Status,
  Top,
  TraceLine,
} from '../model/results.js';
import type { Trial, TrialOutcome } from '../model/selftest.js';
import type { SweepReport } from '../model/sweep.js';

/** What the daemon does for its clients. Paths are absolute. */
export interface ControlHandlers {
  status(): Promise<Status>;
  reload(by: Asker): Promise<ReloadResult>;
  pause(ms: number, by: Asker): Promise<PauseResult>;
  resume(by: Asker): Promise<PauseResult>;
  /** Logs what a command has done to the quarantine. */
  record(changes: QuarantineChange[], by: Asker): Promise<null>;
  explain(path: Buffer): Promise<Explanation>;
  top(): Top;
  /** Scans one regular file, behind waiting openers. */
  scan(path: Buffer): Promise<ScanResult>;
  /** Sends events at or below `path`, or all if null, until the returned function is called. */
  trace(path: Buffer | null, send: (line: TraceLine) => void): () => void;
  /**
   * Begins or joins a sweep of `paths`, or of every watch if there are none. It sends how far that
   * has come, until it has ended or the returned function is called.
   */
  sweep(paths: Buffer[], by: Asker, send: (sweep: SweepReport) => void): Promise<() => void>;
  /** Ends the sweep that runs, if it has that id or none is given. */
  stopSweep(id: string | null, by: Asker): Promise<SweepReport | null>;
  selftest(send: (outcome: TrialOutcome) => void): { trials: Trial[]; stop: () => void };
}

/** A connection carries one request, as a line of JSON. A path is its bytes in base64. */
export type Request =
  | { command: 'status' | 'reload' | 'resume' | 'top' | 'view' }
  | { command: 'selftest' }
  | { command: 'pause'; ms: number }
  | { command: 'record'; changes: QuarantineChange[] }
  | { command: 'sweep'; paths: string[] }
  | { command: 'stop_sweep'; id: string | null }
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
  pause: PauseResult;
  resume: PauseResult;
  record: null;
  stop_sweep: SweepReport | null;
  /** These say that a stream has begun. */
  trace: null;
  sweep: null;
  selftest: Trial[];
}

/** What each further line of a stream holds. */
export interface Streams {
  trace: TraceLine;
  sweep: SweepReport;
  selftest: TrialOutcome;
}

/** The first line that the daemon sends back. */
export type ControlResponse = { result: Results[keyof Results] } | { error: string };
