// Finds the files that are open for writing as the daemon stops. Nothing has told of one that was
// overwritten in place, and its close will move no ctime.
import { constants, fstat, lstatSync, readdirSync, readlinkSync, statSync } from 'node:fs';
import { setImmediate } from 'node:timers/promises';
import { promisify } from 'node:util';
import { excludedBy, type Plan, watchAt } from '../coverage/plan.js';
import { NOBODY, type Opener } from '../model/decision.js';
import { fromLatin1, isWithin, NO_NAME, type Raw } from '../model/raw.js';
import type { Exclusions } from '../model/watch.js';
import type { Policy } from '../policy/policy.js';
import { addon } from '../sys/addon.js';
import { isProcessId } from '../sys/processes.js';
import { closeFd } from '../sys/regular-file.js';
import type { Area } from './areas.js';
import type { Filesystems } from './filesystems.js';
import { placeAt } from './no-links.js';
import type { QueuedFile } from './queued-file.js';

/** Openers wait for the event loop meanwhile. */
const LINKS_PER_TURN = 500;

// The kernel answers all these calls from memory. A process may end at any time.
function orNothing<T>(call: () => T): T | undefined {
  try {
    return call();
  } catch {
    return undefined;
  }
}

function targetOf(link: string): Raw {
  return fromLatin1(orNothing(() => readlinkSync(link, 'latin1')) ?? '');
}

async function* writersIn(areas: Area[]): AsyncGenerator<{ path: Raw; opener: Opener<Raw> }> {
  let links = 0;
  // Our own are mostly the queue's.
  const isOther = (name: string): boolean => isProcessId(name) && Number(name) !== process.pid;
  for (const pid of readdirSync('/proc').filter(isOther)) {
    for (const fd of orNothing(() => readdirSync(`/proc/${pid}/fd`)) ?? []) {
      if (++links % LINKS_PER_TURN === 0) await setImmediate();
      const link = `/proc/${pid}/fd/${fd}`;
      const path = targetOf(link);
      if (path === NO_NAME || !areas.some(({ top }) => isWithin(path, top))) continue;
      // The link's own mode shows how its file was opened.
      if (!((orNothing(() => lstatSync(link).mode) ?? 0) & constants.S_IWUSR)) continue;
      const uid = orNothing(() => statSync(`/proc/${pid}`).uid) ?? NOBODY.uid;
      yield {
        path,
        opener: { ...NOBODY, pid: Number(pid), uid, exe: targetOf(`/proc/${pid}/exe`) },
      };
    }
  }
}

/** A file server is left alone, since it could hold up the stop. */
export async function* openWrites(
  present: Area[],
  filesystems: Filesystems,
  plan: Plan,
  policy: Policy,
): AsyncGenerator<QueuedFile> {
  const areas = present.filter(({ present }) => present?.writes && present.kind !== 'remote');
  if (areas.length === 0) return;
  for await (const { path, opener } of writersIn(areas)) {
    const exempts = (list: Exclusions | undefined): boolean =>
      list !== undefined &&
      (list.uids.includes(opener.uid) || excludedBy(plan, list).executables.includes(opener.exe));
    if ([policy.exclude, watchAt(plan, path)?.watch.exclude].some(exempts)) continue;
    const device = plan.tree.mountAt(path)?.device;
    const kind = areas.find(({ present }) => present?.device === device)?.present?.kind;
    const place = kind && (await placeAt(path).catch(() => undefined));
    if (!device || place === undefined) continue;
    const { ino } = await promisify(fstat)(place, { bigint: true });
    const handle = kind === 'local' ? addon().handleOf(place) : NO_NAME;
    await closeFd(place);
    yield {
      ...filesystems.homeOn(device),
      handle,
      inode: String(ino),
      uses: [{ cause: 'written', access: 'write', path, opener }],
      queuedAt: Date.now(),
    };
  }
}
