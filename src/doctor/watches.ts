// Checks that each watch exists, that its filesystems can be marked, and that later mounts reach it.
import { laneKindOf, UNHEARD_MOVES } from '../coverage/kinds.js';
import type { PlannedWatch } from '../coverage/plan.js';
import type { Policy } from '../policy/policy.js';
import { spell } from '../model/raw.js';
import { type Finding, ok, warning } from './finding.js';
import type { Host } from './host.js';
import { neighbourFindings } from './neighbours.js';
import { planFor } from './planning.js';

function findingsFor({ watch, problem, mounts }: PlannedWatch, host: Host): Finding[] {
  if (problem) {
    const remedy = 'Create or mount it, or correct the path. It is covered once it appears.';
    return [warning('watch', `${watch.path} ${problem}.`, remedy)];
  }
  const findings = mounts.flatMap(({ mount, leftOut }) => {
    // What autofs mounts is covered as it appears.
    if (!leftOut || mount.type === 'autofs') return [];
    const remedy = 'If it holds files to protect, mount it otherwise or stop excluding its type.';
    return warning('watch', `${spell(mount.point)} is not covered: ${leftOut}.`, remedy);
  });
  for (const { mount, leftOut } of watch.events.includes('write') ? mounts : []) {
    if (leftOut || laneKindOf(mount.type) === 'local') continue;
    const remedy =
      'Put uploads on a local filesystem, or keep "open" among the events wherever they go.';
    findings.push(warning('watch', `On ${spell(mount.point)}, ${UNHEARD_MOVES}.`, remedy));
  }
  const cutOff = mounts.find(
    ({ mount }) => !mount.propagation.some((tag) => /^(shared|master):/.test(tag)),
  );
  if (cutOff && !host.hostMountNamespace) {
    findings.push(
      warning(
        'watch',
        `What the host mounts below ${watch.path} later stays hidden, since ${spell(cutOff.mount.point)} is a private mount here.`,
        'Bind it with rslave propagation, or mountPropagation: HostToContainer in Kubernetes.',
      ),
    );
  }
  return findings.length > 0 ? findings : [ok('watch', `${watch.path} can be covered.`)];
}

export async function watchFindings(policy: Policy, host: Host): Promise<Finding[]> {
  const [{ watches }, neighbours] = await Promise.all([planFor(policy), neighbourFindings(policy)]);
  return [...watches.flatMap((watch) => findingsFor(watch, host)), ...neighbours];
}
