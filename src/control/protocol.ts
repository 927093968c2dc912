// What the commands ask the daemon over the control socket, and what they get. `--json` prints
// these objects as they are, so a field here is public. All paths and names are printable.
import type { Access, ChangeKind, Counters, Reason } from '../model/decision.js';
import type { KernelFeatures } from '../sys/addon.js';
import type { Fallback, Mode, OnDetect, WatchEvent } from '../policy/policy.js';
import type { PoolStatus } from '../scan/job.js';

export interface FilesystemStatus {
  mount_point: string;
  type: string;
  /** `MAJOR:MINOR` */
  device: string;
  covered: boolean;
  /** Why it is not covered, or a limit on its coverage. */
  note: string | null;
}

export interface WatchStatus {
  path: string;
  mode: Mode;
  events: WatchEvent[];
  /** False while the path is missing, or a filesystem that should be marked is not. */
  covered: boolean;
  filesystems: FilesystemStatus[];
  /** Why it is not covered, a sentence each. */
  problems: string[];
}

export interface Status {
  state: 'protecting' | 'degraded';
  /** Why it is degraded, a sentence each. */
  problems: string[];
  version: string;
  pid: number;
  uptime_seconds: number;
  policy_file: string | null;
  watches: WatchStatus[];
  scanner: PoolStatus;
  counters: Counters;
  /** Filesystem marks as the kernel lists them in fdinfo. */
  marks: { device: string; events: string[] }[];
  features: KernelFeatures;
  dropped_log_lines: number;
}

export interface ReloadResult {
  ok: boolean;
  /** `FILE:LINE:COLUMN: message`, when the policy was refused. */
  faults: string[];
  /** Changed keys that keep their old value until a restart. */
  needs_restart: string[];
}

export interface Explanation {
  /** With symbolic links resolved. */
  path: string;
  exists: boolean;
  watch: {
    path: string;
    events: WatchEvent[];
    mode: Mode;
    on_detect: OnDetect;
    fallback: Fallback;
  } | null;
  /** The pattern of `exclude.paths` that matches. */
  excluded_by: string | null;
  filesystem: FilesystemStatus | null;
  cached: {
    verdict: 'clean' | 'infected' | 'allowlisted';
    signature: string | null;
    age_seconds: number;
  } | null;
  /** What an open by an ordinary process would get. With `scan`, the verdict decides. */
  open: { decision: 'allow' | 'deny' | 'scan'; reason: Reason | null };
}

export interface Cost {
  name: string;
  scans: number;
  scan_ms: number;
  bytes: number;
}

/** Who has cost the most scan time, dearest first. */
export interface Top {
  since: string;
  executables: Cost[];
  users: Cost[];
  files: Cost[];
}

export interface TraceLine {
  time: string;
  /** `dropped` stands for `count` lines that a slow client missed. */
  what: Access | ChangeKind | 'dropped';
  path?: string;
  pid?: number;
  uid?: number;
  exe?: string;
  decision?: 'allow' | 'deny';
  reason?: Reason;
  signature?: string;
  count?: number;
}

export interface ScanResult {
  verdict: 'clean' | 'infected' | 'allowlisted' | 'error';
  signature: string | null;
  /** For an error: why the file was not scanned. */
  detail: string | null;
}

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
