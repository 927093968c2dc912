// Says where the policy's paths lead: its watches, its exclusions and its programs. It depends on no
// file server's answer, and it tells when any of them has come to lead elsewhere.
import { realpath } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { setImmediate } from 'node:timers/promises';
import {
  bytesOf,
  fromLatin1,
  isWithin,
  latin1Of,
  type Raw,
  ROOT,
  spell,
  toRaw,
} from '../model/raw.js';
import { type Exclusions, isGuarded, type Watch } from '../model/watch.js';
import { HISTORY_DIRECTORY } from '../policy/defaults.js';
import type { Policy } from '../policy/policy.js';
import { CLAMD } from '../scan/clamd/installation.js';
import { type Excluded, makePlan, type PlacedWatch, type Plan } from './plan.js';
import { type CacheOptions, DirectoryCache, type Patience } from './places/directory-cache.js';
import { type Spellings, spellingsOf } from './places/exclusions.js';
import { follow, hasWildcard, type Manner } from './places/follow.js';
import { findMatches, type Matches } from './places/matching.js';
import { Programs } from './places/programs.js';
import { namesIn } from './places/survey.js';
import { WATCHES_SYSCTL } from './places/watchers.js';
import { Vanished } from './places/vanished.js';

/** A look that hangs ends any of these waits after 2 s. */
const PATIENCE = {
  usual: { local: 500, server: 100, user: 100 },
  newPolicy: { local: 10_000, server: 2500, user: 100 },
  once: { local: 30_000, server: 30_000, user: 5000 },
} satisfies Record<string, Patience>;
const RENEWAL_WAIT_MS = 100;
const TO_PROGRAM: Manner = { trusts: () => true, forWatch: false };

const POLLED = `New directories and links may take longer to be noticed: raise ${WATCHES_SYSCTL}.`;

export interface Resolution {
  plan: Plan;
  /** In the policy's order. It has the places too that `plan` gives to another watch. */
  matches: Map<Watch, Matches>;
  scannerPrograms: Raw[];
  /** By the wall clock, a time before which no change has been missed. */
  trueAt: number;
}

interface Pass extends Pick<Resolution, 'matches' | 'scannerPrograms'> {
  spellings: Map<Exclusions, Spellings>;
  programs: Map<string, Raw>;
}

/** Compared from the first item on. The guard knows less of a watch, and must choose the same. */
function strictnessOf(watch: Watch): number[] {
  const { mode, events, fallback, exclude, on_detect } = watch;
  const holds = mode === 'enforce' ? events.filter((event) => event !== 'write') : [];
  return [
    Number(isGuarded(watch)),
    Number(holds.includes('open') || holds.includes('read')),
    holds.length,
    -(exclude.paths.length + exclude.executables.length + exclude.uids.length),
    Number(mode === 'enforce'),
    events.length,
    Object.values(fallback).filter((answer) => answer === 'deny').length,
    Number(on_detect === 'quarantine'),
  ];
}

function isStricter(one: Watch, other: Watch): boolean {
  const others = strictnessOf(other);
  const differences = strictnessOf(one).map((value, index) => value - (others[index] ?? 0));
  return (differences.find(Boolean) ?? 0) > 0;
}

/** A directory goes to a watch that names it, or else to the strictest, and first, that matches it. */
function withoutRivals(places: PlacedWatch[]): PlacedWatch[] {
  const owners = new Map<Raw, PlacedWatch>();
  for (const place of places.filter(({ problem }) => !problem)) {
    const owner = owners.get(place.path);
    if (!owner || (owner.isMatch && (!place.isMatch || isStricter(place.watch, owner.watch))))
      owners.set(place.path, place);
  }
  return places.filter((place) => !place.isMatch || (owners.get(place.path) ?? place) === place);
}

function notesOnLinks({ places }: Matches, watch: Watch, { refused }: Spellings): string[] {
  const bears = (link: Raw): boolean =>
    isWithin(toRaw(watch.path), link) || places.some(({ path }) => isWithin(link, path));
  return refused
    .filter(({ link }) => bears(link))
    .map(
      ({ link, written }) =>
        `The exclusion ${spell(toRaw(written))} does not follow the symbolic link ${spell(link)}, which could lead it too far: exclude its target.`,
    );
}

/** The history holds names that users choose, which must not get it denied or quarantined. */
function ownFiles({ state }: Policy): Excluded['paths'] {
  const written = join(state.directory, HISTORY_DIRECTORY);
  return hasWildcard(toRaw(written)) ? [] : [{ glob: toRaw(written), written }];
}

export class Resolver {
  private readonly cache: DirectoryCache;
  private readonly programs: Programs;
  private readonly vanished = new Vanished();
  private policy: Policy | undefined;
  /** By each path as it is written, what stands in while an answer is on its way. */
  private lastPlaces = new Map<string, PlacedWatch>();
  private lastSpellings: Excluded['paths'] = [];

  constructor(private readonly options: CacheOptions = {}) {
    this.cache = new DirectoryCache(options);
    this.programs = new Programs(() => options.changed?.());
  }

  mountsChanged(): void {
    this.cache.mountsChanged();
  }

  stop(): void {
    this.cache.stop();
    this.programs.update(new Map());
  }

  async resolve(policy: Policy): Promise<Resolution> {
    const [began, isNew] = [Date.now(), policy !== this.policy];
    this.policy = policy;
    if (isNew) await this.cache.renew(RENEWAL_WAIT_MS);
    // The event loop reads what inotify has for it between these two.
    await setImmediate();
    await setImmediate();
    const lists = [policy.exclude, ...policy.watch.map(({ exclude }) => exclude)];
    const pass = (): Pass => ({
      matches: new Map(policy.watch.map((watch) => [watch, this.matchesOf(watch, policy)])),
      spellings: new Map(lists.map((list) => [list, this.spellingsOf(list)])),
      programs: new Map(
        lists.flatMap(({ executables }) => executables).map((path) => [path, this.targetOf(path)]),
      ),
      scannerPrograms: CLAMD.programs.map((path) => this.targetOf(path)),
    });
    const patience = PATIENCE[!this.options.changed ? 'once' : isNew ? 'newPolicy' : 'usual'];
    const { matches, spellings, programs, scannerPrograms } = await this.cache.settle(
      pass,
      patience,
      began,
    );

    this.programs.update(programs);
    this.lastSpellings = [...spellings.values()].flatMap(({ paths }) => paths);
    this.lastPlaces = new Map();
    for (const [watch, found] of matches) {
      const [first] = found.places;
      if (first && !first.isMatch) this.lastPlaces.set(watch.path, first);
      for (const list of [policy.exclude, watch.exclude]) {
        const spelt = spellings.get(list);
        if (spelt) found.notes.unshift(...notesOnLinks(found, watch, spelt));
      }
      if (this.cache.lacksWatchers()) found.notes.unshift(POLLED);
    }
    const excluded = new Map<Exclusions, Excluded>();
    for (const [list, { paths }] of spellings) {
      const executables = list.executables.flatMap((path) => this.programs.targetsOf(path));
      const own = list === policy.exclude ? ownFiles(policy) : [];
      excluded.set(list, { paths: [...paths, ...own], executables });
    }
    const places = withoutRivals([...matches.values()].flatMap((found) => found.places));
    const plan = makePlan(
      this.vanished.amend(places, this.cache.tree),
      this.cache.tree,
      policy.exclude.filesystems,
      excluded,
    );
    return { plan, matches, scannerPrograms, trueAt: this.cache.trueAt };
  }

  private matchesOf(watch: Watch, { exclude }: Policy): Matches {
    const found = findMatches(this.cache, watch, exclude.filesystems);
    const last = this.lastPlaces.get(watch.path);
    if (!found.pending || !last || found.places.some(({ isMatch }) => isMatch)) return found;
    return { ...found, places: [{ ...last, watch }] };
  }

  private spellingsOf({ paths }: Exclusions): Spellings {
    const spellings = spellingsOf(this.cache, paths);
    const has = ({ glob }: Excluded['paths'][number]): boolean =>
      spellings.paths.some((each) => each.glob === glob);
    for (const last of this.lastSpellings)
      if (spellings.pending.has(last.written) && !has(last)) spellings.paths.push(last);
    return spellings;
  }

  private targetOf(program: string): Raw {
    const { path, found } = follow(this.cache, ROOT, namesIn(toRaw(program)), TO_PROGRAM);
    const unknown = found.kind === 'pending' || found.kind === 'unreachable';
    return (unknown ? this.programs.targetsOf(program)[0] : undefined) ?? path;
  }
}

/** What a daemon would find if it started now. */
export async function resolveOnce(
  policy: Policy,
  mayAsk?: CacheOptions['mayAsk'],
): Promise<Resolution> {
  const resolver = new Resolver({ mayAsk });
  return resolver.resolve(policy).finally(() => resolver.stop());
}

/** For a path whose last components may be missing. */
export async function resolveAsFarAsItExists(path: Raw): Promise<Raw> {
  try {
    return toRaw(await realpath(bytesOf(path), 'buffer'));
  } catch {
    if (path === ROOT) return path;
    const parent = await resolveAsFarAsItExists(fromLatin1(dirname(latin1Of(path))));
    return fromLatin1(join(latin1Of(parent), basename(latin1Of(path))));
  }
}
