// What passes between `fangate selftest` and the daemon. A path is its bytes in base64.
import type { Access, Reason } from './decision.js';
import type { Mode } from './watch.js';

/** One directory of a watch, in which to put the test file. */
export interface Trial {
  watch: string;
  mode: Mode;
  events: Access[];
  timeoutMs: number;
  /** Null where there is none to try. */
  directory: string | null;
  /** What the file may be called. No two trials share a name. */
  names: string[];
  /** A user whom the watch does not exclude. */
  uid: number;
  /** Why it cannot pass. With neither this nor a directory, the watch is optional and absent. */
  problem: string | null;
}

/** What the daemon made of one use of a test file. */
export interface TrialOutcome {
  name: string;
  reason: Reason;
  /** Null if it was not reported, which is a failure. */
  access: Access | null;
  denied: boolean;
  /** The signature, or what went wrong. */
  text: string;
}

/** A watch that stops an open stops an exec too, so one of these is enough. */
export function accessToTry(events: Access[]): Access | undefined {
  return (['open', 'read', 'exec'] as const).find((each) => events.includes(each));
}
