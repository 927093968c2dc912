// Checks that each watch exists, that its filesystems can be marked, and that later mounts reach it.
import { laneKindOf, UNHEARD_MOVES } from '../coverage/kinds.js';
import { type Found, summarise } from '../coverage/summary.js';
import type { Watch } from '../model/watch.js';
import type { Policy } from '../policy/policy.js';
import { spell } from '../model/raw.js';
import { type Finding, ok, warning } from './finding.js';
import type { Host } from './host.js';
import { neighbourFindings } from './neighbours.js';
import { resolutionFor } from './planning.js';

function findingsOnPath({ absent, missing, emptied, notes }: Found): Finding[] {
  const optional = absent ? ' If this host need not have it, set "optional: true".' : '';
  const create = `Create or mount it, or correct the path. It is covered once it appears.${optional}`;
  return [
    ...missing.map((sentence) => warning('watch', sentence.replace(/^The watch /, ''), create)),
    ...(emptied ? [warning('watch', emptied, 'Narrow the pattern, or remove the watch.')] : []),
    ...notes.map((note) => ok('watch', note)),
  ];
}

function findingsOnMounts(watch: Watch, { mounts }: Found, host: Host): Finding[] {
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
  return findings;
}

function findingsFor(watch: Watch, found: Found, host: Host): Finding[] {
  const findings = [...findingsOnPath(found), ...findingsOnMounts(watch, found, host)];
  if (found.absent || findings.some(({ result }) => result !== 'ok')) return findings;
  const { length } = found.matches;
  const count = /[*?]/.test(watch.path)
    ? ` It has ${length} ${length === 1 ? 'match' : 'matches'} now.`
    : '';
  return [ok('watch', `${watch.path} can be covered.${count}`), ...findings];
}

export async function watchFindings(policy: Policy, host: Host): Promise<Finding[]> {
  const [resolution, neighbours] = await Promise.all([
    resolutionFor(policy),
    neighbourFindings(policy),
  ]);
  const watches = [...summarise(policy, resolution)];
  return [...watches.flatMap(([watch, found]) => findingsFor(watch, found, host)), ...neighbours];
}
