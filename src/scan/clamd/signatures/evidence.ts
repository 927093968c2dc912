// Judges whether a clamd has loaded the files that are on disk now, when nobody saw it do so.
import { spell, toRaw } from '../../../model/raw.js';
import { DAILY, type Listing } from './databases.js';
import { LOAD_MARGIN_MS } from './known.js';
import type { ClamdProcess } from './process.js';
import type { ProcessFacts } from './remembered.js';
import type { Settings } from './settings.js';

export const REMOVED = 'a database that clamd has loaded may have been removed';

export interface Evidence {
  clamd: ClamdProcess;
  settings: Settings;
  listing: Listing;
  /** Of this process or of an earlier one. */
  remembered: ProcessFacts | null;
}

/** freshclam turns daily.cvd into daily.cld. */
function kindOf(name: string): string {
  return DAILY.test(name) ? 'daily' : name;
}

/** Null if it has. The caller has seen that VERSION agrees with the daily database. */
export async function whyNotLoaded(evidence: Evidence): Promise<string | null> {
  const { clamd, settings, listing, remembered } = evidence;
  const { directory, databases } = listing;
  const closed = databases.find((database) => !clamd.mayRead(database));
  if (closed) return `clamd's user cannot read ${spell(toRaw(closed.name))}`;

  const own = remembered?.process === clamd.key ? remembered : undefined;
  const newer = databases.filter(
    ({ name, stamp, changedAt }) => changedAt > clamd.startedAt && own?.loaded?.[name] !== stamp,
  );
  const failed = newer.length > 0 && (await settings.lastLoadFailed(clamd));
  if (failed || own?.astray) return "clamd's last load did not end with the files on disk";

  const { selfCheckSeconds } = settings;
  const waitMs = selfCheckSeconds > 0 ? 2 * selfCheckSeconds * 1000 + LOAD_MARGIN_MS : Infinity;
  const checked = (changedAt: number): boolean => Date.now() - changedAt > waitMs;
  const recent = newer.find(({ name, changedAt }) => !DAILY.test(name) && !checked(changedAt));
  if (recent) return `clamd may not have loaded ${spell(toRaw(recent.name))}`;

  // SelfCheck overlooks a removal, which leaves only the directory's time. So does each of
  // freshclam's checks.
  const loadedUntil = Math.max(clamd.startedAt, ...newer.map(({ changedAt }) => changedAt));
  if (directory.changedAt <= loadedUntil) return null;
  const present = new Set(databases.map(({ name }) => kindOf(name)));
  const noneGone = remembered?.loaded
    ? Object.keys(remembered.loaded).every((name) => present.has(kindOf(name)))
    : false;
  const excused = noneGone || (!own?.loaded && present.has('daily'));
  return excused ? null : REMOVED;
}
