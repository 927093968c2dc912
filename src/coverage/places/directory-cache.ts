// Answers questions about directories from memory, and keeps the answers true: by inotify where it
// can, and otherwise by polling. A pass asks all that it needs and never waits. What was not known is
// looked up meanwhile, and the pass is made again.
import { setTimeout as sleep } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';
import { childOf, latin1Of, type Raw, ROOT } from '../../model/raw.js';
import { within } from '../../sys/within.js';
import { isRemote } from '../kinds.js';
import { MountTree, parentOf, readMounts } from '../mountinfo.js';
import { KnownDirectory, type Upkeep } from './known-directory.js';
import { Rationing, type Source } from './rationing.js';
import {
  type Answer,
  type Entry,
  failureOf,
  type Listing,
  type Question,
  survey,
  type Unreachable,
} from './survey.js';
import { Watchers } from './watchers.js';

/** How many directories of each depth get a look, so that thousands of homes do not delay /home. */
const POLL = { ms: 400, each: 8 };
/** For what no event tells of, such as a change by another NFS client. */
const ROUTINE = { ms: 30_000, each: 100 };
const WAKE_MS = 50;

export const NO_ANSWER = 'is on a filesystem that does not answer';

/** How long to wait for first answers. */
export type Patience = Record<Source['kind'], number>;
export interface Pending {
  kind: 'pending';
}

export interface CacheOptions {
  /** Called when a pass would come out otherwise. Without it, nothing is kept up to date. */
  changed?: () => void;
  /** Asked before each look at a file server. */
  mayAsk?: (directory: Raw, questions: Question[]) => Promise<boolean>;
  maxWatchers?: number;
}

function oldestOfEachDepth(directories: KnownDirectory[], count: number): KnownDirectory[] {
  const taken: number[] = [];
  return directories
    .sort((a, b) => a.surveyedAt - b.surveyedAt)
    .filter(({ depth }) => (taken[depth] = (taken[depth] ?? 0) + 1) <= count);
}

export class DirectoryCache {
  tree = new MountTree([]);
  /** By the wall clock, a time before which the last pass missed no change. */
  trueAt = 0;
  private readonly known = new Map<Raw, KnownDirectory>();
  /** Those with a question that has had no answer yet. */
  private readonly unanswered = new Set<KnownDirectory>();
  private readonly polled = new Set<KnownDirectory>();
  private readonly rationing = new Rationing<KnownDirectory>(
    (directory) => this.survey(directory),
    () => this.news(),
  );
  private readonly upkeep: Upkeep;
  private pass = 0;
  private passing = false;
  private latestMounts: MountTree | undefined;
  private stopped = false;
  private lost = { owed: false, quietUntil: 0 };
  private wake: (() => void) | undefined;
  private pollTimer: NodeJS.Timeout | undefined;
  private routineTimer: NodeJS.Timeout | undefined;

  constructor(private readonly options: CacheOptions = {}) {
    this.upkeep = {
      watchers: options.changed && new Watchers(() => this.recover(), options.maxWatchers),
      doubt: (directory) => this.doubt(directory),
      doubtChild: ({ path }, name) => this.doubt(this.known.get(childOf(path, name))),
      replaced: (directory) => {
        for (const each of this.known.values()) if (each.parent === directory) this.doubt(each);
      },
    };
  }

  /** Makes passes until one lacks nothing that is worth waiting for, and gives what that one gave. */
  async settle<T>(pass: () => T, patience: Patience, began: number): Promise<T> {
    const start = performance.now();
    const worthWaiting = (): boolean => {
      for (const each of this.unanswered) {
        if (performance.now() - start >= patience[each.source.kind]) continue;
        if (this.rationing.has(each) && !this.rationing.isHeld(each)) return true;
      }
      return false;
    };
    this.passing = true;
    try {
      for (;;) {
        this.pass++;
        const mounts = readMounts();
        if (!isDeepStrictEqual(mounts, this.tree.mounts)) this.tree = new MountTree(mounts);
        this.latestMounts = this.tree;
        const result = pass();
        if (!worthWaiting()) return (this.finish(began), result);
        while (worthWaiting())
          await within(WAKE_MS, new Promise<void>((resolve) => (this.wake = resolve)));
      }
    } finally {
      this.passing = false;
    }
  }

  /** `path` has no symbolic links. */
  at(path: Raw): KnownDirectory {
    let directory = this.known.get(path);
    if (directory?.pass === this.pass) return directory;
    const parent = path === ROOT ? undefined : this.at(parentOf(path));
    const mount = directory?.tree === this.tree ? directory.mount : this.tree.mountAt(path);
    const same =
      directory?.parent === parent &&
      (['id', 'device', 'root', 'type'] as const).every(
        (key) => directory?.mount?.[key] === mount?.[key],
      );
    if (!directory || !same) {
      if (directory) this.drop(directory);
      directory = new KnownDirectory(path, parent, mount, this.tree, this.upkeep);
      this.known.set(path, directory);
    }
    directory.pass = this.pass;
    directory.tree = this.tree;
    return directory;
  }

  entry(directory: KnownDirectory, name: Raw, forWatch: boolean): Entry | Pending {
    return this.ask(directory, latin1Of(name), forWatch) as Entry | Pending;
  }

  list(directory: KnownDirectory, pattern: Raw, forWatch: boolean): Listing | Entry | Pending {
    return this.ask(directory, `/${latin1Of(pattern)}`, forWatch);
  }

  /** Whether a look at it hangs. */
  private isHeld(directory: KnownDirectory): boolean {
    return this.rationing.isHeld(directory);
  }

  /** Why what is known of it may be out of date. */
  whyStale(directory: KnownDirectory): Unreachable | undefined {
    return this.isHeld(directory) ? { kind: 'unreachable', why: NO_ANSWER } : directory.failure;
  }

  lacksWatchers(): boolean {
    for (const { lacksWatcher } of this.polled) if (lacksWatcher) return true;
    return false;
  }

  /** By an old table, a look could lead into a new mount, or bring back one that has expired. */
  mountsChanged(): void {
    this.latestMounts = undefined;
  }

  /** Has everything looked up again, and waits for that for at most `ms`. */
  async renew(ms: number): Promise<void> {
    const all = [...this.known.values()].sort((a, b) => b.depth - a.depth);
    for (const directory of all.toReversed()) this.lookAgain(directory);
    for (const until = performance.now() + ms; all.length > 0 && performance.now() < until;) {
      const last = all.at(-1);
      if (!last || !this.rationing.has(last) || this.isHeld(last)) all.pop();
      else await sleep(1);
    }
  }

  stop(): void {
    this.stopped = true;
    clearTimeout(this.pollTimer);
    clearInterval(this.routineTimer);
    for (const directory of this.known.values()) this.drop(directory);
  }

  private ask(directory: KnownDirectory, question: Question, forWatch: boolean): Answer | Pending {
    let asked = directory.asked.get(question);
    if (!asked) {
      directory.asked.set(question, (asked = { answer: undefined, pass: 0, forWatch: 0 }));
      this.unanswered.add(directory);
      if (!this.stopped) this.rationing.add(directory, true);
    }
    asked.pass = this.pass;
    if (forWatch) asked.forWatch = this.pass;
    const { answer } = asked;
    // The last answer stands in for a slow one, but what is out of reach is not known to be absent.
    const stale = (answer?.kind ?? 'absent') === 'absent' ? this.whyStale(directory) : undefined;
    return stale ?? answer ?? { kind: 'pending' };
  }

  /** Forgets what the last pass did not ask. */
  private finish(began: number): void {
    this.trueAt = began;
    for (const directory of this.known.values()) {
      if (directory.pass !== this.pass || this.stopped) {
        this.drop(directory);
        continue;
      }
      for (const [question, { pass }] of directory.asked)
        if (pass !== this.pass) directory.asked.delete(question);
      this.arrangePolling(directory);
      if (directory.source.kind === 'local')
        this.trueAt = Math.min(this.trueAt, directory.unheardSince);
    }
    if (this.options.changed && !this.stopped)
      this.routineTimer ??= setInterval(() => this.routine(), ROUTINE.ms).unref();
  }

  private drop(directory: KnownDirectory): void {
    directory.drop();
    this.rationing.cancel(directory);
    this.known.delete(directory.path);
    this.unanswered.delete(directory);
    this.polled.delete(directory);
  }

  private doubt(directory: KnownDirectory | undefined): void {
    if (!directory?.asked.size) return;
    directory.unheardSince = Math.min(directory.unheardSince, this.trueAt);
    this.rationing.add(directory, true);
  }

  private lookAgain(directory: KnownDirectory): void {
    if (directory.asked.size > 0 && !this.rationing.has(directory))
      this.rationing.add(directory, false);
  }

  private async survey(directory: KnownDirectory): Promise<void> {
    const [questions, began] = [[...directory.asked.keys()], Date.now()];
    const { mayAsk } = this.options;
    const refused =
      mayAsk && directory.source.kind !== 'local' && !(await mayAsk(directory.path, questions));
    directory.surveyedAt = began;
    const answers: Answer[] | undefined = refused
      ? questions.map(() => ({ kind: 'unreachable', why: NO_ANSWER }))
      : await this.look(directory, questions).catch((error: unknown) =>
          questions.map(() => failureOf(error)),
        );
    if (this.known.get(directory.path) !== directory) return;
    const news = answers && directory.learn(questions, answers);
    if ([...directory.asked.values()].every(({ answer }) => answer))
      this.unanswered.delete(directory);
    if (directory.failure) directory.unheardSince = Math.min(directory.unheardSince, began);
    else if (answers) directory.unheardSince = directory.isWatched ? Infinity : began;
    this.arrangePolling(directory);
    if (news) this.news();
    this.wake?.();
  }

  private async look(
    directory: KnownDirectory,
    questions: Question[],
  ): Promise<Answer[] | undefined> {
    const tree = (this.latestMounts ??= new MountTree(readMounts()));
    if (tree.mountAt(directory.path)?.id !== directory.mount?.id) return undefined;
    return survey(directory, questions, tree);
  }

  private news(): void {
    if (!this.passing && !this.stopped) this.options.changed?.();
  }

  private arrangePolling(directory: KnownDirectory): void {
    if (!this.options.changed) return;
    if (directory.needsPolling(this.pass) || this.unanswered.has(directory)) {
      this.polled.add(directory);
      this.pollTimer ??= setTimeout(() => this.poll(), POLL.ms).unref();
    } else this.polled.delete(directory);
  }

  private poll(): void {
    this.pollTimer = undefined;
    if (this.polled.size === 0) return;
    this.pollTimer = setTimeout(() => this.poll(), POLL.ms).unref();
    const free = [...this.polled].filter((directory) => !this.rationing.has(directory));
    for (const directory of oldestOfEachDepth(free, POLL.each)) this.lookAgain(directory);
  }

  private routine(): void {
    if (this.lost.owed) this.recover();
    // Each look would keep an automounted share from expiring.
    const due = [...this.known.values()].filter(
      (each) => each.asked.size > 0 && !(each.isAutomounted && isRemote(each.mount)),
    );
    for (const directory of oldestOfEachDepth(due, ROUTINE.each)) this.lookAgain(directory);
  }

  /** For when inotify may have lost events. */
  private recover(): void {
    const now = performance.now();
    this.lost.owed = now < this.lost.quietUntil;
    if (this.lost.owed) return;
    this.lost.quietUntil = now + ROUTINE.ms;
    for (const directory of this.known.values()) if (directory.isWatched) this.lookAgain(directory);
  }
}
