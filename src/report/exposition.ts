// Names the metrics, and writes one status in Prometheus's text format.
import { Counter, Gauge, Histogram, Registry } from 'prom-client';
import type { Status } from '../model/results.js';
import type { Counters } from '../model/decision.js';

type Labels = Record<string, string>;
type Sample = [labels: Labels, value: number | boolean];
/** A name that ends in `_total` is a counter; any other is a gauge. */
type Family = [name: string, help: string, samples: Sample[] | number | boolean];

function labelled(label: string, counts: Record<string, number>): Sample[] {
  return Object.entries(counts).map(([name, count]) => [{ [label]: name }, count]);
}

function verdictFamilies({ signatures, verdicts }: Status): Family[] {
  const { sources, stored, shared, blocked_hashes } = verdicts;
  const sets = signatures.map(({ address, version, known_by }): Sample => [
    { address, version, known_by },
    1,
  ]);
  const times = signatures.map(({ timestamp }) => timestamp).filter((time) => time > 0);
  return [
    ['signatures_info', 'The signatures that each scanner has loaded.', sets],
    [
      'signatures_timestamp_seconds',
      'When the newest database was made, of the scanner that is most behind. 0 if unknown.',
      times.length > 0 ? Math.min(...times) : 0,
    ],
    [
      'verdicts_total',
      "Verdicts that the gate's table lacked, by source.",
      labelled('source', sources),
    ],
    ['stored_verdicts', 'Verdicts on disk.', stored.entries],
    ['store_state', 'The state of the verdicts on disk.', [[{ state: stored.state }, 1]]],
    ['shared_cache_state', 'The state of the shared cache.', [[{ state: shared.state }, 1]]],
    ['shared_cache_rejected_total', "Records that the fleet's key did not make.", shared.rejected],
    ['blocked_hashes', 'Hashes in block.sha256 and block.lists.', blocked_hashes],
  ];
}

function sweepFamilies({ sweep: { running, last, last_full_timestamp } }: Status): Family[] {
  return [
    ['sweep_running', '1 while a sweep runs.', running !== null],
    [
      'last_sweep_timestamp_seconds',
      'When a sweep of all the watches last finished. 0 if none has.',
      last_full_timestamp,
    ],
    ['last_sweep_failed', '1 if the last sweep did not finish.', last?.state === 'failed'],
    ['last_sweep_files', 'Files that the last sweep dealt with.', last?.files ?? 0],
    ['last_sweep_infected_files', 'Those that were infected.', last?.infected ?? 0],
    ['last_sweep_unscanned_files', 'Those that got no verdict.', last?.unscanned ?? 0],
  ];
}

function families(status: Status): Family[] {
  const { counters, scanner, watches } = status;
  const decisions = Object.entries(counters.decisions).flatMap(([reason, answers]) =>
    Object.entries(answers).map(([decision, count]): Sample => [{ reason, decision }, count]),
  );
  const uncovered = watches.map(({ path, filesystems }): Sample => {
    return [{ path }, filesystems.filter(({ covered }) => !covered).length];
  });
  const covered = watches.map(({ path, mode, covered }): Sample => [{ path, mode }, covered]);
  const up = scanner.scanners.map(({ address, state }): Sample => [{ address }, state === 'up']);
  const busy = scanner.scanners.map(({ address, busy }): Sample => [{ address }, busy]);
  const flushes = labelled('cause', counters.cache_flushes);
  return [
    ['info', 'The running version.', [[{ version: status.version }, 1]]],
    ['uptime_seconds', 'Time since the daemon started.', status.uptime_seconds],
    ['resident_memory_bytes', "The daemon's resident memory.", process.memoryUsage.rss()],
    ['degraded', '1 while "fangate status" names a problem.', status.state === 'degraded'],
    ['paused', '1 while "fangate pause" is in force.', status.paused_until !== null],
    ['policy_info', 'The merged policy that is in force.', [[{ sha256: status.policy_sha256 }, 1]]],
    ['decisions_total', 'Answers given, by reason.', decisions],
    ['detections_total', 'Opens and writes of infected files.', counters.detections],
    ['watch_covered', '1 if the watch exists and its filesystems are marked.', covered],
    ['watch_uncovered_filesystems', 'Filesystems of the watch that have no mark.', uncovered],
    ['scanner_up', '1 if the scanner is answering.', up],
    ['scanner_busy', "Scans that hold one of the scanner's threads.", busy],
    ['scan_workers', 'Scans that may run at once.', scanner.workers],
    ['scans_queued', 'Scans that wait for a worker.', scanner.queued],
    ['scans_total', 'Scans sent to a scanner.', scanner.scans],
    ...verdictFamilies(status),
    ...sweepFamilies(status),
    ['cache_entries', "Verdicts in the daemon's cache.", counters.cache_entries],
    ['ignored_files', 'Files that are left to the kernel.', counters.ignored_files],
    [
      'ignored_directories',
      'Directories that are left to the kernel.',
      counters.ignored_directories,
    ],
    [
      'kernel_queue_length',
      "The longest that the kernel's queue was in the last 30 s.",
      status.kernel_queue,
    ],
    [
      'background_backlog',
      'Files and directories that nobody waits for.',
      status.background.backlog,
    ],
    [
      'background_missed_total',
      'Monitored files that had gone by their turn.',
      status.background.missed,
    ],
    [
      'background_oldest_seconds',
      'How long the oldest of the backlog has waited.',
      status.background.oldest_seconds,
    ],
    [
      'background_unscanned_total',
      'Files that nobody waited for and that got no verdict, by reason.',
      labelled('reason', status.background.unscanned),
    ],
    ['held_descriptors', 'Descriptors held for openers and scans.', counters.held_descriptors],
    ['dropped_log_lines_total', 'Log lines that were not written.', status.dropped_log_lines],
    ['dropped_reports_total', 'Reports that never reached the log.', counters.dropped_reports],
    ['lost_events_total', 'Events that the kernel could not deliver.', counters.lost_events],
    ['cache_flushes_total', 'Times that verdicts were dropped, by cause.', flushes],
    ['failures_total', 'Failures inside the gate, by kind.', labelled('kind', counters.failures)],
  ];
}

/** The gate has counted the buckets already, and prom-client takes only single observations. */
function latencyHistogram({ bounds_seconds, counts, sum_seconds }: Counters['latency']): Histogram {
  const name = 'fangate_decision_seconds';
  const help = "Time from an event's arrival to its answer.";
  let total = 0;
  const values = [
    ...counts.map((count, at) => ({
      metricName: `${name}_bucket`,
      labels: { le: bounds_seconds[at] ?? '+Inf' },
      value: (total += count),
    })),
    { metricName: `${name}_sum`, labels: {}, value: sum_seconds },
    { metricName: `${name}_count`, labels: {}, value: total },
  ];
  return { name, get: () => ({ name, help, type: 'histogram', values }) } as unknown as Histogram;
}

export function exposition(status: Status): Promise<string> {
  const registry = new Registry();
  for (const [name, help, given] of families(status)) {
    const samples: Sample[] = Array.isArray(given) ? given : [[{}, given]];
    const labelNames = Object.keys(samples[0]?.[0] ?? {});
    const options = { name: `fangate_${name}`, help, labelNames, registers: [registry] };
    const metric = name.endsWith('_total') ? new Counter(options) : new Gauge(options);
    for (const [labels, value] of samples) metric.inc(labels, Number(value));
  }
  registry.registerMetric(latencyHistogram(status.counters.latency));
  return registry.metrics();
}
