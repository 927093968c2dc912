// Answers `fangate explain`, whether or not a daemon runs. It gathers the facts about a file, and
// the gate's own code says what an open would get.
import { stat } from 'node:fs/promises';
import type { Gate } from '../gate/gate.js';
import { predict } from '../gate/native.js';
import type { Outcome } from '../gate/protocol.js';
import { bytesOf, fromLatin1, type Raw, spell, toRaw } from '../model/raw.js';
import type { Explanation, FilesystemStatus, ScannerStatus } from '../model/results.js';
import type { Policy } from '../policy/policy.js';
import { withoutScanner } from '../scan/no-scanner.js';
import { withRegularFile } from '../sys/regular-file.js';
import { within } from '../sys/within.js';
import type { Coverage } from './coverage.js';
import { laneKindOf, whyLeftOut } from './kinds.js';
import { NO_INTEREST } from './marks.js';
import type { Mount } from './mountinfo.js';
import { resolveAsFarAsItExists, resolveOnce } from './resolver.js';
import { excludedBy, type Plan } from './plan.js';
import { compileDecisionRules, longestFirst } from './rules.js';

const RECALL_WAIT_MS = 2000;

/** What only a running daemon knows. */
interface Knowledge {
  describe(mount: Mount, leftOut: string | null): FilesystemStatus;
  cached(path: Raw): Promise<Explanation['cached']>;
  isOnlyMonitored(device: string): boolean;
  noScanner: Outcome | null;
}

async function explain(
  policy: Policy,
  plan: Plan,
  asked: Buffer,
  knowledge: Knowledge,
): Promise<Explanation> {
  const path = await resolveAsFarAsItExists(toRaw(asked));
  const stats = await stat(bytesOf(path), { bigint: true }).catch(() => null);
  const cached = stats?.isFile() ? await knowledge.cached(path) : null;
  const mount = plan.tree.mountAt(path);
  const filesystem =
    mount && knowledge.describe(mount, whyLeftOut(mount, policy.exclude.filesystems));

  const anyLane = { lanes: {}, fsid: '0', generation: 0, assigned: NO_INTEREST };
  const rules = compileDecisionRules(policy, plan, () => anyLane, knowledge.noScanner);
  const prediction = predict(rules, {
    path,
    mountId: mount?.id ?? 0,
    laneKind: laneKindOf(mount?.type ?? ''),
    monitored: knowledge.isOnlyMonitored(mount?.device ?? ''),
    marked: filesystem?.covered ?? false,
    file: stats && {
      regular: stats.isFile(),
      size: stats.size,
      device: stats.dev,
      inode: stats.ino,
    },
    cached: cached?.verdict ?? null,
    signature: toRaw(cached?.signature ?? ''),
  });

  const watch = longestFirst(plan)[prediction.watch]?.watch ?? null;
  const lists = watch ? [policy.exclude, watch.exclude] : [];
  const pattern = lists.flatMap((list) => excludedBy(plan, list).paths)[prediction.excludedBy];
  return {
    path: spell(path),
    exists: stats !== null,
    watch,
    excluded_by: pattern ? spell(toRaw(pattern.written)) : null,
    filesystem: (watch && filesystem) ?? null,
    cached,
    open: prediction.open,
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
    isOnlyMonitored: (device) => coverage.isOnlyMonitored(device),
    noScanner: withoutScanner(scanners),
    async cached(raw) {
      const lane = coverage.laneFor(raw);
      if (lane === undefined) return null;
      const asked = withRegularFile(bytesOf(raw), (fd) => gate.recall(lane, fd)).catch(() => null);
      const reply = await within(RECALL_WAIT_MS, asked);
      if (!reply) return null;
      const { verdict, signature, age_seconds } = reply;
      return { verdict, signature: spell(signature) || null, age_seconds };
    },
  });
}

/** What a daemon would do if it started now with this policy and a working scanner. */
export async function explainOffline(policy: Policy, path: Buffer): Promise<Explanation> {
  const { plan } = await resolveOnce(policy);
  return explain(policy, plan, path, {
    describe: ({ point, type, device }, leftOut) => ({
      mount_point: spell(point),
      type: spell(fromLatin1(type)),
      device,
      covered: !leftOut,
      note: leftOut,
    }),
    isOnlyMonitored: () => false,
    noScanner: null,
    cached: () => Promise.resolve(null),
  });
}
