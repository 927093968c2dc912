// The words in which the gate describes what it did. Logs, counters, metrics and docs share them.
import type { Printable } from './printable.js';
import { NO_NAME, type Raw, spell } from './raw.js';

/** How a scan can end without a verdict. */
export const SCAN_FAILURES = ['timeout', 'error', 'overload', 'oversize'] as const;
export type ScanFailure = (typeof SCAN_FAILURES)[number];

/** Why an open had no verdict. Each has its own answer in the policy. */
export const FALLBACK_REASONS = [...SCAN_FAILURES, 'encrypted', 'stopped'] as const;
export type FallbackReason = (typeof FALLBACK_REASONS)[number];

/** Every decision has exactly one of these reasons. native/protocol/words.h names the same ones. */
export const REASONS = [
  'clean',
  'cached_clean',
  'infected',
  'cached_infected',
  'blocklisted',
  'allowlisted',
  'rechecking',
  'monitor',
  'out_of_scope',
  'excluded',
  'exempt',
  'write_only',
  'empty',
  'not_regular',
  ...FALLBACK_REASONS,
] as const;
export type Reason = (typeof REASONS)[number];

/** What a scan says of a file, with the policy's own lists applied. */
export type Verdict = 'clean' | 'infected' | 'blocklisted' | 'allowlisted';

export function isThreat(reason: Reason | undefined): boolean {
  return reason === 'infected' || reason === 'cached_infected' || reason === 'blocklisted';
}

export type Access = 'open' | 'exec' | 'read' | 'write';

/** `exec` and `open` have a process waiting. `background` has none, and goes behind them. */
export type Priority = 'exec' | 'open' | 'background';

/** The process behind an event, as it was when the event arrived. */
export interface Opener<Name extends Raw | Printable = Printable> {
  /** 0 for a process outside the daemon's PID namespace, or where no process is known. */
  pid: number;
  /** Effective user id, or -1 when unknown. */
  uid: number;
  /** Empty when unknown. */
  exe: Name;
  /** The user who logged in, or -1. Read only for detections. */
  login_uid: number;
  /** The process's cgroup path, or empty. Read only for detections. */
  cgroup: Name;
}

export function spellOpener(opener: Opener<Raw>): Opener {
  return { ...opener, exe: spell(opener.exe), cgroup: spell(opener.cgroup) };
}

export const NOBODY: Opener<Raw> = {
  pid: 0,
  uid: -1,
  exe: NO_NAME,
  login_uid: -1,
  cgroup: NO_NAME,
};

/** A fallback is an answer without a verdict. Plain decisions are sent only while tracing. */
export type ReportKind = 'detection' | 'fallback' | 'decision';

export interface Decision {
  event: ReportKind;
  decision: 'allow' | 'deny';
  reason: Reason;
  access: Access;
  /** The path's exact bytes. Above 16 KiB, `...` and its end. */
  path: Buffer;
  /** Where it was written, if it has been moved since. The watch there says what becomes of it. */
  judgedAt?: Raw;
  /** `MAJOR:MINOR:INODE`, which identifies the file where the path does not. */
  file_id: string;
  opener: Opener;
  /** The watch is in monitor mode. */
  monitored?: boolean;
  /** How many such uses it stands for, if the gate has folded repeats. */
  count?: number;
  /** Detections only. */
  signature?: string;
  /** Of the bytes that were judged, if they could be read. */
  sha256?: string;
  /** Of the signatures that judged them. */
  signaturesVersion?: string;
  /** A sweep came upon it. Its access is `write`, as for any file that nobody opened. */
  swept?: boolean;
  /** For a fallback: what went wrong, where the scanner said. */
  detail?: string;
}

export function partsOf(fileId: Decision['file_id']): { device: string; inode: string } {
  const at = fileId.lastIndexOf(':');
  return { device: fileId.slice(0, at), inode: fileId.slice(at + 1) };
}

/** How a watched tree has changed. */
export type ChangeKind = 'write' | 'create' | 'move_in' | 'move_out' | 'delete' | 'attrib';

export interface Change {
  kind: ChangeKind;
  path: Raw;
  opener: Opener<Raw>;
}

/** Why a scan is wanted that nobody waits for. native/protocol/words.h explains each. */
export type Cause = 'opened' | 'opened_to_write' | 'written' | 'unheard' | 'rechecked' | 'swept';

/** One use of a file, against which its verdict is reported. */
export interface Use {
  cause: Cause;
  access: Access;
  /** Where the file lay then. Empty if that could not be told. */
  path: Raw;
  opener: Opener<Raw>;
  /** It may never have lain there. Then it is reported, but not quarantined from elsewhere. */
  presumed?: boolean;
}

/** Work for the background queue. */
export interface Wanted extends Use {
  /**
   * A file, the files in a directory, all below one, or the new ones of one that has left `path`.
   * What has `slipped` has left it too, and is wanted only if a walk was to find it there.
   */
  extent: 'file' | 'directory' | 'tree' | 'departed' | 'slipped_file' | 'slipped_tree';
  /** Of its filesystem. */
  device: string;
  /** Empty if its filesystem has none, and then only the path leads to it. */
  handle: Raw;
  /** `0:0:0` if it is not known. */
  file_id: string;
  size: number;
}

/** Why a file that nobody waited for got no verdict. `unmounted` is said of its filesystem. */
export const UNSCANNED_REASONS = [
  ...SCAN_FAILURES,
  'encrypted',
  'gone',
  'unreadable',
  'unmounted',
] as const;
export type UnscannedReason = (typeof UNSCANNED_REASONS)[number];

/** An event whose file the kernel could not open for us. */
export interface Loss {
  lane: number;
  /** The errno's name. */
  error: string;
  /** Whether the opener was waiting, and so was denied. */
  denied: boolean;
  opener: Opener<Raw>;
}

/** Why cached verdicts were dropped. */
export type FlushCause = 'policy' | 'signatures' | 'scanner' | 'mounts' | 'lost_events';

/** What went wrong in the gate where there was no caller to tell. */
export type Failure = 'answer' | 'background_close' | 'ignore_mark' | 'handover';

export interface Counters {
  decisions: Record<Reason, { allow: number; deny: number }>;
  /** Time from an event's arrival to its answer. `counts` has one more entry, for all slower ones. */
  latency: { bounds_seconds: number[]; counts: number[]; sum_seconds: number };
  /** Uses of infected files, whether or not anyone still waited for the verdict. */
  detections: number;
  cache_entries: number;
  /** Files and directories that are left to the kernel. */
  ignored_files: number;
  ignored_directories: number;
  /** Descriptors that the gate holds for waiting openers and running scans. */
  held_descriptors: number;
  /** Detections and fallbacks that found the queue to the log full. */
  dropped_reports: number;
  /** Events that the kernel could not deliver, since it could not open the file for us. */
  lost_events: number;
  /** Each lane counts the times that it dropped its own verdicts. */
  cache_flushes: Record<FlushCause, number>;
  failures: Record<Failure, number>;
}
