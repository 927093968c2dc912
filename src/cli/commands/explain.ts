// `fangate explain`: which watch and rule apply to a file, and what an open would get.
import { ControlError } from '../../control/client.js';
import type { Explanation } from '../../model/results.js';
import { fileView } from '../../control/view.js';
import type { Reason } from '../../model/decision.js';
import { daemonClient, type DaemonOptions } from '../daemon.js';
import { absolutePath } from '../options.js';
import {
  type Cell,
  formatDuration,
  paint,
  print,
  printError,
  printJson,
  table,
} from '../output.js';

const BECAUSE: Record<Reason, string> = {
  clean: 'it is clean',
  cached_clean: 'it was scanned clean and has not changed',
  infected: 'it is infected',
  cached_infected: 'it was found infected and has not changed',
  blocklisted: 'it is on the block list',
  rechecking: 'it was clean before, and is scanned again meanwhile',
  allowlisted: 'it is on the allow list',
  monitor: 'monitor mode scans after it has answered',
  out_of_scope: 'no watch gates it',
  excluded: 'it is excluded',
  exempt: 'the opener is exempt',
  write_only: 'the open is write-only',
  empty: 'it is empty',
  not_regular: 'it is not a regular file',
  timeout: 'the scanner is too slow, so fallback.timeout decides',
  error: 'no scanner answers, so fallback.error decides',
  overload: 'the queue is full, so fallback.overload decides',
  oversize: 'it is too large to scan, so fallback.oversize decides',
  encrypted: 'it is encrypted, so fallback.encrypted decides',
  stopped: 'the daemon is away, so fallback.stopped decides',
};

export async function run([word = '.']: string[], options: DaemonOptions): Promise<number> {
  const path = await absolutePath(word);
  const client = await daemonClient(options);
  let explanation: Explanation;
  let source: 'daemon' | 'policy' = 'daemon';
  try {
    if ((await client.ask({ command: 'view' })) !== (await fileView())) {
      printError('The daemon has other mounts than this command: the path is read in its view.');
    }
    explanation = await client.ask({ command: 'explain', path: path.toString('base64') });
  } catch (error) {
    if (!(error instanceof ControlError) || error.kind === 'unresponsive') throw error;
    const { policyOrDefaults } = await import('../policy.js');
    const { explainOffline } = await import('../../coverage/explain.js');
    explanation = await explainOffline(await policyOrDefaults(options.config), path);
    source = 'policy';
    printError(`${error.message} This answer comes from the policy alone.`);
  }
  if (options.json) printJson({ ...explanation, source });
  else print(formatExplanation(explanation));
  return 0;
}

function describeOpen({ decision, reason }: Explanation['open']): Cell {
  if (decision === 'scan') return 'waits for a scan, and the verdict decides';
  const text = `${decision === 'allow' ? 'allowed' : 'denied'}${reason ? `: ${BECAUSE[reason]}` : ''}`;
  return { text, style: decision === 'allow' ? 'green' : 'red' };
}

function formatExplanation(explanation: Explanation): string {
  const { path, exists, watch, excluded_by, filesystem, cached, open } = explanation;
  const rows: Cell[][] = [['watch', watch ? `${watch.path} (${watch.events.join(', ')})` : 'none']];
  if (watch) {
    const fallbacks = Object.entries(watch.fallback).flatMap(([why, answer]) =>
      answer ? `${why} ${answer}` : [],
    );
    rows.push(['mode', watch.mode], ['on detect', watch.on_detect]);
    // A daemon that was started before an upgrade names none, and always waits.
    rows.push(['recheck', watch.recheck ?? 'wait']);
    rows.push(['fallback', fallbacks.join(', ')]);
  }
  if (excluded_by) rows.push(['excluded by', excluded_by]);
  if (filesystem) {
    const { type, mount_point, covered, note } = filesystem;
    const state = `${covered ? 'covered' : 'not covered'}${note ? `: ${note}` : ''}`;
    rows.push(['filesystem', `${type} on ${mount_point}, ${state}`]);
  }
  const signature = cached?.signature ? ` (${cached.signature})` : '';
  const age = formatDuration(cached?.age_seconds ?? 0);
  rows.push(['cached', cached ? `${cached.verdict}${signature}, ${age} ago` : 'nothing']);
  rows.push(['an open', describeOpen(open)]);
  return `${paint('bold', path)}${exists ? '' : ' (does not exist)'}\n${table(rows, { indent: 2 })}`;
}
