import { EventEmitter, once } from 'node:events';
import { readFileSync } from 'node:fs';
import { connect, createServer, type AddressInfo } from 'node:net';
import { text } from 'node:stream/consumers';
import { expect, onTestFinished, test } from 'vitest';
import type { Status } from '../../src/model/results.js';
import { exposition } from '../../src/report/exposition.js';
import { Metrics } from '../../src/report/metrics.js';
import { STATUS } from '../support/status.js';

const host = '127.0.0.1';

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

test('the policy, a pause and the sweeps show, and are zero where there has been none', async () => {
  const samples = async (status: Status) =>
    (await exposition(status)).match(/^fangate_(policy|paused|sweep|last_sweep).*/gm);
  expect(await samples(STATUS)).toEqual([
    'fangate_paused 1',
    'fangate_policy_info{sha256="ab12"} 1',
    'fangate_sweep_running 1',
    'fangate_last_sweep_timestamp_seconds 1600',
    'fangate_last_sweep_failed 1',
    'fangate_last_sweep_files 40',
    'fangate_last_sweep_infected_files 2',
    'fangate_last_sweep_unscanned_files 3',
  ]);
  const sweep = { running: null, last: null, last_full_timestamp: 0 };
  const fresh = await samples({ ...STATUS, paused_until: null, sweep });
  expect(fresh?.map((line) => line.split(' ')[1]).join('')).toBe('01000000');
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

test('the manual lists exactly the metrics', async () => {
  const namesIn = (content: string) =>
    new Set(
      content.match(/\bfangate_\w+/g)?.map((name) => name.replace(/_(bucket|sum|count)$/, '')),
    );
  const served = namesIn(await exposition(STATUS));
  expect(namesIn(readFileSync('docs/logs-and-metrics.md', 'utf8'))).toEqual(served);
});
