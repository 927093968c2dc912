// Says how well each watch and each of its filesystems is covered now.
import { fromLatin1, spell } from '../model/raw.js';
import type { FilesystemStatus, WatchStatus } from '../model/results.js';
import type { Watch } from '../model/watch.js';
import { isAutomount, laneKindOf, UNHEARD_MOVES } from './kinds.js';
import type { MarkState } from './marks.js';
import type { Mount } from './mountinfo.js';
import type { Plan } from './plan.js';
import type { Found } from './summary.js';

const ONLY_MONITORED =
  'only monitored: its server refused root a file, as NFSv4 does with root_squash, and so the kernel denied that file to its opener';

interface Marking {
  plan: Plan;
  markOf(device: string): Readonly<MarkState> | undefined;
  problemWith(device: string): string | null;
  isOnlyMonitored(device: string): boolean;
}

function limitOn(mount: Mount, marking: Marking): string | null {
  const { device, type } = mount;
  if (isAutomount(mount)) return 'what it mounts is covered as it appears';
  const mark = marking.markOf(device);
  const limits = [];
  if (marking.isOnlyMonitored(device)) limits.push(ONLY_MONITORED);
  if (laneKindOf(type) === 'remote') limits.push('verdicts are not cached');
  if (laneKindOf(type) === 'overlay') limits.push("only root's files are cached");
  if (laneKindOf(type) === 'local' && mark?.byHandle === false) {
    limits.push('every event opens its file, which ends a write lease');
  }
  const watches = marking.plan.targets.get(device)?.watches ?? [];
  if (watches.some(({ events }) => events.includes('write')) && mark?.marked.tree === 'none') {
    limits.push(UNHEARD_MOVES);
  }
  return limits.join('; ') || null;
}

export function filesystemStatus(
  mount: Mount,
  leftOut: string | null,
  marking: Marking,
): FilesystemStatus {
  const problem = isAutomount(mount) ? null : (leftOut ?? marking.problemWith(mount.device));
  const { point, type, device } = mount;
  return {
    mount_point: spell(point),
    type: spell(fromLatin1(type)),
    device,
    covered: !problem,
    note: problem ?? limitOn(mount, marking),
  };
}

export function watchStatus(watch: Watch, found: Found, marking: Marking): WatchStatus {
  const { path, mode, events } = watch;
  const { mounts, absent, matches, missing, emptied, notes } = found;
  const filesystems = mounts.map(({ mount, leftOut }) => filesystemStatus(mount, leftOut, marking));
  const problems = filesystems
    .filter(({ covered }, index) => !covered && mounts[index]?.needed)
    .map(({ mount_point, note }) => `${mount_point} is not covered: ${note}.`);
  for (const { mount, needed } of mode === 'enforce' ? mounts : []) {
    if (needed && marking.isOnlyMonitored(mount.device))
      problems.push(`${spell(mount.point)} is ${ONLY_MONITORED}.`);
  }
  problems.push(...missing, ...(emptied ? [emptied] : []));
  const covered = problems.length === 0;
  return { path, mode, events, covered, absent, matches, filesystems, problems, notes };
}
