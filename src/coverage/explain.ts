// Answers `fangate explain`, with the gate's own matcher, whether or not a daemon runs.
import { stat } from 'node:fs/promises';
import { within } from '../sys/within.js';
import type { Explanation, FilesystemStatus } from '../control/protocol.js';
import type { FallbackReason } from '../model/decision.js';
import type { Gate } from '../gate/gate.js';
import { compileScope, longestFirst, withoutScanner } from './rules.js';
import { laneKindOf, whyLeftOut } from './kinds.js';
import { type Mount, MountTree, readMounts } from './mountinfo.js';
import { makePlan, type Plan } from './plan.js';
import { Resolver, resolveAsFarAsItExists } from './resolver.js';
import { addon } from '../sys/addon.js';
import type { Policy } from '../policy/policy.js';
import type { ScannerStatus } from '../scan/job.js';
import { printable } from '../model/printable.js';
import { bytesOf, spell, toRaw } from '../model/raw.js';
import type { Coverage } from './coverage.js';
import { withRegularFile } from '../scan/scanning.js';

const RECALL_WAIT_MS = 2000;

/** What only a running daemon knows. */
interface Knowledge {
  describe(mount: Mount, leftOut: string | null): FilesystemStatus;
  cached(path: string): Promise<Explanation['cached']>;
  withoutScanner: FallbackReason | undefined;
}

/** Must agree with native/triage.cc. */
function predict(
  { watch, excluded_by, filesystem, cached }: Omit<Explanation, 'open'>,
  file: { regular: boolean; size: number } | undefined,
  maxFileSizeBytes: number,
  noScanner: FallbackReason | undefined,
): Explanation['open'] {
  if (!watch || !filesystem?.covered) return { decision: 'allow', reason: 'out_of_scope' };
  if (excluded_by) return { decision: 'allow', reason: 'excluded' };
  if (!watch.events.includes('open')) return { decision: 'allow', reason: 'out_of_scope' };
  if (file && !file.regular) return { decision: 'allow', reason: 'not_regular' };
  if (file?.size === 0 && laneKindOf(filesystem.type) !== 'remote')
    return { decision: 'allow', reason: 'empty' };

  const enforce = watch.mode === 'enforce';
  if (cached?.verdict === 'infected')
    return { decision: enforce ? 'deny' : 'allow', reason: 'cached_infected' };
  if (cached)
    return {
      decision: 'allow',
      reason: cached.verdict === 'clean' ? 'cached_clean' : 'allowlisted',
    };
  const fallback = file && file.size > maxFileSizeBytes ? 'oversize' : noScanner;
  if (fallback) return { decision: enforce ? watch.fallback[fallback] : 'allow', reason: fallback };
  return enforce ? { decision: 'scan', reason: null } : { decision: 'allow', reason: 'monitor' };
}

async function explain(
  policy: Policy,
  plan: Plan,
  asked: Buffer,
  knowledge: Knowledge,
): Promise<Explanation> {
  const path = await resolveAsFarAsItExists(toRaw(asked));
  const stats = await stat(bytesOf(path)).catch(() => undefined);
  const mount = plan.tree.mountAt(path);
  const rules = compileScope(policy, plan, () => ({ lane: 0, fsid: '0' }));
  const scope = addon().scopeOfPath(rules, path, mount?.id ?? 0);
  const watch = longestFirst(plan)[scope.watch]?.watch ?? null;
  const pattern = policy.exclude.paths[scope.excludedBy];
  const found = {
    path: spell(path),
    exists: stats !== undefined,
    watch,
    excluded_by: pattern === undefined ? null : printable(Buffer.from(pattern)),
    filesystem:
      watch && mount
        ? knowledge.describe(mount, whyLeftOut(mount, policy.exclude.filesystems))
        : null,
    cached: stats?.isFile() ? await knowledge.cached(path) : null,
  };
  const file = stats && { regular: stats.isFile(), size: stats.size };
  return {
    ...found,
    open: predict(found, file, policy.scanner.maxFileSizeBytes, knowledge.withoutScanner),
  };
}

export function explainLive(
  policy: Policy,
  path: Buffer,
  gate: Gate,
  coverage: Coverage,
  scanners: ScannerStatus[],
): Promise<Explanation> {
  return explain(policy, coverage.plan, path, {
    describe: (mount, leftOut) => coverage.describe(mount, leftOut),
    withoutScanner: withoutScanner(scanners)?.reason,
    async cached(raw) {
      const lane = coverage.laneAt(raw);
      if (lane === undefined) return null;
      const recalled = withRegularFile(bytesOf(raw), (fd) => gate.recall(lane, fd)).catch(
        () => undefined,
      );
      const {
        verdict,
        signature,
        age_seconds = 0,
      } = (await within(RECALL_WAIT_MS, recalled)) ?? {};
      return verdict
        ? { verdict, signature: signature ? spell(signature) : null, age_seconds }
        : null;
    },
  });
}

/** What a daemon would do if it started now with this policy and a working scanner. */
export async function explainOffline(policy: Policy, path: Buffer): Promise<Explanation> {
  const placed = await new Resolver().place(policy.watch);
  const plan = makePlan(placed, new MountTree(readMounts()), policy.exclude.filesystems);
  return explain(policy, plan, path, {
    describe: ({ point, type, device }, leftOut) => ({
      mount_point: spell(point),
      type: spell(type),
      device,
      covered: !leftOut,
      note: leftOut,
    }),
    withoutScanner: undefined,
    cached: () => Promise.resolve(null),
  });
}
