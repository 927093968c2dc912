import { EventEmitter, once } from 'node:events';
import { readFileSync } from 'node:fs';
import { connect, createServer, type AddressInfo } from 'node:net';
import { text } from 'node:stream/consumers';
import { expect, onTestFinished, test } from 'vitest';
import type { Status } from '../../src/model/results.js';
import { exposition } from '../../src/report/exposition.js';
import { Metrics } from '../../src/report/metrics.js';

const host = '127.0.0.1';

const STATUS = {
  ...{ state: 'degraded', version: '1.2.3', uptime_seconds: 9, dropped_log_lines: 6 },
  ...{
    kernel_queue: 600,
    background: { backlog: 7, missed: 1, oldest_seconds: 12, unscanned: { gone: 3 } },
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

async function occupy() {
  const server = createServer().listen(0, host);
  await once(server, 'listening');
  return { server, port: (server.address() as AddressInfo).port };
}

async function serve(snapshot: () => Promise<Status>) {
  const { server, port } = await occupy();
  await once(server.close(), 'close');
  const metrics = new Metrics(new EventEmitter(), { host, port }, snapshot);
  await metrics.start();
  onTestFinished(() => metrics.stop());
  return { metrics, port, url: `http://${host}:${port}/metrics` };
}

test('a scrape shows the status, with cumulative buckets and escaped labels', async () => {
  const { url } = await serve(async () => STATUS);
  await (await fetch(url)).text();
  const lines = (await (await fetch(url)).text()).split('\n');
  expect(lines).toEqual(
    expect.arrayContaining([
      'fangate_signatures_timestamp_seconds 1700',
      'fangate_verdicts_total{source="stored"} 20',
      'fangate_shared_cache_state{state="set_aside"} 1',
      '# TYPE fangate_decisions_total counter',
      'fangate_decisions_total{reason="clean",decision="allow"} 5',
      'fangate_decisions_total{reason="timeout",decision="allow"} 0',
      '# TYPE fangate_decision_seconds histogram',
      'fangate_decision_seconds_bucket{le="0.001"} 4',
      'fangate_decision_seconds_bucket{le="0.1"} 6',
      'fangate_decision_seconds_bucket{le="+Inf"} 7',
      'fangate_decision_seconds_sum 3.5',
      'fangate_kernel_queue_length 600',
      'fangate_background_backlog 7',
      'fangate_background_oldest_seconds 12',
      'fangate_background_unscanned_total{reason="gone"} 3',
      'fangate_decision_seconds_count 7',
      'fangate_watch_covered{path="/a\\"} 1\\nb",mode="enforce"} 0',
      'fangate_scanner_up{address="/run/c"} 0',
      ...[
        'fangate_cache_flushes_total{cause="policy"} 2',
        'fangate_failures_total{kind="answer"} 1',
      ],
      ...['fangate_degraded 1', 'fangate_cache_entries 3', 'fangate_dropped_log_lines_total 6'],
    ]),
  );
});

test('bad requests and a failed snapshot get errors, and the next scrape works', async () => {
  let healthy = false;
  const { url, port } = await serve(async () => (healthy ? STATUS : Promise.reject(new Error())));
  expect(await text(connect(port, host).end('nonsense\r\n\r\n'))).toContain('400');
  expect((await fetch(`${url}/other`)).status).toBe(404);
  expect((await fetch(url, { method: 'POST' })).status).toBe(405);
  expect((await fetch(url)).status).toBe(503);
  healthy = true;
  expect((await fetch(url)).status).toBe(200);
});

test('a scrape that is stuck does not hold up stop', async () => {
  let asked = false;
  const { metrics, url } = await serve(() => new Promise(() => (asked = true)));
  const scrape = expect(fetch(url)).rejects.toThrow();
  await expect.poll(() => asked, { timeout: 20_000 }).toBe(true);
  await metrics.stop();
  await scrape;
});

test('the manual lists exactly the metrics, and the alerts use no other', async () => {
  const namesIn = (content: string) =>
    new Set(
      content.match(/\bfangate_\w+/g)?.map((name) => name.replace(/_(bucket|sum|count)$/, '')),
    );
  const served = namesIn(await exposition(STATUS));
  expect(namesIn(readFileSync('docs/logs-and-metrics.md', 'utf8'))).toEqual(served);
  const alerted = [...namesIn(readFileSync('config/alerts.yaml', 'utf8'))];
  expect([...served]).toEqual(expect.arrayContaining(alerted));
});
