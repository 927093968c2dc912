// Finds the file servers that make the kernel deny opens on our behalf. To ask us about an open,
// the kernel opens the file as root and without waiting; if that fails, so does the opener.
import { readFile } from 'node:fs/promises';
import type { Plan, Target } from '../coverage/plan.js';
import { isWithin, type Raw, spell } from '../model/raw.js';
import type { Watch } from '../model/watch.js';
import type { Policy } from '../policy/policy.js';
import { type Finding, warning } from './finding.js';
import { LocalFiles } from './local-files.js';
import { writableExports } from './nfs-exports.js';
import { planFor } from './planning.js';
import { squashesRoot } from './root-squash.js';
import { leasingShares } from './samba.js';

function holdsOpeners({ mode, events }: Watch): boolean {
  return mode === 'enforce' && events.some((event) => event !== 'write');
}

function pathsOf(watches: Watch[]): string {
  return [...new Set(watches.map(({ path }) => path))].join(', ');
}

async function mountFindings(plan: Plan, target: Target): Promise<Finding[]> {
  const watches = target.watches.filter(holdsOpeners);
  if (target.type !== 'nfs4' || watches.length === 0) return [];
  const directories = plan.watches
    .filter(({ watch }) => holdsOpeners(watch))
    .flatMap(({ path, mounts }) =>
      mounts
        .filter(({ mount }) => mount.device === target.device)
        .map(({ mount }) => (isWithin(path, mount.point) ? path : mount.point)),
    );
  const squashed = await squashesRoot(directories);
  if (squashed === 'no') return [];
  const cause =
    squashed === 'yes'
      ? ' whose server does not let root read every file (root_squash), so'
      : '. If its export has root_squash, which is the default,';
  const effect = watches.every(({ fallback }) => fallback.error === 'allow')
    ? ' After the first such denial the mount is only monitored.'
    : '';
  return [
    warning(
      'nfs mount',
      `${spell(target.through.point)} is an NFSv4 mount${cause} the kernel denies a private file there even to its owner.${effect}`,
      `Export it to this host with no_root_squash, which trusts this host's root with all its files, or set "mode: monitor" for ${pathsOf(watches)}.`,
    ),
  ];
}

/** The enforcing watches that share a filesystem with `path`, or with a mount below it. */
function watchesBeside({ tree, targets }: Plan, path: Raw, crossesMounts: boolean): Watch[] {
  const below = crossesMounts
    ? tree.mounts.filter((mount) => isWithin(mount.point, path) && tree.isVisible(mount))
    : [];
  return [tree.mountAt(path), ...below]
    .flatMap((mount) => (mount && targets.get(mount.device)?.watches) ?? [])
    .filter(holdsOpeners);
}

async function exportFindings(plan: Plan, files: LocalFiles): Promise<Finding[]> {
  const exposed = new Map<Raw, Watch[]>();
  for (const { path, crossesMounts } of await writableExports(files)) {
    const real = await files.resolve(path);
    const watches = watchesBeside(plan, real, crossesMounts);
    if (watches.length > 0) exposed.set(real, [...(exposed.get(real) ?? []), ...watches]);
  }
  return [...exposed].map(([path, watches]) =>
    warning(
      'nfs export',
      `${spell(path)} is exported for writing, and shares a filesystem with ${pathsOf(watches)}. From Linux 6.6, nfsd gives NFSv4 clients write delegations, and the kernel denies a delegated file to other openers.`,
      `Run "sysctl fs.leases-enable=0", keep that in /etc/sysctl.d, and restart nfs-server; fangate then caches verdicts only on root's files. Or set "mode: monitor" for ${pathsOf(watches)}.`,
    ),
  );
}

async function shareFindings(plan: Plan, files: LocalFiles): Promise<Finding[]> {
  const findings = [];
  for (const { name, path } of await leasingShares(files)) {
    const watches = watchesBeside(plan, await files.resolve(path), true);
    if (watches.length === 0) continue;
    findings.push(
      warning(
        'samba',
        `The share [${spell(name)}] has kernel oplocks, and shares a filesystem with ${pathsOf(watches)}. The kernel denies a file that a client has open to other openers.`,
        'Set "kernel oplocks = no" for it in smb.conf, and restart smbd. If local programs use its files too, add "oplocks = no", so that clients cache none.',
      ),
    );
  }
  return findings;
}

async function leaseFindings(plan: Plan): Promise<Finding[]> {
  const enabled = await readFile('/proc/sys/fs/leases-enable', 'utf8').catch(() => '1');
  if (enabled.trim() === '0') return [];
  const files = new LocalFiles(plan.tree);
  return (await Promise.all([exportFindings(plan, files), shareFindings(plan, files)])).flat();
}

/** Empty where there is nothing to warn of. */
export async function neighbourFindings(policy: Policy): Promise<Finding[]> {
  if (!policy.watch.some(holdsOpeners)) return [];
  const plan = await planFor(policy);
  const mounts = [...plan.targets.values()].map((target) => mountFindings(plan, target));
  return (await Promise.all([...mounts, leaseFindings(plan)])).flat();
}
