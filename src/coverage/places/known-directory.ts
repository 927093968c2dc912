// What is known of one directory on the way to a path of the policy, and how that is kept true.
import { isDeepStrictEqual } from 'node:util';
import { latin1Of, type Raw } from '../../model/raw.js';
import { isAutomount, isRemote, userBehind } from '../kinds.js';
import type { Mount, MountTree } from '../mountinfo.js';
import type { Source } from './rationing.js';
import {
  type Answer,
  matchesName,
  patternIn,
  type Question,
  type Surveyed,
  type Unreachable,
} from './survey.js';
import type { Watchers } from './watchers.js';

/** How long a directory that was too busy for a watcher is polled. */
const NOISY_MS = 60_000;

interface Asked {
  answer: Answer | undefined;
  /** The last pass that asked it, and the last in which a watch's place hung on it. */
  pass: number;
  forWatch: number;
}

export interface Upkeep {
  /** None where things are looked up only once. */
  watchers: Watchers | undefined;
  /** It is to be surveyed at once. */
  doubt(directory: KnownDirectory): void;
  /** Another directory may have that name in it now. */
  doubtChild(directory: KnownDirectory, name: Raw): void;
  /** Another directory has its path now. */
  replaced(directory: KnownDirectory): void;
}

/** A path is followed from the root, so it waits for any server above it too. */
function sourceOf(mount: Mount | undefined, above: Source | undefined): Source {
  const user = userBehind(mount);
  if (user !== undefined) return { kind: 'user', name: user };
  const name = mount?.device ?? '';
  if (isRemote(mount)) return { kind: 'server', name };
  return above && above.kind !== 'local' ? above : { kind: 'local', name };
}

export class KnownDirectory implements Surveyed {
  readonly asked = new Map<Question, Asked>();
  readonly source: Source;
  readonly depth: number;
  readonly isAutomounted: boolean;
  /** The last pass that came by. */
  pass = 0;
  /** By the wall clock, when its last survey began, and from when a change may have been missed. */
  surveyedAt = 0;
  unheardSince = Infinity;
  lacksWatcher = false;
  /** A passing error of its last survey. The answers from before stand in. */
  failure: Unreachable | undefined;
  private identity: string | undefined;
  private stopWatcher: (() => void) | undefined;
  private noisyUntil = 0;
  private dropped = false;

  constructor(
    readonly path: Raw,
    readonly parent: KnownDirectory | undefined,
    readonly mount: Mount | undefined,
    /** The last table that was seen to have that mount there. */
    public tree: MountTree,
    private readonly upkeep: Upkeep,
  ) {
    const below = parent?.mount && isAutomount(parent.mount);
    this.source = sourceOf(mount, below ? undefined : parent?.source);
    this.depth = parent ? parent.depth + 1 : 0;
    const under = mount && tree.under(mount);
    this.isAutomounted = under !== undefined && isAutomount(under);
  }

  get isWatched(): boolean {
    return this.stopWatcher !== undefined;
  }

  /** A file server is asked often only about what could give a watch a new place. */
  needsPolling(pass: number): boolean {
    if (this.failure) return true;
    if (this.isWatched) return false;
    const local = !isRemote(this.mount);
    for (const { answer, forWatch } of this.asked.values()) {
      const found = answer?.kind === 'directory' || answer?.kind === 'file';
      if (local || (forWatch === pass && !found)) return true;
    }
    return false;
  }

  opened(identity: string, local: string | undefined): void {
    if (this.dropped) return;
    if (identity !== (this.identity ?? identity)) {
      this.unwatch();
      this.upkeep.replaced(this);
    }
    this.identity = identity;
    const { watchers } = this.upkeep;
    if (!watchers || !local || this.isWatched || performance.now() < this.noisyUntil) return;
    this.stopWatcher = watchers.start(local, {
      heard: (name, moved) => {
        if (!this.concerns(name, moved)) return;
        this.upkeep.doubt(this);
        // One that is removed tells its own watcher only when the last process has left it.
        this.upkeep.doubtChild(this, name);
      },
      ended: (noisy) => {
        this.stopWatcher = undefined;
        if (noisy) this.noisyUntil = performance.now() + NOISY_MS;
        this.upkeep.doubt(this);
      },
    });
    this.lacksWatcher = !this.isWatched;
  }

  /** Gives whether any of it is news. */
  learn(questions: Question[], answers: Answer[]): boolean {
    const failed = (answer?: Answer): answer is Unreachable =>
      answer?.kind === 'unreachable' && answer.passing === true;
    const failure = answers.find(failed);
    let news = failure?.why !== this.failure?.why;
    this.failure = failure;
    questions.forEach((question, index) => {
      const asked = this.asked.get(question);
      if (!asked || isDeepStrictEqual(asked.answer, answers[index])) return;
      if (asked.answer && failed(answers[index])) return;
      asked.answer = answers[index];
      news = true;
    });
    return news;
  }

  drop(): void {
    this.dropped = true;
    this.unwatch();
    this.asked.clear();
  }

  private unwatch(): void {
    this.stopWatcher?.();
    this.stopWatcher = undefined;
  }

  private concerns(name: Raw, moved: boolean): boolean {
    const asked = this.asked.get(latin1Of(name));
    if (asked) return moved || asked.answer?.kind === 'link';
    return (
      moved &&
      [...this.asked.keys()].some((question) => {
        const pattern = patternIn(question);
        return pattern !== undefined && matchesName(pattern, name);
      })
    );
  }
}
