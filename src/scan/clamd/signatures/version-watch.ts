// Follows a clamd of which only the answers to VERSION are known. There may be several behind the
// address, and they may differ for hours.
import {
  compareVersions,
  DEFAULT_SCAN_LIMIT_MS,
  idOf,
  type Known,
  nameOf,
  type News,
  randomId,
  type Version,
  type Watch,
  type WatchOwner,
} from './known.js';
import { UnseenLoads } from './unseen-loads.js';

/** A replica that has answered no probe for so long is taken to be gone. */
export const SIGHTING_MS = 600_000;
const ROUND_MS = 5000;

export class VersionWatch implements Watch {
  readonly loading = false;
  readonly scanLimitMs = DEFAULT_SCAN_LIMIT_MS;
  /** By the wall clock. A clamd whose start is unknown is taken to have what was there at ours. */
  loadedUntil = Date.now();
  /** What keeps clamd's loads from being seen. */
  why = '';
  private newest: Version;
  private newestSeenAt = performance.now();
  /** When a version older than `newest` last answered. An update alone is no mix. */
  private olderSeenAt: number | undefined;
  private salt = randomId();
  private notBefore = 0;
  private unseen: UnseenLoads | undefined;
  private idBeforeChange: string | undefined;
  private timer: NodeJS.Timeout | undefined;
  private stopped = false;

  constructor(
    private readonly owner: WatchOwner,
    private readonly address: string,
    version: Version,
  ) {
    this.newest = version;
  }

  get note(): string {
    const notes = [`${this.why}, so a verdict lasts only cache.max_age.`];
    if (this.olderSeenAt !== undefined) {
      notes.push('Its replicas differ in version: no verdict is stored until they agree.');
    }
    if (this.unseen?.unsettled) {
      notes.push(
        `Files in ${this.unseen.conf.databaseDirectory} have changed: verdicts are dropped every ` +
          `${ROUND_MS / 1000} s until clamd must have loaded them. Restarting clamd ends that.`,
      );
    }
    return notes.join(' ');
  }

  start(last: Known | undefined, restarted: boolean): void {
    if (restarted) this.notBefore = Date.now();
    else if (last?.set.id === this.id) this.notBefore = last.set.notBefore;
    this.publish({ why: restarted ? 'restarted' : `is now ${nameOf(this.newest)}` });
    void this.round();
  }

  stop(): void {
    this.stopped = true;
    clearTimeout(this.timer);
  }

  isSteady(): boolean {
    return this.olderSeenAt === undefined;
  }

  answered(version: Version): void {
    if (!version.engine) return;
    const now = performance.now();
    const order = compareVersions(version, this.newest);
    if (order < 0 && now - this.newestSeenAt < SIGHTING_MS) {
      this.olderSeenAt = now;
      return;
    }
    this.newest = version;
    this.newestSeenAt = now;
    if (order < 0 || now - (this.olderSeenAt ?? now) >= SIGHTING_MS) {
      this.olderSeenAt = undefined;
      this.dropVerdicts({ why: `is now ${nameOf(version)} on every replica` });
    } else if (order > 0) this.publish({ why: `is now ${nameOf(version)}` });
  }

  dropVerdicts(news: News): void {
    this.notBefore = Math.max(Date.now(), this.notBefore + 1);
    this.publish(news);
  }

  private get id(): string {
    const { engine, daily } = this.newest;
    return idOf('version', this.address, engine, daily || this.salt);
  }

  private publish(news: News): void {
    const { id, notBefore, newest } = this;
    const set = { id, shareable: newest.daily > 0, bounded: true, notBefore };
    this.owner.publish({ ...newest, set, knownBy: 'version' }, news);
  }

  private async round(): Promise<void> {
    const conf = this.owner.conf();
    const same =
      conf.databaseDirectory === this.unseen?.conf.databaseDirectory &&
      conf.selfCheckSeconds === this.unseen.conf.selfCheckSeconds;
    const unseen = (this.unseen = (same && this.unseen) || new UnseenLoads(conf));
    const stale = await unseen.round(this.loadedUntil, this.newest.daily);
    if (this.stopped) return;
    this.timer = setTimeout(() => void this.round(), ROUND_MS);
    if (!stale) return;

    const before = (this.idBeforeChange ??= this.id);
    if (!unseen.unsettled) {
      this.salt = randomId();
      this.idBeforeChange = undefined;
    }
    const why = `may have loaded what changed in ${conf.databaseDirectory}`;
    this.dropVerdicts({ why, changed: !unseen.unsettled && before === this.id });
  }
}
