// The daemon's part in `fangate selftest`: it says where the test files are to go, tells what it
// makes of them, and clears up after a command that was killed.
import { unlink } from 'node:fs/promises';
import type { Coverage } from '../coverage/coverage.js';
import { serverOf } from '../coverage/kinds.js';
import type { PlannedWatch } from '../coverage/plan.js';
import type { EventMap, Events } from '../model/events.js';
import { bytesOf, latin1Of, type Raw, toRaw } from '../model/raw.js';
import { accessToTry, type Trial, type TrialOutcome } from '../model/selftest.js';
import type { Watch } from '../model/watch.js';
import type { Policy } from '../policy/policy.js';
import type { Selftests } from '../scan/selftests.js';

/** No distribution gives it to anyone. */
const UNUSED_UID = 65533;

export interface SelftestParts {
  events: Events;
  coverage: Coverage;
  selftests: Selftests;
  /** As written, whether or not a pause is on. */
  policy: Policy;
  /** What keeps every watch from passing, if anything does. */
  obstacle: string | null;
}

/** Of a wildcard's matches, one on each filesystem. */
function placesOf({ path }: Watch, { plan }: Coverage): PlannedWatch[] {
  const present = plan.watches.filter(({ watch, problem }) => watch.path === path && !problem);
  return [...new Map(present.map((place) => [place.mounts[0]?.mount.device, place])).values()];
}

function uidFor(watch: Watch, { exclude, scanner }: Policy): number {
  const exempt = [...exclude.uids, ...watch.exclude.uids];
  // Where the file must be run, its owner may be able to put a program in its place.
  const runs = accessToTry(watch.events) === 'exec';
  if (!runs && !exempt.includes(0)) return 0;
  let uid = UNUSED_UID;
  while (exempt.includes(uid) || uid === scanner.clamd.uid) uid--;
  return uid;
}

function problemAt({ isFile, mounts }: PlannedWatch, coverage: Coverage): string | null {
  if (isFile) return 'it is a single file, so no test file can be put in it';
  const [holder] = mounts;
  const { covered = false, note = null } = holder
    ? coverage.describe(holder.mount, holder.leftOut)
    : {};
  return covered ? null : `it is not covered: ${note}`;
}

function baseName(path: Raw): string {
  return latin1Of(path).replace(/.*\//s, '');
}

export function beginSelftest(
  { events, coverage, selftests, policy, obstacle }: SelftestParts,
  send: (outcome: TrialOutcome) => void,
): { trials: Trial[]; stop: () => void } {
  const { name, release } = selftests.issue();
  const statuses = coverage.watches();
  const trials: Trial[] = [];
  const litter: Buffer[] = [];
  for (const watch of policy.watch) {
    const { path, mode, timeoutMs } = watch;
    const common = {
      watch: path,
      mode,
      events: watch.events,
      timeoutMs,
      uid: uidFor(watch, policy),
    };
    const places = placesOf(watch, coverage);
    if (places.length === 0) {
      const problem = statuses.find((status) => status.path === path)?.problems.join(' ') || null;
      trials.push({ ...common, directory: null, names: [], problem });
    }
    for (const place of places) {
      // Programs that take up uploads mostly pass over a hidden file, but so do some exclusions.
      const names = [`.${name}-${trials.length}`, `${name}-${trials.length}`];
      const directory = bytesOf(place.path);
      const problem = obstacle ?? problemAt(place, coverage);
      trials.push({ ...common, directory: directory.toString('base64'), names, problem });
      // A file server could keep one of our threads for good.
      if (serverOf(place.mounts[0]?.mount) === null)
        litter.push(...names.map((each) => Buffer.concat([directory, Buffer.from(`/${each}`)])));
    }
  }

  const tell = (path: Raw, outcome: Omit<TrialOutcome, 'name'>): void => {
    if (baseName(path).includes(name)) send({ name: baseName(path), ...outcome });
  };
  const caught = (...[found]: EventMap['selftest_caught']): void => {
    const { path, reason, access, decision, signature = '' } = found;
    tell(toRaw(path), { reason, access, denied: decision === 'deny', text: signature });
  };
  const missed = (...[path, reason, text]: EventMap['selftest_missed']): void =>
    tell(path, { reason, access: null, denied: false, text });
  events.on('selftest_caught', caught).on('selftest_missed', missed);
  const stop = (): void => {
    events.off('selftest_caught', caught).off('selftest_missed', missed);
    release();
    for (const path of litter) unlink(path).catch(() => undefined);
  };
  return { trials, stop };
}
