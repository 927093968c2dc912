// Lists the directories whose files are all to be scanned: those that came into a watch, and whole
// watches once events have been lost.
import { setTimeout as sleep } from 'node:timers/promises';
import type { Coverage } from '../coverage/coverage.js';
import { NOBODY, type Use, type Wanted } from '../model/decision.js';
import type { Events } from '../model/events.js';
import { isWithin, latin1Of, NO_NAME, type Raw, ROOT } from '../model/raw.js';
import type { Watch } from '../model/watch.js';
import { presentPath } from './handles.js';
import type { HungLanes } from './hung-lanes.js';
import { type Batch, entriesOf, walk } from './walk.js';

const MAX_WAITING = 20_000;
/** Lets a burst of events share one walk. */
const GATHER_MS = 250;
/** So that a lasting flood causes few. */
const CATCH_UP_EVERY_MS = 10_000;
const LIST_PATIENCE_MS = 180_000;

type Tree = Use & Pick<Wanted, 'extent'> & Partial<Pick<Wanted, 'device' | 'handle'>>;

/** In the order of a walk, and without those that an earlier one includes. */
function outermost(trees: Tree[]): Tree[] {
  const order = ({ path }: Tree): string => latin1Of(path).replaceAll('/', '\0');
  let above: Tree | undefined;
  return trees
    .toSorted((a, b) => (order(a) < order(b) ? -1 : 1))
    .filter((tree) => {
      const included =
        above &&
        isWithin(tree.path, above.path) &&
        (above.cause === 'unheard' || tree.cause === 'written');
      if (!included && tree.extent === 'tree') above = tree;
      return !included;
    });
}

export class Trees {
  private readonly waiting = new Map<string, Tree>();
  private behind: 'writes' | 'opens' | undefined;
  private nextCatchUp = 0;
  private walking = false;

  constructor(
    private readonly events: Events,
    private readonly coverage: Coverage,
    private readonly hung: HungLanes,
    /** Resolves when there is room for the next file. */
    private readonly scan: (use: Use) => Promise<void>,
  ) {}

  get size(): number {
    return this.waiting.size + (this.walking ? 1 : 0);
  }

  add(tree: Tree): void {
    // Another directory may have come under the same name, and been moved on.
    const key = `${latin1Of(tree.path)}\0${latin1Of(tree.handle ?? NO_NAME)}`;
    const known = this.waiting.get(key) ?? tree;
    if (this.waiting.size >= MAX_WAITING) return this.catchUp(tree.cause === 'unheard');
    this.waiting.set(key, {
      ...(tree.cause === 'unheard' ? tree : known),
      opener: tree.opener.pid > 0 ? tree.opener : known.opener,
      cause: known.cause === 'unheard' ? known.cause : tree.cause,
      extent: known.extent === 'tree' ? known.extent : tree.extent,
    });
    if (!this.walking) void this.walkAll();
  }

  /** For lost writes, and with `opens` for lost opens in monitor mode too. */
  catchUp(opens: boolean): void {
    if (this.behind === 'opens' || (this.behind && !opens)) return;
    this.behind = opens ? 'opens' : 'writes';
    this.events.emit('catching_up', opens);
    if (!this.walking) void this.walkAll();
  }

  private async walkAll(): Promise<void> {
    this.walking = true;
    while (this.behind || this.waiting.size > 0) {
      await sleep(GATHER_MS);
      const waiting = [...this.waiting.values()];
      this.waiting.clear();
      const trees: Tree[] = [];
      for (const tree of waiting) trees.push(...this.watchedParts(await this.followed(tree)));
      if (this.behind && performance.now() >= this.nextCatchUp) {
        this.nextCatchUp = performance.now() + CATCH_UP_EVERY_MS;
        trees.push(...this.watchesToCatchUp());
        this.behind = undefined;
      }
      for (const tree of outermost(trees)) await this.walk(tree);
    }
    this.walking = false;
  }

  private watchesToCatchUp(): Tree[] {
    return this.coverage.plan.watches.flatMap(({ path, watch, mounts }) => {
      const heard =
        watch.mode === 'monitor' ||
        mounts.some(({ mount }) => this.coverage.isOnlyMonitored(mount.device));
      const unheard = heard && this.behind === 'opens';
      if (!unheard && !watch.events.includes('write')) return [];
      return {
        extent: 'tree',
        cause: unheard ? 'unheard' : 'written',
        access: 'write',
        path,
        opener: NOBODY,
      };
    });
  }

  /** A directory that came into a watch may have been moved on, and that has no event. */
  private async followed(tree: Tree): Promise<Tree> {
    const { device, handle = NO_NAME } = tree;
    if (!device || handle === NO_NAME) return tree;
    const path = await presentPath(this.coverage.plan, device, handle, tree.path).catch(() => ROOT);
    return { ...tree, path: path === ROOT ? tree.path : path, handle: NO_NAME };
  }

  /** The directory itself if it lies in a watch that wants it, or else such watches below it. */
  private watchedParts(tree: Tree): Tree[] {
    const wants = ({ events }: Watch): boolean =>
      tree.cause === 'unheard' || events.includes('write');
    const paths = this.coverage.plan.watches
      .filter(({ watch }) => wants(watch))
      .map(({ path }) => path);
    if (tree.extent === 'directory' || paths.some((path) => isWithin(tree.path, path)))
      return [tree];
    return paths.filter((path) => isWithin(path, tree.path)).map((path) => ({ ...tree, path }));
  }

  private async walk(tree: Tree): Promise<void> {
    const { cause, access, opener } = tree;
    for await (const { kind, path } of walk(tree.path, { list: (each) => this.list(each, tree) })) {
      // An error means that a directory has gone or moved, and a move has an event of its own.
      if (kind === 'file') await this.scan({ cause, access, opener, path });
    }
  }

  /** Lists only what is marked, and only for as long as its filesystem answers. */
  private async *list(path: Raw, tree: Tree): AsyncGenerator<Batch> {
    const lane = this.coverage.laneFor(path);
    if (lane === undefined || (tree.extent === 'directory' && path !== tree.path)) return;
    if (this.hung.postpones(lane, () => this.add({ ...tree, path }))) return;
    const batches = entriesOf(path);
    for (;;) {
      const next = await this.hung.watch(lane, LIST_PATIENCE_MS, batches.next());
      if (!next || next.done) break;
      yield next.value;
    }
    batches.return().catch(() => undefined);
  }
}
