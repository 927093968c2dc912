// Gathers the daemon's state: whole for `fangate status` and the metrics, and in a line for systemd.
import type { Coverage } from '../coverage/coverage.js';
import type { Gate } from '../gate/gate.js';
import type { KernelFeatures } from '../model/features.js';
import type { BackgroundStatus, GuardState, Status, VerdictStatus } from '../model/results.js';
import type { SweepStatus } from '../model/sweep.js';
import type { Policy } from '../policy/policy.js';
import type { ScanPool } from '../scan/pool.js';
import { VERSION } from '../sys/version.js';
import type { Log } from './log.js';
import type { Problems } from './problems.js';

export interface StatusSources {
  policy: () => Policy;
  policyFile: string | null;
  policySha256: () => string;
  pausedUntil: () => Date | null;
  features: KernelFeatures;
  gate: Gate;
  pool: ScanPool;
  verdicts: () => VerdictStatus;
  coverage: Coverage;
  background: () => BackgroundStatus;
  sweep: () => SweepStatus;
  guard: () => GuardState;
  problems: Problems;
  log: Log;
}

export async function statusOf(sources: StatusSources): Promise<Status> {
  const { gate, pool, coverage } = sources;
  const marks = await coverage.kernelMarks();
  const problems = sources.problems.list();
  return {
    state: problems.length > 0 ? 'degraded' : 'protecting',
    problems,
    version: VERSION,
    pid: process.pid,
    uptime_seconds: Math.round(process.uptime()),
    policy_file: sources.policyFile,
    policy_sha256: sources.policySha256(),
    paused_until: sources.pausedUntil()?.toISOString() ?? null,
    watches: coverage.watches(),
    scanner: pool.status(),
    signatures: pool.signatureStatus(),
    verdicts: sources.verdicts(),
    background: sources.background(),
    sweep: sources.sweep(),
    guard: sources.guard(),
    kernel_queue: sources.problems.longestQueue(),
    counters: gate.counters(),
    marks,
    features: sources.features,
    dropped_log_lines: sources.log.dropped,
  };
}

export function summaryOf(sources: StatusSources): string {
  const problems = sources.problems.list();
  if (problems.length > 0) return `Degraded: ${problems.join(' ')}`;
  const answers = Object.values(sources.gate.counters().decisions);
  const denied = answers.reduce((sum, { deny }) => sum + deny, 0);
  const paths = sources.policy().watch.map(({ path }) => path);
  return `Protecting ${paths.join(', ')}: ${sources.pool.status().scans} scans, ${denied} denied`;
}
