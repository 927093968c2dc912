// How long `fangate history` takes, from its start to its end, over 1,000,000 entries.
//
//   npx tsx test/bench/history.ts
import { spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { mkdtempSync, rmSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { type Entry, entryOf } from '../../src/history/entry.js';
import type { Decision } from '../../src/model/decision.js';
import { printable } from '../../src/model/printable.js';
import { detectionFields, sentence } from '../../src/report/describe.js';
import { ENTRY } from '../support/daemon.js';
import { TestHistory } from '../support/history.js';

const ENTRIES = 1_000_000;
/** Few enough for the recent file. */
const A_FILING = 50_000;
const USERS = 1000;
const SPAN_MS = 365 * 86_400_000;
const RUNS = 5;
export const HISTORY_TARGET_MS = 1000;

export interface HistoryFigures {
  bytes: number;
  queries: { name: string; entries: number; medianMs: number; slowestMs: number }[];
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

export async function measureHistory(directory: string): Promise<HistoryFigures> {
  const history = new TestHistory(directory);
  const began = Date.now() - SPAN_MS;
  const timeOf = (index: number) => began + (index * SPAN_MS) / ENTRIES;
  for (let from = 0; from < ENTRIES; from += A_FILING) {
    await history.append(Array.from({ length: A_FILING }, (_, at) => nth(from + at, timeOf(from + at))));
    await history.file();
  }
  const between = (first: number, last: number) =>
    Object.entries({ since: first, until: last }).map(
      ([name, index]) => `--${name}=${new Date(timeOf(index)).toISOString()}`,
    );
  const queries: [name: string, entries: number, ...words: string[]][] = [
    ['one day', 2740, ...between(500_000, 502_739)],
    ['one file', 1, '--path', pathOf(654_321)],
    ['one directory', 1000, '--path', homeOf(7)],
    ['one directory, half a year', 500, '--path', homeOf(7), ...between(250_000, 749_999)],
    ['all the files, one day', 2740, '--path', '/srv', ...between(500_000, 502_739)],
    ['one day as ECS', 2740, '--format=ecs', ...between(500_000, 502_739)],
    ['no match by time', 0, ...between(-2000, -1000)],
    ['no match by path', 0, '--path', '/srv/upload', ...between(0, ENTRIES)],
  ];
  const command = [ENTRY, 'history', '--config', history.policyFile()];
  return {
    bytes: statSync(join(history.path, 'history.db')).size,
    queries: queries.map(([name, entries, ...words]) => {
      const times = Array.from({ length: RUNS }, () => {
        const start = performance.now();
        const { status, stdout, stderr } = spawnSync(process.execPath, [...command, ...words], {
          encoding: 'utf8',
          maxBuffer: 2 ** 26,
          timeout: 60_000,
        });
        const ms = Math.round(performance.now() - start);
        const lines = stdout.split('\n').length - 1;
        if (status !== 0 || lines !== entries)
          throw new Error(`${name}: ${lines} entries in place of ${entries}. ${stderr}`);
        return ms;
      }).sort((a, b) => a - b);
      return { name, entries, medianMs: times[RUNS >> 1]!, slowestMs: times.at(-1)! };
    }),
  };
}

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  // On a disk: /tmp may be memory.
  const directory = mkdtempSync('/var/tmp/fangate-history-');
  try {
    const { bytes, queries } = await measureHistory(directory);
    console.log(`${ENTRIES} entries take ${Math.round(bytes / 2 ** 20)} MiB.`);
    console.table(queries);
    if (queries.some(({ medianMs }) => medianMs > HISTORY_TARGET_MS)) process.exitCode = 1;
  } finally {
    rmSync(directory, { recursive: true });
  }
}
