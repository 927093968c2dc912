// Compiles the policy and the mount plan into the tables that the gate's threads decide from.
import { readFileSync } from 'node:fs';
import { hasSubvolumes } from './kinds.js';
import type { MarkState } from './marks.js';
import type { Mount } from './mountinfo.js';
import {
  type Excluded,
  excludedBy,
  markedMountsOf,
  type Plan,
  type PlannedWatch,
  type Target,
  watchAt,
} from './plan.js';
import type { KernelFeatures } from '../model/features.js';
import type {
  DecisionRules,
  Exempt,
  FilesystemRule,
  MountRule,
  Outcome,
  Rules,
  Treatment,
} from '../gate/protocol.js';
import type { Policy } from '../policy/policy.js';
import type { Watch } from '../model/watch.js';
import type { ScannerStatus } from '../model/results.js';
import { fromLatin1, latin1Of, lengthOf, type Raw, ROOT } from '../model/raw.js';
import { ENCRYPTED_PREFIX } from '../model/signatures.js';
import { CLAMD } from '../scan/clamd/installation.js';
import { withoutScanner } from '../scan/no-scanner.js';
import { FALLBACK_REASONS } from '../model/decision.js';

/** Node's own, the control socket's clients, quarantine, background scans and a batch of events. */
const RESERVED_DESCRIPTORS = 144;
const MIN_BUDGET = 8;
const MAX_BUDGET = 8192;

/** Root in these is never denied for want of a verdict, or the scanner might not come back. */
const RECOVERY_CGROUPS = [
  '/system.slice/fangate.service',
  '/system.slice/fangate-guard.service',
  '/system.slice/systemd-journald.service',
  ...CLAMD.cgroups,
];

type Settings = Omit<DecisionRules['watches'][number], 'path' | 'isFile'>;
type Placed = Pick<MarkState, 'lanes' | 'fsid' | 'generation' | 'assigned'>;
export type Placement = (device: string) => Placed | undefined;

export interface RuleInputs {
  policy: Policy;
  plan: Plan;
  placement: Placement;
  /** By device, filesystems that are still marked, and that no watch wants. */
  strays: ReadonlyMap<string, MarkState>;
  /** The mounts that process 1 sees. */
  outerMounts: Mount[];
  mountChanges: number;
  /** With symbolic links resolved. */
  executables: { exempt: Raw[]; scanner: Raw[] };
  scanners: ScannerStatus[];
  features: KernelFeatures;
  tracing: boolean;
}

function withoutEndSlash(path: Raw): Raw {
  return fromLatin1(latin1Of(path).replace(/\/+$/, ''));
}

export function globsOf({ paths }: Excluded): Raw[] {
  return paths.map(({ glob }) => withoutEndSlash(glob));
}

/** Whom every one of the watches exempts. */
function exemptIn(watches: Watch[], plan: Plan): Exempt {
  const shared = <T>(listOf: (watch: Watch) => T[]): T[] => {
    const [first = [], ...rest] = watches.map(listOf);
    return first.filter((item) => rest.every((list) => list.includes(item)));
  };
  return {
    executables: shared(({ exclude }) => excludedBy(plan, exclude).executables),
    uids: shared(({ exclude }) => exclude.uids),
  };
}

/** The size up to which no watch refuses a clean file, or tells anyone of it. */
function sizeForAll(watches: Watch[]): number {
  const minding = watches.filter(
    ({ mode, fallback, on_unscannable }) =>
      (mode === 'enforce' && fallback.oversize === 'deny') || on_unscannable !== 'log',
  );
  return Math.min(Number.MAX_SAFE_INTEGER, ...minding.map((watch) => watch.maxFileSizeBytes));
}

function limitsOf(watches: Watch[]): number[] {
  return watches.map(({ maxFileSizeBytes }) => maxFileSizeBytes);
}

/** The limit under which least opens unscanned. */
function strictestLimit(watches: Watch[]): number {
  const denying = watches.filter(
    ({ mode, fallback }) => mode === 'enforce' && fallback.oversize === 'deny',
  );
  return denying.length > 0 ? Math.min(...limitsOf(denying)) : Math.max(0, ...limitsOf(watches));
}

function sharedWriteSize(watches: Watch[]): number {
  const limits = limitsOf(watches.filter(({ events }) => events.includes('write')));
  return limits.length > 1 ? Math.max(...limits) : 0;
}

/** The strictest mix of the watches, except that all must agree before a file is taken away. */
function treatmentOf(watches: Watch[], mayQuarantine = true): Treatment {
  const enforcing = watches.filter(({ mode }) => mode === 'enforce');
  const allTake = (action: (watch: Watch) => string): boolean =>
    mayQuarantine &&
    watches.every((watch) => watch.mode === 'enforce' && action(watch) === 'quarantine');
  const tells = watches.some(({ on_unscannable }) => on_unscannable !== 'log');
  return {
    events: watches.flatMap(({ events }) => events),
    denyingFallbacks: FALLBACK_REASONS.filter((reason) =>
      enforcing.some(({ fallback }) => fallback[reason] === 'deny'),
    ),
    enforce: enforcing.length > 0,
    quarantine: allTake(({ on_detect }) => on_detect),
    encryptedFallsBack: watches.every(({ fallback }) => fallback.encrypted !== null),
    onUnscannable: allTake(({ on_unscannable }) => on_unscannable)
      ? 'quarantine'
      : tells
        ? 'notify'
        : 'log',
    rechecks: enforcing.length > 0 && enforcing.every(({ recheck }) => recheck === 'background'),
    timeoutMs: Math.max(0, ...watches.map(({ timeoutMs }) => timeoutMs)),
    maxFileSizeBytes: strictestLimit(watches),
  };
}

function isWhollyWatched({ mounts }: Target, plan: Plan): boolean {
  return mounts.some(({ root, point }) => root === ROOT && watchAt(plan, point));
}

export function mountRules(mounts: Mount[], watched: ReadonlySet<Mount> = new Set()): MountRule[] {
  return mounts.map((mount) => ({
    id: mount.id,
    root: withoutEndSlash(mount.root),
    point: withoutEndSlash(mount.point),
    watched: watched.has(mount),
  }));
}

function bareRule(device: string, { lanes, fsid, generation, assigned }: Placed): FilesystemRule {
  return {
    device,
    fsid,
    generation,
    lanes: [lanes.gate, lanes.listener].filter((lane) => lane !== undefined),
    hasSubvolumes: false,
    gated: assigned.gate,
    heard: assigned.listener,
    strictest: treatmentOf([], false),
    exempt: { executables: [], uids: [] },
    sharedWriteSize: 0,
    mounts: [],
    outerMounts: [],
  };
}

/** In the order of DecisionRules.watches. */
export function longestFirst(plan: Plan): PlannedWatch[] {
  return plan.watches.toSorted((a, b) => lengthOf(b.path) - lengthOf(a.path));
}

export function compileDecisionRules(
  policy: Policy,
  plan: Plan,
  placement: Placement,
  noScanner: Outcome | null,
  outerMounts: Mount[] = [],
): DecisionRules {
  // A watch can have thousands of places.
  const settings = new Map<Watch, Settings>();
  const settingsOf = (watch: Watch): Settings => {
    const known = settings.get(watch) ?? {
      treatment: treatmentOf([watch]),
      excludedPaths: globsOf(excludedBy(plan, watch.exclude)),
      exempt: exemptIn([watch], plan),
    };
    settings.set(watch, known);
    return known;
  };
  const watched = new Set(
    plan.watches.flatMap((each) => markedMountsOf(each).map(({ mount }) => mount)),
  );
  return {
    watches: longestFirst(plan).map(({ path, watch, isFile = false }) => ({
      path: withoutEndSlash(path),
      isFile,
      ...settingsOf(watch),
    })),
    filesystems: [...plan.targets.values()].flatMap((target) => {
      const placed = placement(target.device);
      if (!placed) return [];
      const isWhole = ({ device, root }: Mount): boolean =>
        device === target.device && root === ROOT;
      const watches = [...new Set(target.watches)];
      return {
        ...bareRule(target.device, placed),
        hasSubvolumes: hasSubvolumes(target.type),
        strictest: treatmentOf(watches, isWhollyWatched(target, plan)),
        // A watch with no events, as the guard has, has no say.
        exempt: exemptIn(
          watches.filter(({ events }) => events.length > 0),
          plan,
        ),
        sharedWriteSize: sharedWriteSize(watches),
        mounts: mountRules(target.mounts, watched),
        outerMounts: mountRules(target.mounts.some(isWhole) ? [] : outerMounts.filter(isWhole)),
      };
    }),
    excludedPaths: globsOf(excludedBy(plan, policy.exclude)),
    sizeForAll: sizeForAll(policy.watch),
    allowsHashes: policy.allow.sha256.length > 0,
    encryptedPrefix: ENCRYPTED_PREFIX,
    noScanner,
  };
}

/** How many descriptors the gate may hold for scans and waiting openers. */
export function descriptorBudget({ scanner }: Policy): number {
  const limit = Number(
    /^Max open files +(\d+)/m.exec(readFileSync('/proc/self/limits', 'latin1'))?.[1] ?? Infinity,
  );
  const needed = RESERVED_DESCRIPTORS + (scanner.workers + 1) * scanner.addresses.length;
  return Math.min(Math.max(limit - needed, MIN_BUDGET), MAX_BUDGET);
}

export function compileRules(inputs: RuleInputs): Rules {
  const { policy, plan, scanners, tracing } = inputs;
  const { entries, stored, shared } = policy.cache;
  const blocksHashes = policy.block.sha256.length + policy.block.lists.length > 0;
  const decision = compileDecisionRules(
    policy,
    plan,
    inputs.placement,
    withoutScanner(scanners),
    inputs.outerMounts,
  );
  // Without a rule, an overlay's files would be taken for those of its lane's other overlays.
  const strays = [...inputs.strays].flatMap(([device, placed]) =>
    placed.type === 'overlay' ? bareRule(device, placed) : [],
  );
  // Root is never exempt for being clamd's user: that would exempt the whole system.
  const clamdUids = policy.scanner.clamd.uid ? [policy.scanner.clamd.uid] : [];
  return {
    ...decision,
    filesystems: [...decision.filesystems, ...strays],
    mountChanges: inputs.mountChanges,
    exempt: {
      executables: inputs.executables.exempt,
      uids: [...policy.exclude.uids, ...clamdUids],
    },
    scannerExecutables: inputs.executables.scanner,
    scannerPids: scanners.flatMap(({ pid, state }) =>
      pid && pid > 1 && state !== 'down' ? pid : [],
    ),
    scannerName: CLAMD.processName,
    recoveryCgroups: RECOVERY_CGROUPS,
    blocksHashes,
    knowsContent: blocksHashes || stored > 0 || shared !== null,
    descriptorBudget: descriptorBudget(policy),
    cacheEntries: entries,
    cacheMaxAgeMs: policy.cache.maxAgeMs,
    // An ignored file raises no event that a trace could show.
    marksFiles: policy.cache.kernel && entries > 0 && !tracing,
    marksDirectories: policy.cache.kernel,
    standsIn: false,
    leaving: false,
    tracing,
    features: inputs.features,
  };
}
