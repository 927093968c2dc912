// One watch of the policy, with every default filled in.
import type { Access, FallbackReason } from './decision.js';

export type Mode = 'enforce' | 'monitor';
export type OnDetect = 'deny' | 'quarantine';
export type WatchEvent = Access;
export type Fallback = Record<FallbackReason, 'allow' | 'deny'>;

export interface Watch {
  /** Absolute and normalised. Symbolic links are not resolved yet. */
  path: string;
  events: WatchEvent[];
  mode: Mode;
  on_detect: OnDetect;
  fallback: Fallback;
}
