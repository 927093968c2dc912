// Every sample that a run takes, by what was measured and under which gate.
import type { GateName } from './gates.js';

/** A gate, clamd asked directly, or fangate in another setting than the default. */
export type Subject =
  GateName | 'ask' | 'session' | 'background' | 'clamdscan' | 'stored' | 'second';

export const SUBJECTS: Record<Subject, string> = {
  none: 'No gate',
  ignore: 'Kernel ignore mark',
  directory: 'Ignore mark on the directory',
  allow: 'Floor, bare',
  probe: 'Floor, with probes',
  ask: 'clamd directly',
  session: 'clamd directly, in a session',
  clamonacc: 'clamonacc',
  clamdscan: 'clamdscan --multiscan',
  fangate: 'fangate',
  background: 'fangate, recheck: background',
  stored: 'fangate, stored verdict',
  second: 'fangate, second host',
  notify: 'Floor, only hearing',
  monitor: 'fangate, monitor mode',
};

/** Each figure's title and unit, in the order of the report. */
export const FIGURES = {
  'seen-root': ['Seen file that only root can write', 'µs'],
  'seen-user': ['Seen file that a user can write', 'µs'],
  excluded: ['Excluded file', 'µs'],
  outside: ['Out-of-scope file', 'µs'],
  'crowd-seen': ['Seen user file, 200 openers waiting', 'µs'],
  'crowd-excluded': ['Excluded file, 200 openers waiting', 'µs'],
  'crowd-outside': ['Out-of-scope file, 200 openers waiting', 'µs'],
  'throng-rate': ['Seen files, 2,000 openers', '/s'],
  'throng-first': ['Slowest first open outside the watch, beside those', 'ms'],
  'first-monitored': ['First open, beside the scans that it causes', 'µs'],
  named: ['Detections that name a short-lived cat', '%'],
  'first-1': ['First opens, 1 opener', '/s'],
  'first-8': ['First opens, 8 openers', '/s'],
  'scan-1k': ['First open of 1 KiB', 'ms'],
  'scan-20k': ['First open of 20 KiB', 'ms'],
  'scan-1m': ['First open of 1 MiB', 'ms'],
  fleet: ['First pass over 7,000 headers, on two hosts', 'ms'],
  'fleet-scans': ['Scans in that first pass', ''],
  restart: ['Start and first pass, after clamd restarts too', 'ms'],
  'restart-scans': ['Scans in that start and pass', ''],
  copy: ['cp -a of 7,000 seen files, after a restart', 'ms'],
  update: ['First pass after an update', 'ms'],
  'update-done': ['From that update until all are rescanned', 'ms'],
  rescans: ['Scans of an unchanged file after one update', ''],
  'sweep-first': ['First sweep of 7,000 headers', 'ms'],
  sweep: ['Second sweep of those, after clamd restarts', 'ms'],
  pgbench: ['pgbench -C, transactions', '/s'],
  append: ['Appending a line to a 4 MiB log', 'µs'],
  'busy-elsewhere': ['Seen-file p99, clamd busy for others', 'µs'],
  'busy-waiting': ['Seen-file p99, slow scans in every worker', 'µs'],
  'busy-frozen': ['Seen file, 12 openers waiting on a frozen clamd', 'µs'],
  grep: ['grep -r over a source tree', 'ms'],
  build: ['C build', 'ms'],
  spawn: ['Starting 1,000 processes', 'ms'],
  'spawn-outside': ['Starting 1,000 processes, outside the watch', 'ms'],
  'cached-few': ['Seen file among 20,000 cached', 'µs'],
  'cached-many': ['Seen file among 200,000 cached', 'µs'],
  'memory-full': ['Resident, 200,000 cached and 1,000,000 stored', 'MiB'],
  'memory-shared': ['Resident with those and the shared cache', 'MiB'],
  'memory-end': ['Resident after 1,000,000 files', 'MiB'],
  'backlog-memory': ['Peak resident, 1,000,000 files entering the queue', 'MiB'],
  'backlog-draining': ['Peak resident, scanning from that queue', 'MiB'],
  'backlog-disk': ['That queue on disk', 'MiB'],
  'backlog-reopen': ['Start after a crash, to having that queue back', 'ms'],
  history: ['Slowest kind of query of 1,000,000 history entries', 'ms'],
  'history-disk': ['That history on disk', 'MiB'],
  idle: ['Idle, share of a core', '%'],
  'start-empty': ['Start to protecting, 1 directory', 'ms'],
  'start-large': ['Start to protecting, 50,000 directories', 'ms'],
} as const;
export type FigureName = keyof typeof FIGURES;

export interface Summary {
  figure: FigureName;
  subject: Subject;
  unit: string;
  median: number;
  least: number;
  most: number;
  /** Of single operations, where they were timed. */
  p99Us: number | null;
  rounds: number[];
}

function median(values: number[]): number {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1]! + sorted[sorted.length >> 1]!) / 2;
}

export type Samples = Partial<
  Record<FigureName, Partial<Record<Subject, { value: number; p99Us?: number }[]>>>
>;

export class Figures {
  constructor(readonly samples: Samples = {}) {}

  /** Each figure that `newer` has replaces this one's, under every subject. */
  updatedBy(newer: Figures): Figures {
    return new Figures({ ...this.samples, ...newer.samples });
  }

  add(figure: FigureName, subject: Subject, value: number, p99Us?: number): void {
    ((this.samples[figure] ??= {})[subject] ??= []).push({ value, p99Us });
  }

  summary(figure: FigureName, subject: Subject): Summary | undefined {
    const samples = this.samples[figure]?.[subject];
    if (!samples) return undefined;
    const rounds = samples.map(({ value }) => value);
    const tails = samples.flatMap(({ p99Us }) => p99Us ?? []);
    return {
      figure,
      subject,
      unit: FIGURES[figure][1],
      median: median(rounds),
      least: Math.min(...rounds),
      most: Math.max(...rounds),
      p99Us: tails.length > 0 ? median(tails) : null,
      rounds,
    };
  }

  summaries(figures = Object.keys(FIGURES) as FigureName[]): Summary[] {
    const subjects = Object.keys(SUBJECTS) as Subject[];
    return figures.flatMap((name) => subjects.flatMap((each) => this.summary(name, each) ?? []));
  }
}

const THREE_DIGITS = new Intl.NumberFormat('en', { maximumSignificantDigits: 3 });

export function withUnit(value: number, unit: string): string {
  return `${THREE_DIGITS.format(value)}${['x', '%', '/s', ''].includes(unit) ? '' : ' '}${unit}`;
}
