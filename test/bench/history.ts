// How long `fangate history` takes, from its start to its end, over 1,000,000 entries.
//
//   npx tsx test/bench/history.ts
import { spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { mkdtempSync, readFileSync, rmSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { type Entry, entryOf } from '../../src/history/entry.js';
import type { Decision } from '../../src/model/decision.js';
import { printable } from '../../src/model/printable.js';
import { detectionFields, sentence } from '../../src/report/describe.js';
import { ENTRY } from '../support/daemon.js';
import { TestHistory } from '../support/history.js';
import { range } from '../support/long-run.js';

const ENTRIES = 1_000_000;
/** Few enough for the recent file. */
const A_FILING = 50_000;
const USERS = 1000;
const SPAN_MS = 365 * 86_400_000;
const RUNS = 5;
export const HISTORY_TARGET_MS = 1000;

export interface QueryTimes {
  name: string;
  entries: number;
  medianMs: number;
  slowestMs: number;
  cpuMs: number;
}

const hashOf = (index: number) => createHash('sha256').update(String(index)).digest('hex');
const homeOf = (index: number) => `/srv/uploads/customer-${index % USERS}`;
const pathOf = (index: number) => `${homeOf(index)}/invoice-${hashOf(index).slice(0, 12)}.zip`;

function nth(index: number, time: number): Entry {
  const decision: Decision = {
    event: 'detection',
    decision: 'deny',
    reason: 'infected',
    access: 'open',
    path: Buffer.from(pathOf(index)),
    file_id: `8:1:${index}`,
    signature: 'Win.Trojan.Sample-1234567-0',
    sha256: hashOf(index),
    signaturesVersion: '27850',
    opener: {
      pid: 4000 + (index % 30_000),
      uid: 2000 + (index % USERS),
      exe: printable(Buffer.from('/usr/sbin/php-fpm8.2')),
      login_uid: -1,
      cgroup: printable(Buffer.from('/system.slice/php8.2-fpm.service')),
    },
  };
  const line = { level: 50, time, ...detectionFields(decision), msg: sentence(decision) };
  return entryOf({ ...line, event: 'detection' });
}

const timeOf = (began: number, index: number) => began + (index * SPAN_MS) / ENTRIES;

/** Of the children that have ended. */
function childrenCpuMs(): number {
  const fields = readFileSync('/proc/self/stat', 'utf8').split(') ').at(-1)!.split(' ');
  return 10 * (Number(fields[13]) + Number(fields[14]));
}

export async function fill(history: TestHistory, began: number): Promise<void> {
  for (let from = 0; from < ENTRIES; from += A_FILING) {
    await history.append(range(A_FILING).map((at) => nth(from + at, timeOf(began, from + at))));
    await history.file();
  }
}

export function timeQueries(history: TestHistory, began: number): QueryTimes[] {
  const between = (since: number, until: number) =>
    Object.entries({ since, until }).map(
      ([name, index]) => `--${name}=${new Date(timeOf(began, index)).toISOString()}`,
    );
  const day = between(500_000, 502_739);
  const queries: [name: string, entries: number, ...words: string[]][] = [
    ['one day', 2740, ...day],
    ['one file', 1, '--path', pathOf(654_321)],
    ['one directory', 1000, '--path', homeOf(7)],
    ['one directory, half a year', 500, '--path', homeOf(7), ...between(250_000, 749_999)],
    ['all the files, one day', 2740, '--path', '/srv', ...day],
    ['one day as ECS', 2740, '--format=ecs', ...day],
    ['no match by time', 0, ...between(-2000, -1000)],
    ['no match by path', 0, '--path', '/srv/upload', ...between(0, ENTRIES)],
  ];
  const command = [ENTRY, 'history', '--config', history.policyFile()];
  const options = { encoding: 'utf8', maxBuffer: 2 ** 26, timeout: 60_000 } as const;
  return queries.map(([name, entries, ...words]) => {
    const cpu = childrenCpuMs();
    const times = range(RUNS).map(() => {
      const start = performance.now();
      const { status, stdout, stderr } = spawnSync(
        process.execPath,
        [...command, ...words],
        options,
      );
      const ms = Math.round(performance.now() - start);
      const lines = stdout.split('\n').length - 1;
      if (status !== 0 || lines !== entries)
        throw new Error(`${name}: ${lines} entries in place of ${entries}. ${stderr}`);
      return ms;
    });
    times.sort((a, b) => a - b);
    const cpuMs = (childrenCpuMs() - cpu) / RUNS;
    return { name, entries, medianMs: times[RUNS >> 1]!, slowestMs: times.at(-1)!, cpuMs };
  });
}

export async function measureHistory(): Promise<{ mib: number; queries: QueryTimes[] }> {
  // On a disk: /tmp may be memory.
  const history = new TestHistory(mkdtempSync('/var/tmp/fangate-history-'));
  try {
    const began = Date.now() - SPAN_MS;
    await fill(history, began);
    const mib = statSync(join(history.path, 'history.db')).size / 2 ** 20;
    return { mib, queries: timeQueries(history, began) };
  } finally {
    rmSync(history.stateDirectory, { recursive: true });
  }
}

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  const { mib, queries } = await measureHistory();
  console.table(queries);
  const isMet = queries.every(({ medianMs }) => medianMs <= HISTORY_TARGET_MS);
  console.log(`The target of ${HISTORY_TARGET_MS} ms is ${isMet ? 'met' : 'missed'}.`);
  console.log(`${ENTRIES} entries take ${Math.round(mib)} MiB.`);
}
