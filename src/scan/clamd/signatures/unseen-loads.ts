// For a clamd whose loads cannot be seen. It loads changed files at a time of its own, so from a
// change until it must have loaded them, no verdict may be kept for long.
import type { ClamdConf } from '../../../policy/policy.js';
import { Contents, DAILY, dailyOf, type Database, ifAbsent, listDatabases } from './databases.js';
import { LOAD_MARGIN_MS } from './known.js';

/** Debian's. A clamd that checks more rarely, or never, must not cost scans for good. */
const MAX_SELF_CHECK_SECONDS = 3600;

export class UnseenLoads {
  /** Whether the last round found files that clamd may yet load. */
  unsettled = false;
  /** The stamp is empty once the file is gone. */
  private readonly files = new Map<string, { stamp: string; changedAt: number }>();
  private readonly contents = new Contents();
  private dailies: Database[] = [];
  private listedAt: number | undefined;

  constructor(readonly conf: ClamdConf) {}

  /**
   * Whether the verdicts so far must go. clamd has what was on disk at `loadedUntil`, by the wall
   * clock, and tells `daily` as its version.
   */
  async round(loadedUntil: number, daily: number): Promise<boolean> {
    const changed = await this.list();
    const unsettled = await this.mayBeUnloaded(loadedUntil, daily);
    // The round after the last unsettled one drops what was cached just before clamd's reload.
    const stale = changed || unsettled || this.unsettled;
    this.unsettled = unsettled;
    return stale;
  }

  /** Whether anything has changed since the last listing. */
  private async list(): Promise<boolean> {
    const previous = this.listedAt;
    const began = Date.now();
    // A missing directory is empty. One that cannot be read just now is as it was.
    const listing = await listDatabases('', this.conf.databaseDirectory)
      .catch(ifAbsent)
      .catch(() => null);
    if (listing === null) return false;
    this.listedAt = began;
    const databases = listing?.databases ?? [];
    this.dailies = databases.filter(({ name }) => DAILY.test(name));
    const found = new Map(
      [...this.files.keys()].map((name) => [name, { stamp: '', changedAt: 0 }]),
    );
    for (const { name, stamp, changedAt } of databases) found.set(name, { stamp, changedAt });
    let changed = false;
    for (const [name, file] of found) {
      if (this.files.get(name)?.stamp === file.stamp) continue;
      // A removal leaves no time of its own.
      if (previous !== undefined && file.changedAt < previous) file.changedAt = Date.now();
      this.files.set(name, file);
      changed = previous !== undefined;
    }
    return changed;
  }

  private async mayBeUnloaded(loadedUntil: number, daily: number): Promise<boolean> {
    const seconds = Math.min(this.conf.selfCheckSeconds || Infinity, MAX_SELF_CHECK_SECONDS);
    const since = Math.max(loadedUntil, Date.now() - seconds * 1000 - LOAD_MARGIN_MS);
    const unloaded: string[] = [];
    for (const [name, { stamp, changedAt }] of this.files) {
      if (changedAt > since) unloaded.push(name);
      else if (!stamp) this.files.delete(name);
    }
    if (unloaded.length === 0) return false;
    if (unloaded.some((name) => !DAILY.test(name))) return true;
    return daily !== (await this.contents.of(this.dailies).then(dailyOf, () => -1));
  }
}
