// Says why the daemon is not doing its whole job, if it is not.
import type { Coverage } from '../coverage/coverage.js';
import type { Reason } from '../model/decision.js';
import type { Events } from '../model/events.js';
import type { ScannerStatus } from '../model/results.js';
import { causeOf } from './losses.js';

/** How long trouble that is over still shows. */
const MEMORY_MS = 30_000;
/** An oversize file is the policy at work, not trouble. */
const TROUBLE: Reason[] = ['timeout', 'error', 'overload'];

/** A denial that no policy asked for shows for longer, since its victim may be slow to complain. */
const DENIAL_MEMORY_MS = 600_000;
/** Openers that a gate has yet to hear of. Their deadlines have not begun. */
const LONG_QUEUE = 500;

export class Problems {
  /** Until when each kind of passing trouble shows, by its sentence. */
  private readonly recent = new Map<string, number>();
  /** What lasts until it is taken back, by its key. */
  private readonly lasting = new Map<string, string>();
  /** From the longest and oldest to the shortest and newest. */
  private queues: { length: number; until: number }[] = [];

  constructor(
    events: Events,
    private readonly coverage: Coverage,
    private readonly scanners: () => ScannerStatus[],
  ) {
    events.on('trouble', (key, sentence) => {
      if (sentence === null) this.lasting.delete(key);
      else this.lasting.set(key, sentence);
    });
    events.on('decision', ({ reason }) => {
      if (!TROUBLE.includes(reason)) return;
      this.remember(`Files got the ${reason} fallback in the last ${MEMORY_MS / 1000} s.`);
    });
    events.on('event_lost', (loss) => {
      if (loss.denied) {
        const when = `in the last ${DENIAL_MEMORY_MS / 60_000} minutes`;
        this.remember(
          `The kernel denied a file unasked ${when}: ${causeOf(loss)}. "fangate doctor" has the remedy.`,
          DENIAL_MEMORY_MS,
        );
      } else
        this.remember(`A file went unscanned in the last ${MEMORY_MS / 1000} s: ${causeOf(loss)}.`);
    });
    events.on('catching_up', (opens) => {
      if (opens)
        this.remember(
          `Opens went unheard in the last ${MEMORY_MS / 1000} s, so their watches are being walked.`,
        );
    });
    events.on('queue_measured', (length) => {
      const longer = this.recentQueues().filter((each) => each.length > length);
      this.queues = [...longer, { length, until: performance.now() + MEMORY_MS }];
    });
  }

  longestQueue(): number {
    return this.recentQueues()[0]?.length ?? 0;
  }

  list(): string[] {
    for (const [sentence, until] of this.recent) {
      if (performance.now() > until) this.recent.delete(sentence);
    }
    const queue = this.longestQueue();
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
      ...this.lasting.values(),
      ...this.recent.keys(),
      ...(queue < LONG_QUEUE
        ? []
        : [
            `The kernel's queue backed up to ${queue} openers in the last ${MEMORY_MS / 1000} s: give the daemon more CPU weight.`,
          ]),
    ];
  }

  private remember(sentence: string, forMs = MEMORY_MS): void {
    this.recent.set(sentence, performance.now() + forMs);
  }

  private recentQueues(): typeof this.queues {
    return this.queues.filter(({ until }) => until > performance.now());
  }
}
