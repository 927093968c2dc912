// Compiles the policy and the mount plan into the tables that the gate's threads decide from.
import { readFileSync } from 'node:fs';
import { hasSubvolumes } from './kinds.js';
import type { Plan, PlannedWatch, Target } from './plan.js';
import type { KernelFeatures } from '../model/features.js';
import type { Outcome, Rules, DecisionRules, Treatment } from '../gate/protocol.js';
import type { Policy } from '../policy/policy.js';
import type { Watch } from '../model/watch.js';
import type { ScannerStatus } from '../model/results.js';
import { fromLatin1, isWithin, latin1Of, lengthOf, type Raw, ROOT, toRaw } from '../model/raw.js';
import { CLAMD } from '../scan/clamd/installation.js';
import { withoutScanner } from '../scan/no-scanner.js';
import { FALLBACK_REASONS } from '../model/decision.js';

/** Node's own, the control socket's clients, quarantine, background scans and a batch of events. */
const RESERVED_DESCRIPTORS = 112;
const MIN_BUDGET = 8;
const MAX_BUDGET = 8192;
const OVERLAY_SHARE_OF_CACHE = 1 / 4;

/** Root in these is never denied for want of a verdict, or the scanner might not come back. */
const RECOVERY_CGROUPS = [
  '/system.slice/fangate.service',
  '/system.slice/systemd-journald.service',
  ...CLAMD.cgroups,
];

export type Placement = (device: string) => { lane: number; fsid: string } | undefined;

export interface RuleInputs {
  policy: Policy;
  plan: Plan;
  placement: Placement;
  /** With symbolic links resolved. */
  executables: { exempt: Raw[]; scanner: Raw[] };
  scanners: ScannerStatus[];
  features: KernelFeatures;
  tracing: boolean;
}

function withoutEndSlash(path: Raw): Raw {
  return fromLatin1(latin1Of(path).replace(/\/+$/, ''));
}

/** The strictest mix of the watches, except that all must agree before a file is taken away. */
function treatmentOf(watches: Watch[], mayQuarantine = true): Treatment {
  const enforcing = watches.filter(({ mode }) => mode === 'enforce');
  return {
    events: watches.flatMap(({ events }) => events),
    denyingFallbacks: FALLBACK_REASONS.filter((reason) =>
      enforcing.some(({ fallback }) => fallback[reason] === 'deny'),
    ),
    enforce: enforcing.length > 0,
    quarantine:
      mayQuarantine &&
      watches.every(({ mode, on_detect }) => mode === 'enforce' && on_detect === 'quarantine'),
  };
}

function isWhollyWatched({ mounts }: Target, plan: Plan): boolean {
  return mounts.some(
    ({ root, point }) => root === ROOT && plan.watches.some(({ path }) => isWithin(point, path)),
  );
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
): DecisionRules {
  return {
    watches: longestFirst(plan).map(({ path, watch }) => ({
      path: withoutEndSlash(path),
      treatment: treatmentOf([watch]),
    })),
    filesystems: [...plan.targets.values()].flatMap((target) => {
      const placed = placement(target.device);
      if (!placed) return [];
      return {
        device: target.device,
        lane: placed.lane,
        fsid: placed.fsid,
        hasSubvolumes: hasSubvolumes(target.type),
        gatesOpens: target.events.includes('open') || target.events.includes('read'),
        strictest: treatmentOf(target.watches, isWhollyWatched(target, plan)),
        mounts: target.mounts.map(({ id, root, point }) => ({
          id,
          root: withoutEndSlash(root),
          point: withoutEndSlash(point),
        })),
      };
    }),
    excludedPaths: policy.exclude.paths.map((pattern) => withoutEndSlash(toRaw(pattern))),
    maxFileSizeBytes: policy.scanner.maxFileSizeBytes,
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
  const { entries } = policy.cache;
  const overlays = [...plan.targets.values()].filter(({ type }) => type === 'overlay').length;
  const overlayCacheEntries = overlays && Math.floor((entries * OVERLAY_SHARE_OF_CACHE) / overlays);
  // Root is never exempt for being clamd's user: that would exempt the whole system.
  const clamdUids = policy.scanner.clamd.uid ? [policy.scanner.clamd.uid] : [];
  return {
    ...compileDecisionRules(policy, plan, inputs.placement, withoutScanner(scanners)),
    exemptExecutables: inputs.executables.exempt,
    scannerExecutables: inputs.executables.scanner,
    exemptUids: [...policy.exclude.uids, ...clamdUids],
    scannerPids: scanners.flatMap(({ pid, state }) =>
      pid && pid > 1 && state !== 'down' ? pid : [],
    ),
    scannerName: CLAMD.processName,
    recoveryCgroups: RECOVERY_CGROUPS,
    timeoutMs: policy.scanner.timeoutMs,

    descriptorBudget: descriptorBudget(policy),
    localCacheEntries: entries - overlays * overlayCacheEntries,
    overlayCacheEntries,
    cacheMaxAgeMs: policy.cache.maxAgeMs,
    // An ignored file raises no event that a trace could show.
    kernelCache: policy.cache.kernel && entries > 0 && policy.cache.maxAgeMs > 0 && !tracing,
    tracing,
    features: inputs.features,
  };
}
