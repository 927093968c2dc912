// Says why the daemon is not doing its whole job, if it is not.
import type { Coverage } from '../coverage/coverage.js';
import type { Reason } from '../model/decision.js';
import type { Events } from '../model/events.js';
import type { ScannerStatus } from '../model/results.js';

/** How long trouble that is over still shows. */
const MEMORY_MS = 30_000;
/** An oversize file is the policy at work, not trouble. */
const TROUBLE: Reason[] = ['timeout', 'error', 'overload'];

export class Problems {
  /** When each kind of passing trouble was last seen, by its sentence. */
  private readonly recent = new Map<string, number>();

  constructor(
    events: Events,
    private readonly coverage: Coverage,
    private readonly scanners: () => ScannerStatus[],
  ) {
    events.on('decision', ({ reason }) => {
      if (!TROUBLE.includes(reason)) return;
      const sentence = `Files got the ${reason} fallback in the last ${MEMORY_MS / 1000} s.`;
      this.recent.set(sentence, performance.now());
    });
  }

  list(): string[] {
    for (const [sentence, seen] of this.recent) {
      if (performance.now() - seen > MEMORY_MS) this.recent.delete(sentence);
    }
    // A pool does its job for as long as one of its scanners answers.
    const scanners = this.scanners();
    const silent = scanners.some(({ state, problem }) => state === 'up' && !problem)
      ? []
      : scanners;
    return [
      ...this.coverage.watches().flatMap(({ problems }) => problems),
      ...silent.map(
        ({ address, problem }) => `The scanner at ${address} is not answering: ${problem}.`,
      ),
      ...this.recent.keys(),
    ];
  }
}
