// One watch of the policy, with every default filled in.
import type { Access, FallbackReason } from './decision.js';

export type Mode = 'enforce' | 'monitor';
export type OnDetect = 'deny' | 'quarantine';
export type WatchEvent = Access;
export type OnUnscannable = 'log' | 'notify' | 'quarantine';
export type Recheck = 'wait' | 'background';
type Answer = 'allow' | 'deny';
/** With `encrypted: null`, clamd's word that a file is encrypted is a detection. */
export type Fallback = Record<Exclude<FallbackReason, 'encrypted'>, Answer> & {
  encrypted: Answer | null;
};

export interface Exclusions {
  paths: string[];
  executables: string[];
  /** As written. */
  users: (string | number)[];
  /** Of those users that this host has. */
  uids: number[];
}

export interface Watch {
  /** Absolute and normalised. Symbolic links and wildcards are not resolved yet. */
  path: string;
  optional: boolean;
  events: WatchEvent[];
  mode: Mode;
  on_detect: OnDetect;
  on_unscannable: OnUnscannable;
  recheck: Recheck;
  fallback: Fallback;
  timeoutMs: number;
  /** At most what clamd reads. */
  maxFileSizeBytes: number;
  /** Its own, beside the policy's. They hold only where it is the watch that applies. */
  exclude: Exclusions;
}

/** Whether the guard is to keep it shut while the daemon is away. */
export function isGuarded({ mode, events, fallback }: Watch): boolean {
  return (
    mode === 'enforce' && fallback.stopped === 'deny' && events.some((each) => each !== 'write')
  );
}

export function quarantines({ on_detect, on_unscannable }: Watch): boolean {
  return on_detect === 'quarantine' || on_unscannable === 'quarantine';
}
