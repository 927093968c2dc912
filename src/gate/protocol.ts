// What crosses between TypeScript and the gate's threads: tables one way, messages the other.
// Every path and name here is a raw string: it has one character for each byte.
import type {
  Access,
  ChangeKind,
  Decision,
  FallbackReason,
  Opener,
  Reason,
} from '../model/decision.js';
import type { KernelFeatures } from '../sys/addon.js';

/** native/lane_context.h says what each kind can be trusted with. */
export type LaneKind = 'local' | 'overlay' | 'remote';
export type TreeInterest = 'none' | 'arrivals' | 'everything';

export interface Treatment {
  events: Access[];
  denyingFallbacks: FallbackReason[];
  enforce: boolean;
  quarantine: boolean;
}

export interface Outcome {
  reason: 'clean' | 'infected' | 'allowlisted' | FallbackReason;
  /** The signature, or what went wrong. */
  text: string;
}

/** native/rules.h explains the fields of this and of Rules. */
export interface ScopeRules {
  watches: { path: string; treatment: Treatment }[];
  filesystems: {
    device: string;
    fsid: string;
    lane: number;
    hasSubvolumes: boolean;
    gatesOpens: boolean;
    strictest: Treatment;
    mounts: { id: number; root: string; point: string }[];
  }[];
  excludedPaths: string[];
}

export interface Rules extends ScopeRules {
  exemptExecutables: string[];
  scannerExecutables: string[];
  exemptUids: number[];
  scannerPids: number[];
  noScanner: Outcome | null;
  timeoutMs: number;
  maxFileSizeBytes: number;
  descriptorBudget: number;
  localCacheEntries: number;
  overlayCacheEntries: number;
  cacheMaxAgeMs: number;
  kernelCache: boolean;
  tracing: boolean;
  features: KernelFeatures;
  fault: string;
}

/** No method waits. One that takes a `request` is answered by a reply with that number. */
export interface NativeGate {
  /** The socket on which the messages arrive, one JSON text each. */
  channel: number;
  counters(): string;
  listMounted(): string;
  configure(rules: Rules): void;
  openLane(lane: number, kind: LaneKind): void;
  closeLane(lane: number): void;
  resolve(lane: number, scan: number, outcome: Outcome): void;
  mark(lane: number, request: number, path: number, mountId: number, events: Access[]): void;
  markTree(request: number, path: number, mountId: number, interest: TreeInterest): void;
  forget(lane: number, request: number, device: string | null): void;
  inspect(lane: number, request: number, fd: number, writer: Opener): void;
  recall(lane: number, request: number, fd: number): void;
  listMarks(lane: number, request: number): void;
  ping(lane: number, request: number): void;
  stop(lane: number, request: number): void;
}

export interface Reply {
  type: 'reply';
  request: number;
  errno?: number;
  fsid?: string;
  scan?: number;
  fdinfo?: string;
  verdict?: 'clean' | 'infected' | 'allowlisted';
  signature?: string;
  age_seconds?: number;
}

/** Comes with the file's descriptor. */
export interface ScanMessage {
  type: 'scan';
  lane: number;
  id: number;
  size: number;
  uid: number;
  priority: 'exec' | 'open' | 'background';
  remote: boolean;
  exe: string;
  path: string;
}

/**
 * A detection comes with the file's descriptor, if there was room, when it is to be quarantined or
 * its path is empty for being too long.
 */
export interface DecisionMessage {
  type: 'decision';
  event: Decision['event'];
  decision: Decision['decision'];
  reason: Reason;
  access: Access;
  path: string;
  file_id: string;
  text: string;
  opener: Opener;
  monitored: boolean;
  quarantine: boolean;
  remote: boolean;
  size: number;
  modified_ns: string;
}

export interface ChangeMessage {
  type: 'change';
  kind: ChangeKind;
  path: string;
  directory: boolean;
  /** To be scanned, and not only traced. */
  wanted: boolean;
  opener: Opener;
}

export type Message = Reply | ScanMessage | DecisionMessage | ChangeMessage | { type: 'overflow' };
