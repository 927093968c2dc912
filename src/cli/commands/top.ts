// `fangate top`: the programs, users and files that have cost the most scan time.
import type { Cost } from '../../model/results.js';
import { daemonClient, type DaemonOptions } from '../daemon.js';
import { formatBytes, formatCount, formatDuration, print, printJson, table } from '../output.js';

const ROWS = 10;

export async function run(_args: string[], options: DaemonOptions): Promise<number> {
  const top = await (await daemonClient(options)).ask({ command: 'top' });
  if (options.json) printJson(top);
  else if (top.files.length === 0) print(`No scans since ${top.since}.`);
  else {
    print(`Scans since ${top.since}, dearest first`);
    printCosts('program', top.executables);
    printCosts('user', top.users);
    printCosts('file', top.files);
  }
  return 0;
}

function printCosts(kind: string, costs: Cost[]): void {
  const rows = costs
    .slice(0, ROWS)
    .map(({ name, scans, scan_ms, bytes }) => [
      formatDuration(scan_ms / 1000),
      formatCount(scans),
      formatBytes(bytes),
      name,
    ]);
  print(`\n${table(rows, { header: ['scan time', 'scans', 'scanned', kind], right: [0, 1, 2] })}`);
}
