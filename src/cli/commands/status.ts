// `fangate status`: whether the host is protected, and if not, why.
import { ControlError } from '../../control/client.js';
import type { Status, WatchStatus } from '../../model/results.js';
import { REASONS } from '../../model/decision.js';
import type { PoolStatus } from '../../model/results.js';
import type { SweepReport } from '../../model/sweep.js';
import { daemonClient, type DaemonOptions } from '../daemon.js';
import {
  type Cell,
  formatCount,
  formatDuration,
  paint,
  plural,
  print,
  printJson,
  table,
} from '../output.js';

export async function run(_args: string[], options: DaemonOptions): Promise<number> {
  let status: Status;
  try {
    status = await (await daemonClient(options)).ask({ command: 'status' });
  } catch (error) {
    if (!(error instanceof ControlError)) throw error;
    if (options.json) printJson({ state: error.kind, problems: [error.message] });
    else if (error.kind === 'forbidden') throw error;
    else print(paint('red', error.message));
    return error.kind === 'not_running' ? 3 : 1;
  }
  if (options.json) printJson(status);
  else print(formatStatus(status));
  return status.state === 'protecting' ? 0 : 1;
}

function section(title: string, rows: Cell[][], header?: string[], right?: number[]): string {
  const body = rows.length > 0 ? table(rows, { header, right, indent: 2 }) : '  none';
  return `${paint('bold', title)}\n${body}`;
}

function coverage(covered: boolean): Cell {
  return covered ? { text: 'covered', style: 'green' } : { text: 'not covered', style: 'yellow' };
}

function watchRows(watch: WatchStatus): Cell[][] {
  // A daemon from before an upgrade has none of the last three.
  const { path, covered, mode, events, filesystems, absent, matches = [], notes = [] } = watch;
  const count = /[*?]/.test(path) ? `; matches: ${formatCount(matches.length)}` : '';
  return [
    [
      path,
      covered && absent ? 'absent' : coverage(covered),
      `${mode}: ${events.join(', ')}${count}`,
    ],
    ...notes.map((note) => ['', 'note', note]),
    ...filesystems.map(({ mount_point, type, device, covered, note }) => [
      `  ${type} on ${mount_point}`,
      coverage(covered),
      `device ${device}${note ? `: ${note}` : ''}`,
    ]),
  ];
}

function scannerRows({ scanners, workers }: PoolStatus): Cell[][] {
  return scanners.map(({ address, state, busy, problem, version }) => [
    address,
    { text: state.replace('_', ' '), style: state === 'up' ? 'green' : 'red' },
    `${busy} of ${workers / scanners.length} workers busy`,
    problem ?? version ?? '',
  ]);
}

function signatureRows({ signatures }: Status): Cell[][] {
  return signatures.map(({ address, version, age_seconds, loading, note }) => [
    address,
    version,
    age_seconds === null ? 'age unknown' : `${formatDuration(age_seconds)} old`,
    { text: loading ? 'loading others' : (note ?? ''), style: 'yellow' },
  ]);
}

function verdictRows({ verdicts }: Status): Cell[][] {
  const { sources, stored, shared, blocked_hashes } = verdicts;
  const health = ({ state }: { state: string }): Cell =>
    state === 'off'
      ? state
      : { text: state.replace('_', ' '), style: state === 'up' ? 'green' : 'yellow' };
  const used = (count: number): string => `used ${plural(count, 'time')}`;
  const rejected = shared.rejected > 0 ? `, ${formatCount(shared.rejected)} rejected` : '';
  return [
    [
      'stored',
      health(stored),
      stored.state === 'off'
        ? ''
        : `${plural(stored.entries, 'verdict')}, ${used(sources.stored + sources.earlier)}`,
    ],
    [
      'shared',
      health(shared),
      shared.url ? `${shared.url}, ${used(sources.shared)}${rejected}` : '',
    ],
    ...(blocked_hashes > 0
      ? [['block list', 'on', `${formatCount(blocked_hashes)} listed, ${used(sources.block_list)}`]]
      : []),
  ];
}

function counterRows(status: Status): Cell[][] {
  const { scanner, counters, background, kernel_queue, dropped_log_lines } = status;
  const unscanned = Object.entries(background.unscanned)
    .filter(([, count]) => count > 0)
    .map(([reason, count]) => [`unscanned in the background: ${reason}`, count] as const);
  const rows = Object.entries({
    scans: scanner.scans,
    'queued scans': scanner.queued,
    'background backlog': background.backlog,
    'oldest in the backlog, in seconds': background.oldest_seconds,
    'missed in the background': background.missed,
    ...Object.fromEntries(unscanned),
    'longest kernel queue, in 30 s': kernel_queue,
    'cached verdicts': counters.cache_entries,
    'files left to the kernel cache': counters.ignored_files,
    'directories left to the kernel': counters.ignored_directories,
    'held descriptors': counters.held_descriptors,
    'lost events': counters.lost_events,
    'dropped reports': counters.dropped_reports,
    'dropped log lines': dropped_log_lines,
  });
  return rows.map(([name, count]) => [name, formatCount(count)]);
}

function sweepRows({ sweep }: Status): Cell[][] {
  const { running, last } = sweep;
  const totals = ({ files, infected, unscanned }: SweepReport): string =>
    `${plural(files, 'file')}, ${formatCount(infected)} infected, ${formatCount(unscanned)} not scanned`;
  const ended = last?.state === 'finished' ? 'finished' : 'did not finish, and ended';
  return [
    ...(running
      ? [['sweep', `running since ${running.started_at}: ${totals(running)} so far`]]
      : []),
    ['last sweep', last ? `${ended} ${last.finished_at}: ${totals(last)}` : 'none'],
  ];
}

function formatStatus(status: Status): string {
  const state = paint(status.state === 'protecting' ? 'green' : 'yellow', status.state);
  const decisions = REASONS.flatMap((reason) => {
    const { allow, deny } = status.counters.decisions[reason];
    return allow + deny > 0 ? [[reason, formatCount(allow), formatCount(deny)]] : [];
  });
  const facts = [
    ...status.problems.map((text): Cell[] => ['problem', { text, style: 'yellow' }]),
    ['process', `${status.pid}, up ${formatDuration(status.uptime_seconds)}`],
    ['policy', status.policy_file ?? 'no file: the defaults, with --watch'],
    // A daemon from before an upgrade has neither.
    ...('sweep' in status ? [['policy SHA-256', status.policy_sha256], ...sweepRows(status)] : []),
    ...(status.guard === 'present' ? [['guard', 'standing by']] : []),
  ];
  return [
    `fangate ${status.version}: ${state}\n${table(facts, { indent: 2 })}`,
    section('Watches', status.watches.flatMap(watchRows)),
    section('Scanners', scannerRows(status.scanner)),
    // A daemon from before an upgrade has neither.
    ...('verdicts' in status
      ? [
          section('Signatures', signatureRows(status)),
          section('Verdicts by content', verdictRows(status)),
        ]
      : []),
    section('Decisions', decisions, ['reason', 'allowed', 'denied'], [1, 2]),
    section('Counters', counterRows(status), undefined, [1]),
    section(
      `Kernel: ${plural(status.marks.length, 'filesystem mark')}`,
      status.marks.map(({ device, events }) => [`device ${device}`, events.join(', ')]),
    ),
  ].join('\n\n');
}
