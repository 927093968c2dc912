// What the store says to its thread, and hears back. Each request has one reply, in order.
import type { KnownVerdict } from '../../../model/signatures.js';

/** A slice is all the hashes that begin with the same digits: about one row in a million. */
export const SLICE_DIGITS = 5;

/** Null removes the row. */
export type Change = [sha256: string, verdict: KnownVerdict | null];

export interface Batch {
  /** Their rows are removed, before the changes are made. */
  slices: number[];
  changes: Change[];
  /** No slice is left to remove after these. */
  last: boolean;
}

export type Request =
  /** `resumed`: this daemon has had the database open before, and knows its outdated rows. */
  | { open: string; capacity: number; resumed: boolean }
  | { get: string }
  | { write: Batch }
  | { resize: number }
  | { close: true };

export interface Condition {
  entries: number;
  /** Why nothing new can be written. */
  problem: string | null;
}

export interface Written {
  /** Slices that still have a row which the batch should have replaced or removed. */
  outdated: number[];
}

export type Reply = KnownVerdict | Written | null;

/** Sent unasked. After `failed` the thread ends. */
export type Notice = { condition: Condition } | { failed: string };

export function sliceOf(sha256: string): number {
  return parseInt(sha256.slice(0, SLICE_DIGITS), 16);
}
