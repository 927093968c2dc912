// Notes on the cache, the state, the history and the quarantine.
import { lstat } from 'node:fs/promises';
import { codeOf } from '../../model/printable.js';
import { quarantines } from '../../model/watch.js';
import type { Inspection } from '../load.js';
import { policySchema } from '../schema.js';
import { quote } from '../suggest.js';
import { formatSize } from '../values.js';

const DEFAULTS = policySchema.parse({ version: '1' });

function noteTurnedOff({ merged: { cache, history }, findings }: Inspection): void {
  if (cache.entries === 0) {
    const idle = (what: string, ...key: string[]): void =>
      findings.note(['cache', ...key], `nothing is ${what} while cache.entries is 0`);
    if (cache.shared.url) idle('shared', 'shared', 'url');
    if (cache.stored > 0 && findings.sources.valueAt(['cache', 'stored'])) idle('stored', 'stored');
    if (cache.max_age !== DEFAULTS.cache.max_age) idle('remembered', 'max_age');
  }
  if (history.max_entries === 0 && history.max_age !== DEFAULTS.history.max_age) {
    findings.note(['history', 'max_age'], 'nothing is kept while history.max_entries is 0');
  }
}

function noteLimits({ merged, policy, findings }: Inspection): void {
  for (const section of ['history', 'quarantine']) {
    const age = findings.sources.valueAt([section, 'max_age']);
    const [, count] = /^(\d{1,2})\s*m$/.exec(typeof age === 'string' ? age : '') ?? [];
    if (!count) continue;
    const remedy = `write ${Number(count) * 31}d for months, or ${count}min if minutes are meant`;
    findings.note([section, 'max_age'], `m stands for minutes; ${remedy}`);
  }
  const taking = policy.watch.filter((watch) => watch.mode === 'enforce' && quarantines(watch));
  for (const key of ['max_age', 'max_size'] as const) {
    if (taking.length > 0 || merged.quarantine[key] === null) continue;
    findings.note(
      ['quarantine', key],
      'no watch quarantines, so this limits only what is there already; set on_detect: quarantine, in enforce mode',
    );
  }
  const largest = Math.max(0, ...taking.map(({ maxFileSizeBytes }) => maxFileSizeBytes));
  if ((merged.quarantine.max_size ?? Infinity) < largest) {
    findings.note(
      ['quarantine', 'max_size'],
      `one file of ${formatSize(largest)}, which max_file_size allows, is above this; write more`,
    );
  }
}

async function whyUnusable(directory: string): Promise<string | undefined> {
  const stats = await lstat(directory).catch(codeOf);
  if (stats === 'ENOTDIR') return 'is below a file; name a directory';
  if (typeof stats !== 'object') return undefined;
  if (stats.isSymbolicLink()) return 'is a symbolic link; write where it leads';
  if (!stats.isDirectory()) return 'is a file; name a directory';
  const isOurs = stats.uid === 0 || stats.uid === process.geteuid?.();
  if (isOurs && !(stats.mode & 0o022)) return undefined;
  return 'is not used while users other than root can write to it; name a new directory, or give it to root with mode 0700';
}

export async function noteStorage(inspection: Inspection): Promise<void> {
  noteTurnedOff(inspection);
  noteLimits(inspection);
  for (const section of ['state', 'quarantine'] as const) {
    const { directory } = inspection.policy[section];
    const why = await whyUnusable(directory);
    if (why) inspection.findings.note([section, 'directory'], `${quote(directory)} ${why}`);
  }
}
