// What crosses between TypeScript and the gate's threads: rules and commands one way, messages the
// other. native/protocol/ is the other side, and the contract test holds the two together.
import type {
  Access,
  Change,
  Counters,
  Decision,
  FallbackReason,
  FlushCause,
  Opener,
  Priority,
  Reason,
  ReportKind,
  Use,
  Verdict,
  Wanted,
} from '../model/decision.js';
import type { KernelFeatures } from '../model/features.js';
import type { Raw } from '../model/raw.js';
import type { Explanation } from '../model/results.js';
import type { OnUnscannable } from '../model/watch.js';

/** native/protocol/words.h says what each kind can be trusted with. */
export type LaneKind = 'local' | 'overlay' | 'remote';
export type LaneRole = 'gate' | 'listener';
export type TreeInterest = 'none' | 'arrivals' | 'everything';

export interface Treatment {
  events: Access[];
  denyingFallbacks: FallbackReason[];
  enforce: boolean;
  quarantine: boolean;
  encryptedFallsBack: boolean;
  onUnscannable: OnUnscannable;
  rechecks: boolean;
  timeoutMs: number;
  maxFileSizeBytes: number;
}

export interface Exempt {
  executables: Raw[];
  uids: number[];
}

export interface Outcome {
  /** `rechecking` is only for a lenient scan. */
  reason: Verdict | FallbackReason | 'rechecking';
  /** The signature, or what went wrong. */
  text: string;
}

/** The end of a scan. native/protocol/words.h explains the fields. */
export interface Resolution extends Outcome {
  sha256: string;
  signatures: string;
  selftest: boolean;
}

export interface MountRule {
  id: number;
  root: Raw;
  point: Raw;
  watched: boolean;
}

export interface FilesystemRule {
  device: string;
  fsid: string;
  generation: number;
  lanes: number[];
  hasSubvolumes: boolean;
  gated: Access[];
  heard: Access[];
  strictest: Treatment;
  exempt: Exempt;
  sharedWriteSize: number;
  mounts: MountRule[];
  outerMounts: MountRule[];
}

/** What a prediction needs. native/scope/rules.h explains the fields of this and of Rules. */
export interface DecisionRules {
  watches: {
    path: Raw;
    treatment: Treatment;
    isFile: boolean;
    excludedPaths: Raw[];
    exempt: Exempt;
  }[];
  filesystems: FilesystemRule[];
  excludedPaths: Raw[];
  sizeForAll: number;
  allowsHashes: boolean;
  encryptedPrefix: string;
  noScanner: Outcome | null;
}

export interface Rules extends DecisionRules {
  mountChanges: number;
  exempt: Exempt;
  scannerExecutables: Raw[];
  scannerPids: number[];
  scannerName: string;
  recoveryCgroups: string[];
  blocksHashes: boolean;
  knowsContent: boolean;
  descriptorBudget: number;
  cacheEntries: number;
  cacheMaxAgeMs: number;
  marksFiles: boolean;
  marksDirectories: boolean;
  standsIn: boolean;
  leaving: boolean;
  tracing: boolean;
  features: KernelFeatures;
}

export interface SupposedOpen {
  path: Raw;
  mountId: number;
  laneKind: LaneKind;
  /** Whether its filesystem is only monitored, whatever its watch says. */
  monitored: boolean;
  /** Whether its filesystem has a mark. */
  marked: boolean;
  /** Null if it does not exist. */
  file: { regular: boolean; size: bigint; device: bigint; inode: bigint } | null;
  cached: Verdict | null;
  /** Of that verdict. */
  signature: Raw;
}

export interface Prediction {
  open: Explanation['open'];
  /** Indexes into `watches` and `excludedPaths`, which the watch's own follow, or -1. */
  watch: number;
  excludedBy: number;
}

export interface SurveyedFile {
  name: Raw;
  handle: Raw;
  inode: string;
  changedMs: number;
  modifiedMs: number;
  empty: boolean;
  /** For the addon alone: who it is, and its stamp. */
  state: Raw;
}

export interface ListedFile extends Pick<SurveyedFile, 'handle' | 'state'> {
  path: Raw;
}

export interface Survey {
  files: SurveyedFile[];
  directories: Raw[];
  ended: boolean;
  /** The `from` with which another descriptor of the directory goes on. */
  next: bigint;
}

/** The addon's exports that are not system calls. Each throws a TypeError at a bad argument. */
export interface GateCalls {
  /** Starts the gate's threads, which live as long as the process. Marks nothing yet. */
  startGate(rules: Rules): NativeGate;
  /** A Prediction, as JSON. It needs no gate and no privilege. */
  predict(rules: DecisionRules, open: SupposedOpen): string;
  /** An O_PATH descriptor, by `path` while that leads to the file. ESTALE if the file has gone. */
  openByHandle(mounts: MountRule[], handle: Raw, path: Raw): Promise<number>;
  /** As listDirectory, but with only the files whose ctime is `sinceMs` or later. */
  surveyDirectory(
    fd: number,
    from: bigint,
    enough: number,
    sinceMs: number,
    handles: boolean,
  ): Promise<Survey>;
  /** A `1` for each that surely has none, or else a `0`. It opens them, which breaks a lease. */
  withoutWriters(files: ListedFile[]): Promise<string>;
  matchGlob(pattern: Buffer, path: Buffer): boolean;
}

/**
 * No method waits for a filesystem, and each throws if its lane is not open. One that takes a
 * `request` is answered by a reply with that number.
 */
export interface NativeGate {
  /** The socket on which the messages arrive, one JSON text each. */
  channel: number;
  /** The same for scans, which thus never queue behind a report. */
  scanChannel: number;
  /** NativeCounters, as JSON. */
  counters(): string;
  /** The fdinfo of a group that has a mark on each filesystem until it is unmounted. */
  listMounted(): string;
  configure(rules: Rules): void;
  openLane(lane: number, kind: LaneKind, role: LaneRole): void;
  closeLane(lane: number): void;
  resolve(lane: number, scan: number, outcome: Resolution, ageMs: number): void;
  confirm(lane: number, request: number, scan: number): void;
  takeHot(lane: number, request: number): void;
  mark(lane: number, request: number, path: number, mountId: number, events: Access[]): void;
  markTree(request: number, path: number, mountId: number, interest: TreeInterest): void;
  forget(lane: number, request: number, device: string | null, cause: FlushCause): void;
  inspect(
    lane: number,
    request: number,
    conclusion: number,
    fd: number,
    heard: boolean,
    uses: Use[],
  ): void;
  sift(lane: number, request: number, files: ListedFile[]): void;
  drain(lane: number, request: number): void;
  drainTree(request: number): void;
  setWalksOwed(owed: boolean): void;
  recall(lane: number, request: number, fd: number): void;
  offerDirectoryOf(lane: number, request: number, place: number, holder: number): void;
  listMarks(lane: number, request: number): void;
  ping(lane: number, request: number): void;
  settle(lane: number, request: number): void;
  stop(lane: number, request: number): void;
  park(lane: number, request: number, socket: number): void;
  checkDrained(lane: number, request: number): void;
  openParking(lane: number, kind: LaneKind, socket: number): void;
  letGo(lane: number, request: number): void;
}

export interface NativeCounters extends Omit<Counters, 'latency'> {
  latency_up_to_us: Record<string, number>;
  latency_slower: number;
  latency_sum_ns: number;
}

export type Reply = { request: number } & (
  | { type: 'done' }
  | { type: 'failed'; errno: number }
  /** Only a local lane asks for the filesystem's id. The others say 0. */
  | { type: 'marked'; fsid: string; by_handle: boolean }
  /** The file must come again `later`, or will when its `writer` closes it. */
  | { type: 'inspected'; later: boolean; writer: boolean }
  | { type: 'sifted'; clean: string }
  | { type: 'concluded'; reason: Reason }
  | { type: 'confirmed'; unchanged: boolean; only_root_can_write: boolean }
  /** With no handle, there are no more. */
  | { type: 'hot'; device: string; handle: Raw }
  | { type: 'cached'; verdict: Verdict; signature: Raw; age_seconds: number }
  | { type: 'not_cached' }
  | { type: 'mark_list'; fdinfo: string }
);

/** Comes with the file's descriptor. */
export interface ScanMessage {
  type: 'scan';
  lane: number;
  id: number;
  size: number;
  /** These two are its watch's. */
  max_size: number;
  timeout_ms: number;
  uid: number;
  priority: Priority;
  remote: boolean;
  /** The lane has let go of the file, so a copy may be scanned in its place. */
  copy: boolean;
  /** Its openers may go ahead on a clean verdict from earlier signatures. */
  lenient: boolean;
  /** Its ctime. */
  changed_ms: number;
  device: string;
  exe: Raw;
  path: Raw;
}

/**
 * A report comes with the file's descriptor, if there was room, when it is to be quarantined or
 * its path is empty for being too long.
 */
export interface DecisionMessage {
  type: 'decision';
  event: ReportKind;
  decision: Decision['decision'];
  reason: Reason;
  access: Access;
  path: Raw;
  file_id: string;
  text: Raw;
  opener: Opener<Raw>;
  monitored: boolean;
  quarantine: boolean;
  /** It would be quarantined if its use were not merely presumed. */
  spared: boolean;
  /** The notify command is to hear of it. */
  notify: boolean;
  /** How many uses this report stands for. */
  count: number;
  remote: boolean;
  size: number;
  modified_ns: string;
  /** Of a local file that is to be quarantined. */
  handle: Raw;
  /** Where a file that is to be quarantined was written, if that is not `path`. */
  judged_at: Raw;
  /** These are the Resolution's. */
  sha256: string;
  signatures: Raw;
  selftest: boolean;
  swept: boolean;
}

export interface ChangeMessage extends Change {
  type: 'change';
}

export type Message =
  | Reply
  | ScanMessage
  | DecisionMessage
  | ChangeMessage
  /** Comes with the event's descriptor, if there was room, where the file has no handle. */
  | ({ type: 'wanted' } & Wanted)
  | { type: 'unscanned'; reason: Reason }
  | { type: 'overflow'; opens: boolean }
  | { type: 'lost'; lane: number; errno: number; denied: boolean; opener: Opener<Raw> }
  | { type: 'unparked'; lane: number; died: boolean }
  | { type: 'queue'; length: number };
