// The policy as the rest of the program sees it: checked, with every default filled in.
import type { Exclusions, Watch } from '../model/watch.js';

export type ScannerAddress =
  | { kind: 'unix'; text: string; path: string }
  | { kind: 'tcp'; text: string; host: string; port: number };

/** What clamd.conf says, with clamd's own defaults where it is silent. */
export interface ClamdConf {
  /** Null when there is no clamd.conf to read. */
  file: string | null;
  user: string | null;
  /** Null when clamd.conf names no user, or one that this machine does not know. */
  uid: number | null;
  databaseDirectory: string;
  /** 0 when clamd never checks by itself. */
  selfCheckSeconds: number;
  maxThreads: number;
  maxFileSizeBytes: number;
  maxScanSizeBytes: number;
  streamMaxLengthBytes: number;
  alertExceedsMax: boolean;
}

export interface SharedCacheSettings {
  /** It may hold a password. */
  url: string;
  keyFile: string;
}

/** As one file would spell it, with its defaults, and with `***` for the shared cache's password. */
export interface WrittenPolicy {
  watch: { path: string; max_file_size: string }[];
  [key: string]: unknown;
}

export interface Policy {
  watch: Watch[];
  exclude: Exclusions & { filesystems: string[] };
  allow: { sha256: string[]; signatures: string[] };
  scanner: {
    clamd: ClamdConf;
    addresses: ScannerAddress[];
    /** For each address. */
    workers: number;
    timeoutMs: number;
    maxFileSizeBytes: number;
    /** As written, before clamd's limits lowered it. */
    wantedFileSizeBytes: number;
  };
  /** `lists` are paths: block-list.ts reads them. */
  block: { sha256: string[]; lists: string[] };
  cache: {
    entries: number;
    maxAgeMs: number;
    kernel: boolean;
    /** 0 whenever `entries` is. */
    stored: number;
    shared: SharedCacheSettings | null;
  };
  state: { directory: string };
  history: { maxAgeMs: number; maxEntries: number };
  quarantine: { directory: string; maxAgeMs: number | null; maxSizeBytes: number | null };
  notify: { command: string[] };
  control: { socket: string };
  metrics: { listen: { host: string; port: number } | null };
  log: { level: 'trace' | 'debug' | 'info' | 'warn' | 'error' };
  /** What the files say, before this host's users and clamd.conf have had their say. */
  written: WrittenPolicy;
  /** One printable line for each excluded user who was not found, and so is not excluded. */
  notes: string[];
}
