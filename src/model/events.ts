// All that happens in the daemon which another part may care about, as one typed stream. A part
// publishes without knowing who subscribes. Subscribers run at once, in the order in which
// daemon/daemon.ts made them, and must not wait.
import type { EventEmitter } from 'node:events';
import type { Asker, PolicyChange, QuarantineChange } from './audit.js';
import type {
  Change,
  Counters,
  Decision,
  FlushCause,
  Loss,
  Reason,
  Use,
  Wanted,
} from './decision.js';
import type { Raw } from './raw.js';
import type { ScannerStatus, SignatureStatus, WatchStatus } from './results.js';
import type { SweepReport } from './sweep.js';

/** An infected file that the policy wants quarantined, as it was when it was scanned. */
export interface FileToQuarantine {
  /** The quarantine's to close, and no other subscriber's to use. -1 if none could be had. */
  fd: number;
  remote: boolean;
  size: number;
  modifiedNs: bigint;
  /** Empty if its filesystem has none. */
  handle: Raw;
}

export interface FinishedScan {
  exe: Raw;
  uid: number;
  path: Raw;
  size: number;
  ms: number;
}

export interface EventMap {
  started: [watches: string[]];
  /** The guard may keep some watches shut. */
  stopped: [guarded: boolean];
  reloaded: [needsRestart: string[], changes: PolicyChange[], by: Asker];
  reload_failed: [faults: string[], by: Asker];
  /** An excluded user is missing, or has been found. */
  policy_note: [sentence: string];
  paused: [until: Date, by: Asker];
  resumed: [cause: 'asked' | 'expired' | 'stopping', by: Asker];
  /** It is `resumed` if an earlier daemon began it. */
  sweep_started: [sweep: SweepReport, by: Asker, resumed: boolean];
  sweep_finished: [sweep: SweepReport];
  /** Makes the daemon degraded, for the reason in `sentence`, until `key` comes again with null. */
  trouble: [key: string, sentence: string | null];
  /** Both the event loop and the gate thread have just done work. */
  heartbeat: [counters: Counters];

  /** A detection or a fallback, and while someone traces, every answer within a watch. */
  decision: [decision: Decision];
  /** In place of the `decision` on a file of `fangate selftest`. */
  selftest_caught: [decision: Decision];
  /** The scan of such a file has found nothing, or has failed. */
  selftest_missed: [path: Raw, reason: Reason, detail: string];
  /** Follows the `decision` of an infected file, and of an unscannable one if the policy asks. */
  threat: [decision: Decision, file: FileToQuarantine | null];
  quarantined: [decision: Decision, taken: { id: string; removed: boolean; note: string | null }];
  /** The file has a writer, or has just been renamed, so it stays for now. `fd` is lent for the call. */
  quarantine_postponed: [decision: Decision, fd: number];
  /** The quarantine has no room for the file now, and the background queue is to bring it back. */
  quarantine_deferred: [decision: Decision, file: Omit<FileToQuarantine, 'fd'>];
  quarantine_failed: [decision: Decision, detail: string];
  quarantine_changed: [change: QuarantineChange, by: Asker];
  /** Follows each `threat`, once the quarantine has done what it can. */
  threat_handled: [decision: Decision, quarantineId: string | undefined];

  /** Only while someone traces. */
  change: [change: Change];
  /** `fd` is -1, or the event's own descriptor, which is the background queue's to close. */
  wanted: [wanted: Wanted, fd: number];
  /** A scan that nobody waited for, and that did not come from the queue, had no verdict. */
  unscanned: [reason: Reason];
  /** Writes were missed, and perhaps opens in monitor mode. */
  changes_missed: [opens: boolean];
  /** The watches that this concerns are about to be walked, to make up for it. */
  catching_up: [opens: boolean];
  /** A file that was written, or opened in monitor mode, could not be had for its scan. */
  missed: [use: Use, why: string];

  event_lost: [loss: Loss];
  /** So many openers wait for a gate to read their events. Only a long queue is measured. */
  queue_measured: [length: number];

  scanned: [scan: FinishedScan];
  /** A scanner's state or process id is new. */
  scanner_changed: [scanner: ScannerStatus];
  /** A scanner has loaded another set than it had. It follows the `verdicts_stale` for that. */
  signatures_changed: [now: SignatureStatus, before: SignatureStatus];
  /** Verdicts given so far, or by scans now running, may no longer hold. */
  verdicts_stale: [cause: FlushCause, detail: string];
  cache_dropped: [cause: FlushCause, detail: string];

  /** After each look at the mounts, whether or not anything changed. */
  coverage_checked: [watches: WatchStatus[]];
  /** In the guard: a gate whose groups it held has closed, or has died with its daemon. */
  unparked: [lane: number, died: boolean];
  /** The guard has shut its watches, or has left them to a daemon. */
  standing_in: [shut: boolean];

  /** The first client of `fangate trace` has come, or the last has gone. */
  tracing: [on: boolean];
}

export type Events = EventEmitter<EventMap>;
