// What is said of a sweep. `--json` prints it as it is, so a field here is public.
import type { Printable } from './printable.js';

export interface SweepReport {
  id: string;
  state: 'running' | 'finished' | 'failed';
  paths: Printable[];
  started_at: string;
  finished_at: string | null;
  /** Those that it is done with. */
  files: number;
  infected: number;
  unscanned: number;
}

export interface SweepStatus {
  running: SweepReport | null;
  last: SweepReport | null;
  /** When a sweep of all the watches last finished, in seconds since 1970. 0 if none has. */
  last_full_timestamp: number;
}
