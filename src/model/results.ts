// What the daemon says of itself. `--json` prints these objects as they are, so a field here is
// public.
import type { Access, ChangeKind, Counters, Reason, UnscannedReason, Verdict } from './decision.js';
import type { KernelFeatures } from './features.js';
import type { Printable } from './printable.js';
import type { SweepStatus } from './sweep.js';
import type { Mode, Watch, WatchEvent } from './watch.js';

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

/** The signatures that one scanner has loaded, or had when it last answered. */
export interface SignatureStatus {
  address: string;
  /** Equal on hosts that have the same engine, databases and settings, if `known_by` is `files`. */
  id: string;
  /** For people: the engine's version, the daily database's if there is one, and the id's start. */
  version: string;
  /** When the newest database was built or written, in seconds since 1970. 0 if unknown. */
  timestamp: number;
  age_seconds: number | null;
  /**
   * `files`: what it has loaded is known. `loads`: it is not, but its next load will be seen.
   * `version`: only what it says of itself is known.
   */
  known_by: 'files' | 'loads' | 'version';
  loading: boolean;
  /** What cannot be seen, what that costs, and the remedy. */
  note: string | null;
}

export interface StoredStatus {
  /** `failing` costs scans, and nothing else. */
  state: 'off' | 'up' | 'failing';
  problem: string | null;
  entries: number;
}

export interface SharedStatus {
  /** `set_aside` is not asked until it answers in time again. `full` is read but not written. */
  state: 'off' | 'up' | 'set_aside' | 'full';
  /** Without its user and password. */
  url: string | null;
  problem: string | null;
  /** Records that the fleet's key did not make. */
  rejected: number;
}

/** `joined` is the scan of another file with the same content. */
export const VERDICT_SOURCES = [
  'scanner',
  'joined',
  'stored',
  'shared',
  'earlier',
  'block_list',
] as const;
export type VerdictSource = (typeof VERDICT_SOURCES)[number];

export interface VerdictStatus {
  /** Where the verdicts came from that the gate's own table did not have. */
  sources: Record<VerdictSource, number>;
  stored: StoredStatus;
  shared: SharedStatus;
  blocked_hashes: number;
}

export interface PoolStatus {
  scanners: ScannerStatus[];
  queued: number;
  /** Scans sent to a scanner since the start. */
  scans: number;
  workers: number;
}

export interface FilesystemStatus {
  mount_point: Printable;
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
  /** False while it has a problem. The absence of an optional watch is none. */
  covered: boolean;
  /** Whether its path is known to lead nowhere, or its pattern to match nothing. */
  absent: boolean;
  /** Where its path or pattern leads now, with symbolic links resolved. */
  matches: string[];
  filesystems: FilesystemStatus[];
  /** Why it is not covered, a sentence each. */
  problems: string[];
  /** What it passes over without being degraded, such as a user's symbolic link. */
  notes: string[];
}

export interface BackgroundStatus {
  /** Files and directories that wait for a scan, or are having one, while no process waits. */
  backlog: number;
  /** Files that were opened in monitor mode, and had gone or could not be read by their turn. */
  missed: number;
  /** How long the oldest entry of the backlog has waited. 0 if there is none. */
  oldest_seconds: number;
  /** Files that nobody waited for and that got no verdict, each under one reason. */
  unscanned: Record<UnscannedReason, number>;
}

/** Whether a guard answers, if any watch has `fallback.stopped: deny`. */
export type GuardState = 'unneeded' | 'present' | 'absent';

export interface Status {
  state: 'protecting' | 'degraded';
  /** Why it is degraded, a sentence each. */
  problems: string[];
  version: string;
  pid: number;
  uptime_seconds: number;
  policy_file: string | null;
  /** Of the merged policy that is in force. */
  policy_sha256: string;
  paused_until: string | null;
  watches: WatchStatus[];
  scanner: PoolStatus;
  signatures: SignatureStatus[];
  verdicts: VerdictStatus;
  background: BackgroundStatus;
  sweep: SweepStatus;
  guard: GuardState;
  /** The most openers that waited for a gate to read their events in the last 30 s. 0 below 32. */
  kernel_queue: number;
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

export interface PauseResult {
  was_paused: boolean;
  paused_until: string | null;
}

export interface Explanation {
  /** With symbolic links resolved. */
  path: Printable;
  exists: boolean;
  watch: Watch | null;
  /** The pattern of `exclude.paths` that matches. */
  excluded_by: Printable | null;
  filesystem: FilesystemStatus | null;
  cached: {
    verdict: Verdict;
    signature: string | null;
    age_seconds: number;
  } | null;
  /** What an open by an ordinary process would get. With `scan`, the verdict decides. */
  open: { decision: 'allow' | 'deny' | 'scan'; reason: Reason | null };
}

export interface Cost {
  name: Printable;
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
  path?: Printable;
  pid?: number;
  uid?: number;
  exe?: Printable;
  decision?: 'allow' | 'deny';
  reason?: Reason;
  signature?: string;
  count?: number;
}

export interface ScanResult {
  /** A file on a block list is `infected`. */
  verdict: Exclude<Verdict, 'blocklisted'> | 'error';
  signature: string | null;
  /** For an error: why the file was not scanned. */
  detail: string | null;
}
