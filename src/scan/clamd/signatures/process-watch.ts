// Follows the signatures of one clamd process by what it opens. While that is known to be what is on
// disk, the set is named after the files. Otherwise it has a random name until the next load.
import { codeOf, messageOf } from '../../../model/printable.js';
import { fromLatin1, spell } from '../../../model/raw.js';
import type { ScannerAddress } from '../../../policy/policy.js';
import { Serial } from '../../../sys/serial.js';
import { within } from '../../../sys/within.js';
import { ask } from '../connection.js';
import { type Contents, dailyOf, ifAbsent, type Listing, listDatabases } from './databases.js';
import { REMOVED, whyNotLoaded } from './evidence.js';
import {
  compareVersions,
  idOf,
  type Known,
  LOAD_MARGIN_MS,
  nameOf,
  type News,
  parseVersion,
  randomId,
  type Version,
  type Watch,
  type WatchOwner,
} from './known.js';
import { type Load, LoadFeed } from './load-feed.js';
import type { ClamdProcess } from './process.js';
import type { ProcessFacts } from './remembered.js';
import type { Settings } from './settings.js';

const LOADING_POLL_MS = 50;
const SUSPECT_POLL_MS = 1000;
const ANSWER_LIMIT_MS = 5000;
/** How long a verdict waits for opens in the database directory to be looked at. */
const STEADY_LIMIT_MS = 100;
/** The last set must not hold for longer while new databases are being read. */
const READING_LIMIT_MS = 5000;

const RELOAD = 'run "clamdscan --reload", or restart clamd';

function stampsOf({ databases }: Listing): Record<string, string> {
  return Object.fromEntries(databases.map(({ name, stamp }) => [name, stamp]));
}

function areSame(a: Record<string, string> | null, b: Record<string, string>): boolean {
  return JSON.stringify(a) === JSON.stringify(b);
}

export class ProcessWatch implements Watch {
  note: string | null = null;
  private readonly feed: LoadFeed;
  private readonly steps = new Serial();
  private readonly stopped = new AbortController();
  private timer: NodeJS.Timeout | undefined;
  private version = parseVersion(null);
  private loaded: ProcessFacts['loaded'] = null;
  private astray = false;
  /** How much of which load was last found to meet only the files that clamd has already. */
  private checked: { load: Load; heard: number; harmless: boolean } | undefined;
  private concluding = false;
  private failing = false;
  /** Threads whose end may be the end of a load that was not followed, and until when. */
  private readonly suspects = new Map<number, number>();

  /** Throws if there is no fanotify group to be had. */
  constructor(
    private readonly owner: WatchOwner,
    private readonly address: ScannerAddress,
    readonly clamd: ClamdProcess,
    private readonly settings: Settings,
    private readonly contents: Contents,
  ) {
    this.feed = new LoadFeed(clamd, () => void this.step());
  }

  get loading(): boolean {
    return this.concluding || this.feed.load !== undefined;
  }

  get scanLimitMs(): number {
    return this.settings.scanLimitMs;
  }

  get facts(): ProcessFacts {
    const { clamd, settings, loaded, astray } = this;
    return { process: clamd.key, conf: settings.sure ? settings.text : null, loaded, astray };
  }

  /** Publishes the first set, or throws. */
  start(remembered: ProcessFacts | null): Promise<void> {
    return this.steps.run(async () => {
      const { clamd, settings } = this;
      const listing = await this.list();
      if (listing.databases.length === 0) throw new Error('its databases were not found');
      await this.feed.cover(listing);
      const threads = await clamd.threads();
      await this.askVersion();
      this.astray = remembered?.process === clamd.key && remembered.astray;
      const problem = await whyNotLoaded({ clamd, settings, listing, remembered });
      // The next start could no longer tell.
      this.astray ||= problem === REMOVED;
      await this.identify(listing, problem);
      if (!this.loaded) this.suspect(threads, LOAD_MARGIN_MS);
      this.schedule();
    });
  }

  stop(): void {
    if (this.stopped.signal.aborted) return;
    this.stopped.abort();
    clearTimeout(this.timer);
    this.feed.close();
  }

  async isSteady(): Promise<boolean> {
    if (this.feed.hasUnread) {
      const drained = this.feed.drain().then(() => true);
      if (!(await within(STEADY_LIMIT_MS, drained))) return false;
    }
    const { load } = this.feed;
    const unchecked = load && (this.checked?.load !== load || this.checked.harmless);
    if (unchecked && !this.concluding && !this.isHarmless(load)) {
      await within(STEADY_LIMIT_MS, this.step());
    }
    const now = this.feed.load;
    return !this.concluding && !this.failing && !this.feed.lost && (!now || this.isHarmless(now));
  }

  answered(version: Version): void {
    void this.steps.run(() => this.guarded(() => this.poll(version)));
  }

  private isHarmless(load: Load): boolean {
    return (
      this.checked?.load === load && this.checked.heard === load.heard && this.checked.harmless
    );
  }

  private list(): Promise<Listing> {
    return listDatabases(this.clamd.root, this.settings.databaseDirectory);
  }

  private step(): Promise<void> {
    return this.steps.runOnce(() => this.guarded(() => this.follow()));
  }

  /** What fails is tried again, and until then nothing is known. */
  private async guarded(work: () => Promise<void>): Promise<void> {
    if (this.stopped.signal.aborted) return;
    try {
      await work();
    } catch (error) {
      // Each failure may hide a load, except that nothing is loaded from a missing directory.
      if (!this.clamd.isAlive() || (this.failing && codeOf(error) === 'ENOENT')) return;
      this.failing = true;
      this.renew(`clamd's databases cannot be followed (${codeOf(error) ?? messageOf(error)})`);
      return;
    }
    this.schedule();
  }

  private schedule(): void {
    clearTimeout(this.timer);
    if (this.stopped.signal.aborted || (!this.feed.load && this.suspects.size === 0)) return;
    const ms = this.feed.load ? LOADING_POLL_MS : SUSPECT_POLL_MS;
    this.timer = setTimeout(() => void this.step(), ms);
  }

  /** Looks for signs of a load that the feed could not have told of. */
  private async poll(told: Version): Promise<void> {
    const listing = await this.list();
    if (!(await this.feed.cover(listing)) || this.failing) this.feed.lost = true;
    this.failing = false;
    await this.follow();
    if (this.feed.load || !told.engine || compareVersions(told, this.version) === 0) return;
    // The probe may be from before the load that has just been followed.
    const before = this.version;
    await this.askVersion();
    await this.feed.drain();
    if (this.loading || compareVersions(before, this.version) === 0) return;
    this.renew('clamd has loaded databases that were not seen');
  }

  private async follow(): Promise<void> {
    await this.feed.drain();
    if (this.feed.lost) {
      if (!areSame(this.loaded, stampsOf(await this.list()))) {
        this.suspect(await this.clamd.threads(), LOAD_MARGIN_MS);
        await this.askVersion();
        this.renew("clamd's last load may not have been seen");
      }
      this.feed.lost = false;
    }
    await this.reviewSuspects();

    const { load } = this.feed;
    if (!load) return;
    const workers = load.review(this.clamd);
    const harmless = await this.check(load);
    if (workers.length > 0 && !harmless) {
      this.suspect(workers, Infinity);
      load.spoilt = true;
    }
    const over = load.threads.size === 0;
    if (over && (harmless || (workers.length > 0 && !load.ended))) {
      if (this.checked?.heard === load.heard) this.feed.load = undefined;
    } else if (!harmless && (over || load.ended)) {
      this.concluding = true;
      const work = this.conclude(load).finally(() => (this.concluding = false));
      this.owner.identifying(work);
      await work;
    }
  }

  /** Whether a load has met only files that clamd has already, and will meet no others. */
  private async check(load: Load): Promise<boolean> {
    const { heard } = load;
    if (this.checked?.load !== load || this.checked.heard !== heard) {
      const known = new Set(Object.values(this.loaded ?? {}));
      const harmless =
        [...load.opened.values()].every((stamp) => known.has(stamp)) &&
        areSame(this.loaded, stampsOf(await this.list()));
      this.checked = { load, heard, harmless };
    }
    return this.checked.harmless;
  }

  private async conclude(load: Load): Promise<void> {
    let heard: number;
    do {
      heard = load.heard;
      await this.askVersion();
      await this.feed.drain();
    } while (heard !== load.heard && load.threads.size === 0);
    if (load.threads.size > 0) {
      if (load.ended) this.renew('clamd has begun a load straight after another');
      load.ended = false;
      return;
    }

    this.feed.load = undefined;
    const listing = await this.list();
    const opened = new Set(load.opened.values());
    const stamps = new Set(listing.databases.map(({ stamp }) => stamp));
    const whole = opened.size === stamps.size && [...opened].every((stamp) => stamps.has(stamp));
    this.astray = load.spoilt || !whole || (await this.settings.lastLoadFailed(this.clamd));
    // clamd loads on one thread at a time, so none of them can have been loading.
    if (!this.astray) this.suspects.clear();
    const problem = "clamd's last load did not end with the files on disk";
    await this.identify(listing, this.astray ? problem : null, load.repeated);
  }

  private suspect(threads: number[], forMs: number): void {
    for (const tid of threads) this.suspects.set(tid, performance.now() + forMs);
  }

  private async reviewSuspects(): Promise<void> {
    let ended = false;
    for (const [tid, until] of this.suspects) {
      const gone = !this.clamd.hasThread(tid);
      ended ||= gone && !this.feed.load?.threads.has(tid);
      if (gone || performance.now() > until) this.suspects.delete(tid);
    }
    if (!ended) return;
    await this.askVersion();
    this.renew("clamd's last load may not have been seen");
  }

  /** Twice, since clamd puts a new set to use only after it has answered something. */
  private async askVersion(): Promise<void> {
    for (const request of ['zPING\0', 'zVERSION\0']) {
      const answer = await ask(this.address, request, ANSWER_LIMIT_MS, this.stopped.signal);
      if (answer.kind !== 'answer' || !answer.text.endsWith('\0') || !this.clamd.isAlive()) {
        throw new Error('it does not answer');
      }
      if (request !== 'zVERSION\0') continue;
      this.version = parseVersion(spell(fromLatin1(answer.text.slice(0, -1))));
    }
  }

  private async identify(listing: Listing, problem: string | null, doubted = false): Promise<void> {
    const { settings, version } = this;
    if (!settings.sure)
      return this.renew('clamd.conf has changed since clamd started', 'restart clamd');
    if (!version.engine)
      return this.renew('clamd does not tell its version', 'let it answer VERSION');
    if (problem) return this.renew(problem);
    const late = setTimeout(
      () => this.renew("clamd's databases are still being read", 'wait'),
      READING_LIMIT_MS,
    );
    const contents = await this.contents
      .of(listing.databases)
      .catch(ifAbsent)
      .finally(() => clearTimeout(late));
    if (!contents || !areSame(stampsOf(await this.list()), stampsOf(listing))) {
      return this.renew("clamd's databases changed while they were being read");
    }
    if (dailyOf(contents) !== version.daily) {
      return this.renew('clamd has another daily database than the one on disk');
    }

    const databases = [...new Set(contents.map(({ identity }) => identity))].sort();
    const id = idOf('files', version.engine, version.daily, settings.identity, databases);
    const timestamp = Math.max(...contents.map((content) => content.timestamp));
    this.loaded = stampsOf(listing);
    this.checked = undefined;
    this.note = null;
    const set = { id, shareable: true, bounded: false, notBefore: 0 };
    const why = `has loaded ${nameOf(version)} (${id.slice(0, 8)})`;
    this.publish({ ...version, timestamp, set, knownBy: 'files' }, { why, doubted });
  }

  private publish(known: Known, news: News): void {
    if (!this.stopped.signal.aborted) this.owner.publish(known, news);
  }

  private renew(problem: string, remedy = RELOAD): void {
    this.loaded = null;
    this.checked = undefined;
    this.note = `${problem}, so its verdicts are not shared, nor kept across a restart. To mend that, ${remedy}.`;
    const set = { id: randomId(), shareable: false, bounded: false, notBefore: 0 };
    this.publish({ ...this.version, set, knownBy: 'loads' }, { why: 'may have other signatures' });
  }
}
