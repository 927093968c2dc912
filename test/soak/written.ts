// What a writer and the ledger agree on: where files are put, how, and the record of each.
import type { Span } from './clock.js';

export const WRITE_WATCHES = {
  quarantining: { events: ['write'], on_detect: 'quarantine' },
  monitored: { events: ['open', 'write'], mode: 'monitor' },
} as const;
export const OUTSIDE = 'outside';

export const MANNERS = [
  'left',
  'renamed',
  'renamed later',
  'linked',
  'relinked',
  'linked in',
  'moved in',
  'moved out',
  'in a directory',
] as const;
export type Manner = (typeof MANNERS)[number];

/** Its span runs from the file's creation to its last change of name. */
export interface Written extends Span {
  infected: boolean;
  watch: keyof typeof WRITE_WATCHES;
  manner: Manner;
  /** Every path that it has had. No other file ever has one of them. */
  names: string[];
  /** Those that it still has, unless the quarantine took them. A link's source is left out. */
  kept: string[];
  /** To be deleted with it, deepest first. A directory goes with its last file. */
  litter: string[];
}

export type WriterReport = { file: Written } | { reads: number } | { error: string };

export function isOnOverlay({ names }: Written): boolean {
  return names[0]!.includes('/overlay/');
}
