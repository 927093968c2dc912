// A status that gives every metric a sample.
import type { Status } from '../../src/model/results.js';

export const STATUS = {
  ...{ state: 'degraded', version: '1.2.3', uptime_seconds: 9, dropped_log_lines: 6 },
  ...{
    kernel_queue: 600,
    background: { backlog: 7, missed: 1, oldest_seconds: 12, unscanned: { gone: 3 } },
  },
  ...{ policy_sha256: 'ab12', paused_until: '2030-01-01T00:00:00.000Z' },
  sweep: {
    running: { state: 'running', files: 5, infected: 0, unscanned: 0 },
    last: { state: 'failed', files: 40, infected: 2, unscanned: 3 },
    last_full_timestamp: 1600,
  },
  watches: [
    { path: '/a"} 1\nb', mode: 'enforce', covered: false, filesystems: [{ covered: false }] },
  ],
  scanner: {
    scanners: [{ address: '/run/c', state: 'set_aside', busy: 2 }],
    ...{ queued: 1, scans: 8, workers: 4 },
  },
  signatures: [
    { address: '/run/c', version: 'ClamAV 1/7', known_by: 'files', timestamp: 1700 },
    { address: '/run/d', version: 'ClamAV 1', known_by: 'version', timestamp: 0 },
  ],
  verdicts: {
    ...{ sources: { scanner: 8, stored: 20 }, blocked_hashes: 2 },
    ...{ stored: { state: 'up', entries: 30 }, shared: { state: 'set_aside', rejected: 1 } },
  },
  counters: {
    decisions: { clean: { allow: 5, deny: 0 }, timeout: { allow: 0, deny: 2 } },
    latency: { bounds_seconds: [0.001, 0.1], counts: [4, 2, 1], sum_seconds: 3.5 },
    ...{ cache_entries: 3, ignored_files: 0, ignored_directories: 0, held_descriptors: 0 },
    ...{ detections: 0, dropped_reports: 0, lost_events: 0 },
    ...{ cache_flushes: { policy: 2 }, failures: { answer: 1 } },
  },
} as Status;
