// `fangate scan`: scans files and directories now. What could not be scanned is an error.
import { getSystemErrorMap } from 'node:util';
import { ControlError } from '../../control/client.js';
import type { ScanResult } from '../../model/results.js';
import { messageOf, printable } from '../../model/printable.js';
import type { DaemonOptions } from '../daemon.js';
import { absolutePath } from '../options.js';
import { formatCount, isTerminal, paint, plural, print, printJson } from '../output.js';
import { ProgressBar } from '../progress.js';
import { exclusionBy } from '../scan/exclusions.js';
import { chooseScanner } from '../scan/scanner.js';
import type { FileScanner } from '../scan/file-scanner.js';
import { type Target, targetsAt } from '../scan/targets.js';

type FileResult = { path: string } & ScanResult;
type Totals = Record<ScanResult['verdict'] | 'skipped', number>;

const ERRNO_WORDS = new Map<string | null, string>([
  ...getSystemErrorMap().values(),
  ['EPERM', 'the open was denied, perhaps by the daemon'],
]);

const LABELS = {
  infected: ['red', 'infected'],
  allowlisted: ['cyan', 'allowlisted'],
  error: ['yellow', 'not scanned'],
} as const;

export async function run(
  words: string[],
  options: DaemonOptions & { exclude?: string[] },
): Promise<number> {
  const roots = await Promise.all(words.map(absolutePath));
  const isExcluded = await exclusionBy(options.exclude ?? []);
  const scanner = await chooseScanner(options);
  const bar = isTerminal(process.stderr) ? new ProgressBar(process.stderr) : undefined;
  const totals: Totals = { clean: 0, infected: 0, allowlisted: 0, error: 0, skipped: 0 };
  const results: FileResult[] = [];

  const record = (path: Buffer, result: ScanResult): void => {
    totals[result.verdict]++;
    if (bar) bar.done++;
    if (result.verdict === 'clean') return;
    if (options.json) return void results.push({ path: printable(path), ...result });
    const [style, label] = LABELS[result.verdict];
    const why = paint('dim', `(${result.signature ?? result.detail})`);
    bar?.clear();
    print(`${paint(style, label.padEnd(11))}  ${printable(path)}  ${why}`);
  };
  const entries = targetsAt(roots, isExcluded);
  const work = async (): Promise<void> => {
    for await (const entry of entries) {
      if (entry.kind === 'skipped') totals.skipped++;
      else record(entry.path, await resultFor(entry, scanner));
    }
  };

  if (bar) void showProgress(bar, targetsAt(roots, isExcluded));
  // A worker that throws ends the shared walk, and so the others.
  const ends = await Promise.allSettled(Array.from({ length: scanner.width }, work));
  bar?.stop();
  scanner.stop();
  const broken = ends.find((end) => end.status === 'rejected');
  const stopped = broken ? messageOf(broken.reason) : null;

  if (options.json) printJson({ scanner: scanner.name, totals, stopped, results });
  else print(summary(totals, stopped));
  if (totals.infected > 0) return 1;
  return totals.error > 0 || broken ? 2 : 0;
}

async function resultFor(entry: Target, scanner: FileScanner): Promise<ScanResult> {
  if (entry.kind === 'error') return { verdict: 'error', signature: null, detail: entry.detail };
  try {
    const result = await scanner.scan(entry.path);
    return { ...result, detail: ERRNO_WORDS.get(result.detail) ?? result.detail };
  } catch (error) {
    // With the daemon gone, every further file would fail in the same way.
    if (error instanceof ControlError) throw error;
    return { verdict: 'error', signature: null, detail: messageOf(error) };
  }
}

/** Counts on a second walk, so that no list of the whole tree is ever held. */
async function showProgress(bar: ProgressBar, entries: AsyncIterable<Target>): Promise<void> {
  bar.start();
  for await (const { kind } of entries) if (kind !== 'skipped') bar.total = (bar.total ?? 0) + 1;
}

function summary(totals: Totals, stopped: string | null): string {
  const { clean, infected, allowlisted, error, skipped } = totals;
  const parts = [
    `${formatCount(clean)} clean`,
    `${formatCount(infected)} infected`,
    allowlisted > 0 && `${formatCount(allowlisted)} allowlisted`,
    error > 0 && `${formatCount(error)} not scanned`,
  ].filter(Boolean);
  return [
    `${plural(clean + infected + allowlisted + error, 'file')}: ${parts.join(', ')}.`,
    skipped > 0 && `Links, special files and pseudo filesystems left out: ${formatCount(skipped)}.`,
    stopped && paint('red', `The scan did not finish. ${stopped}`),
  ]
    .filter(Boolean)
    .join('\n');
}
