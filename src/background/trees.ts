// Has the directories walked that came into a watch, or have just left one.
import { setTimeout as sleep } from 'node:timers/promises';
import type { Coverage } from '../coverage/coverage.js';
import {
  childOf,
  fromLatin1,
  isWithin,
  latin1Of,
  lengthOf,
  NO_NAME,
  type Raw,
  ROOT,
} from '../model/raw.js';
import type { Watch } from '../model/watch.js';
import type { Filesystems } from './filesystems.js';
import type { Tree } from './format.js';
import { presentPath } from './handles.js';
import { Latecomers } from './latecomers.js';
import { walkOrderOf } from './walk.js';
import type { Walker } from './walker.js';

const MAX_WAITING = 5000;
/** With more than this, a needless scan now and then costs less than a look at each. */
const MAX_COMPARED = 200;
/** Lets a burst of events share one walk. */
const GATHER_MS = 250;
const RETRY_MS = 2000;
/** How long a directory waits for its filesystem. */
const AWAY_MS = 600_000;

export interface TreeHooks {
  changed(): void;
  overflowed(opens: boolean): void;
  gaveUp(tree: Tree): void;
}

/** `path`, which lies within `from`, as it is called when that is at `to`. */
function rebased(path: Raw, from: Raw, to: Raw): Raw {
  if (path === from) return to;
  return childOf(to, fromLatin1(latin1Of(path).slice(lengthOf(childOf(from, NO_NAME)))));
}

function keyOf({ extent, path, handle }: Tree): string {
  // Another directory may have come under the same name, and been moved on.
  return `${extent === 'departed'} ${latin1Of(path)}\0${latin1Of(handle)}`;
}

/** The keys of those that a walk of another includes. */
function included(trees: Map<string, Tree>): string[] {
  let above: Tree | undefined;
  return [...trees]
    .filter(([, { cause }]) => cause === 'unheard')
    .sort(([, a], [, b]) => (walkOrderOf(a.path) < walkOrderOf(b.path) ? -1 : 1))
    .filter(([, tree]) => {
      if (above && tree.path !== above.path && isWithin(tree.path, above.path)) return true;
      if (tree.extent === 'tree' && !tree.after) above = tree;
      return false;
    })
    .map(([key]) => key);
}

export class Trees {
  private readonly waiting = new Map<string, Tree>();
  private current: Tree | undefined;
  private walking = false;

  constructor(
    private readonly coverage: Coverage,
    private readonly filesystems: Filesystems,
    private readonly walker: Walker,
    private readonly hooks: TreeHooks,
  ) {}

  all(): Tree[] {
    return [...(this.current ? [this.current] : []), ...this.waiting.values()];
  }

  /** Whether a directory above or below `path` may not have been walked to its end. */
  owesWalkAt(path: Raw, departedToo: boolean): boolean {
    let compared = 0;
    const meets = (tree: Tree): boolean =>
      (departedToo || tree.extent !== 'departed') &&
      (++compared > MAX_COMPARED || isWithin(path, tree.path) || isWithin(tree.path, path));
    return this.all().some(meets);
  }

  add(tree: Tree): void {
    const known = this.waiting.get(keyOf(tree));
    if (!known && this.waiting.size >= MAX_WAITING)
      return this.hooks.overflowed(tree.cause === 'unheard');
    this.waiting.set(
      keyOf(tree),
      known
        ? {
            ...(tree.cause === 'unheard' ? tree : known),
            opener: tree.opener.pid > 0 ? tree.opener : known.opener,
            cause: known.cause === 'unheard' ? known.cause : tree.cause,
            extent: known.extent === 'tree' ? known.extent : tree.extent,
            presumed: known.presumed && tree.presumed,
            since: Math.min(known.since, tree.since),
            queuedAt: Math.max(known.queuedAt, tree.queuedAt),
            after: undefined,
          }
        : tree,
    );
    this.hooks.changed();
    if (!this.walking) void this.walkAll();
  }

  private async walkAll(): Promise<void> {
    this.walking = true;
    for (let restMs = GATHER_MS; this.waiting.size > 0;) {
      await sleep(restMs);
      restMs = RETRY_MS;
      for (const key of included(this.waiting)) this.waiting.delete(key);
      for (const key of [...this.waiting.keys()]) {
        const tree = (this.current = this.waiting.get(key));
        this.waiting.delete(key);
        if (!tree) continue;
        const done = await this.walk(tree);
        this.current = undefined;
        if (!done && Date.now() - tree.queuedAt < AWAY_MS) {
          if (!this.waiting.has(key)) this.waiting.set(key, tree);
          continue;
        }
        if (!done) this.hooks.gaveUp(tree);
        restMs = GATHER_MS;
        this.hooks.changed();
      }
    }
    this.walking = false;
  }

  private async walk(tree: Tree): Promise<boolean> {
    const { cause, access, opener, extent, since } = tree;
    const device = this.filesystems.find(tree);
    if (!device) return false;
    const generation = this.coverage.markOf(device)?.generation;
    const found = await this.find(tree, device);
    if (!found && extent === 'departed') return true;
    const lies = found ?? tree.path;
    // A write is judged by where it happened, and a directory that went unheard by where it is.
    const judged = cause === 'unheard' ? lies : tree.path;
    const parts = this.watchedParts(tree, judged);
    let done = true;
    for (const part of parts) {
      const top = rebased(part, judged, lies);
      const resumable = parts.length === 1 && isWithin(tree.after ?? top, top);
      // What comes into it once it has left is no concern of the watch.
      const left = extent === 'departed' || lies !== judged ? tree.queuedAt + 1 : Infinity;
      const latecomers = new Latecomers(left);
      const complete = await this.walker.run({
        top,
        skips: (directory) => extent === 'directory' && directory !== top,
        since: (directory, { ctimeMs }) => {
          latecomers.enter(directory, Number(ctimeMs));
          return since;
        },
        until: extent === 'departed' ? left : undefined,
        useOf: (path, changedMs = 0) => {
          const presumed = tree.presumed === true || latecomers.includes(changedMs);
          const use = { cause, access, opener, path: rebased(path, top, part) };
          return presumed ? { ...use, presumed } : use;
        },
        progress: resumable ? tree : { queuedAt: tree.queuedAt },
      });
      done &&= complete;
    }
    // The move of any other has an event of its own.
    const unheard = extent === 'departed' || cause === 'unheard';
    const moved = unheard && ((await this.find(tree, device)) ?? lies) !== lies;
    if (!moved && this.coverage.markOf(device)?.generation === generation) return done;
    // What seemed to have gone was only moved on, or unmounted.
    tree.after = undefined;
    return false;
  }

  /** Where it lies now, if that can be told. */
  private async find({ handle, path }: Tree, device: string): Promise<Raw | undefined> {
    if (handle === NO_NAME) return undefined;
    const found = await presentPath(this.coverage.plan, device, handle, path).catch(() => ROOT);
    return found === ROOT ? undefined : found;
  }

  /** The directory itself if it lies in a watch that wants it, or else such watches below it. */
  private watchedParts({ cause, extent }: Tree, directory: Raw): Raw[] {
    const wants = ({ events }: Watch): boolean => cause === 'unheard' || events.includes('write');
    const paths = this.coverage.plan.watches
      .filter(({ watch }) => wants(watch))
      .map(({ path }) => path);
    if (extent === 'directory' || paths.some((path) => isWithin(directory, path)))
      return [directory];
    return paths.filter((path) => isWithin(path, directory));
  }
}
