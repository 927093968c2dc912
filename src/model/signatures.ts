// A verdict is a fact about some bytes and some signatures. These are the words for the second.

/** The signature of a file that is on a block list. */
export const BLOCKLISTED = 'Fangate.Blocklisted';
/** How clamd's signatures begin that say no more than this. */
export const ENCRYPTED_PREFIX = 'Heuristics.Encrypted.';

/** An engine, its databases and the settings that alter a verdict. */
export interface SignatureSet {
  /** 32 hexadecimal digits. Two scanners with the same id give the same verdicts. */
  id: string;
  /** Whether another host can arrive at this id. */
  shareable: boolean;
  /** The id may not change when the signatures do, so a verdict lasts only `cache.max_age`. */
  bounded: boolean;
  /** By the wall clock. A verdict from before this does not hold, whatever its id. */
  notBefore: number;
}

/** What a scanner once said of some content, before any allow list. */
export interface KnownVerdict {
  /** The id of a SignatureSet. */
  set: string;
  /** Null if it was clean. */
  signature: string | null;
  /** When its scan began, in whole milliseconds by the wall clock. */
  scannedAt: number;
}
