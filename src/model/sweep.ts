// What is said of a sweep. `--json` prints it as it is, so a field here is public.
import { UNSCANNED_REASONS } from './decision.js';
import type { Printable } from './printable.js';

/** Why a sweep has no verdict on a file. To open a `leased` one would have broken that lease. */
export const UNSWEPT_REASONS = [...UNSCANNED_REASONS, 'leased'] as const;
export type UnsweptReason = (typeof UNSWEPT_REASONS)[number];

export interface SweepFind {
  path: Printable;
  signature: string;
}

export interface SweepReport {
  id: string;
  /** It has `failed` if it was stopped, or if an error made it leave something out. */
  state: 'running' | 'finished' | 'failed';
  paths: Printable[];
  started_at: string;
  finished_at: string | null;
  /** Those that it is done with. */
  files: number;
  /** As many as the last sweep of the same paths had, if that is known. */
  expected_files: number | null;
  infected: number;
  allowlisted: number;
  unscanned: number;
  /** Only the reasons that occurred. */
  unscanned_by: Partial<Record<UnsweptReason, number>>;
  /** Directories that could not be listed, and watches or mounts that could not be reached. */
  unlisted: number;
  /** The first few of the causes for which it fails, as sentences. */
  problems: string[];
  /** What holds it up now, such as `a scanner`. */
  waiting_for: string | null;
  /** To a client, those that it has not been sent yet. In the status, the last sweep's first few. */
  finds?: SweepFind[];
  /** Only to a client: it was under way before that client asked. */
  joined?: boolean;
}

export interface SweepStatus {
  running: SweepReport | null;
  last: SweepReport | null;
  /** When a sweep of all the watches last finished, in seconds since 1970. 0 if none has. */
  last_full_timestamp: number;
}

/** Such as `2 oversize, 1 gone`. */
export function spellUnscanned({ unscanned_by }: SweepReport): string {
  return Object.entries(unscanned_by)
    .map(([reason, count]) => `${count} ${reason}`)
    .join(', ');
}
