// The promises that a soak must have kept, each with what was seen.
import { getSystemErrorName } from 'node:util';
import { formatCount } from '../../src/cli/output.js';
import { type Counters, FALLBACK_REASONS } from '../../src/model/decision.js';
import { overlaps, type Span } from './clock.js';
import type { Disturbances } from './disturbances.js';
import type { Handles } from './handles.js';
import type { Ledger } from './ledger.js';
import type { Absence, Lives } from './lives.js';
import { FAIL_OPEN_PACE, type Load, type WrongAnswer } from './load.js';
import type { Site } from './site.js';
import { isOnOverlay, MANNERS, WRITE_WATCHES, type Written } from './written.js';

export const DEADLINE_MS = 2000;
const LATENESS_MS = 250;
/** Scans that queued up during an outage may still miss their deadline after it. */
const RECOVERY_MS = DEADLINE_MS;
/** From an event to the queue's journal, with every processor busy. */
const HEARING_MS = 250;
/** V8 sizes its heap by recent load, and malloc keeps some of what was freed. */
const MEMORY_SLACK_MIB = 16;

export type Footprint = Handles & { residentMiB: number };
type Growth = [before: Footprint, after: Footprint];

export interface Outcome {
  minutes: number;
  /** These two are of the last life, after its warm-up. Everything else is of the whole run. */
  opens: number;
  seconds: number;
  site: Site;
  failOpen: Load;
  failClosed: Load;
  ledger: Ledger;
  lives: Lives;
  trouble: Disturbances;
  decisions: Counters['decisions'];
  daemon: Growth;
  guard: Growth;
}

export interface Check {
  promise: string;
  /** Null for a figure that is shown, and that nothing is promised of. */
  kept: boolean | null;
  seen: string;
  /** What broke it, a line each. */
  cases?: string[];
}

function check(promise: string, kept: boolean | null, seen: string): Check {
  return { promise, kept, seen };
}

function none(promise: string, cases: string[], note = ''): Check {
  return { promise, kept: cases.length === 0, seen: formatCount(cases.length) + note, cases };
}

function split<T>(items: T[], test: (item: T) => boolean): [T[], T[]] {
  const parts: [T[], T[]] = [[], []];
  for (const item of items) parts[test(item) ? 0 : 1].push(item);
  return parts;
}

function nearOutage(span: Span, { outages }: Disturbances): boolean {
  return outages.some(({ start, end }) => overlaps(span, { start, end: end + RECOVERY_MS }));
}

/** Places a time by the nearest absence. */
function when(time: number, { absences }: Lives): string {
  const distance = ({ start, end }: Span) => Math.max(start - time, time - end, 0);
  const [nearest] = absences.toSorted((a, b) => distance(a) - distance(b));
  if (!nearest) return 'with no restart';
  const { signal, start, end } = nearest;
  const name = `restart ${absences.indexOf(nearest) + 1} (${signal})`;
  if (time < start) return `${Math.round(start - time)} ms before ${name}`;
  if (time > end) return `${Math.round(time - end)} ms after ${name}`;
  return `${Math.round(time - start)} ms into the ${Math.round(end - start)} ms of ${name}`;
}

function spellAnswers(answers: WrongAnswer[], lives: Lives): string[] {
  return answers.map(({ pid, path, error, start, end }) => {
    const answer = error ? getSystemErrorName(-error) : 'opened';
    return `${path}: ${answer} for pid ${pid} in ${Math.round(end - start)} ms, ${when(start, lives)}`;
  });
}

function spellFiles(files: Written[], lives: Lives): string[] {
  return files.map(
    ({ names, manner, start }) => `${names.join(' -> ')}: ${manner}, ${when(start, lives)}`,
  );
}

function everyKindOpened(load: Load): Check {
  return check(
    'Every kind of file was opened',
    (['denied', 'fresh', 'onVolumes'] as const).every((kind) => load.total(kind) > 0),
    `${formatCount(load.total('denied'))} denied, ${formatCount(load.total('fresh'))} fresh, ` +
      `${formatCount(load.total('onVolumes'))} on volumes`,
  );
}

function noOpenOver(limitMs: number, slowestMs: number, which = ''): Check {
  const seen = `slowest ${Math.round(slowestMs)} ms`;
  return check(`No open${which} took over ${limitMs} ms`, slowestMs <= limitMs, seen);
}

function judgeRun({ minutes, opens, seconds, trouble, lives }: Outcome): Check[] {
  const quota = FAIL_OPEN_PACE.quotaPerMinute * minutes;
  const counts = Object.entries(trouble.counts);
  const [kills, stops] = split(lives.absences, ({ signal }) => signal === 'SIGKILL');
  const awayMs = lives.absences.reduce((sum, { start, end }) => sum + end - start, 0);
  return [
    check(
      `At least ${formatCount(Math.ceil(quota))} opens in the last life`,
      opens >= quota,
      `${formatCount(opens)} in ${Math.round(seconds)} s`,
    ),
    check(
      'Every kind of disturbance happened',
      counts.every(([, count]) => count > 0),
      counts.map(([kind, count]) => `${count} ${kind}`).join(', '),
    ),
    check(
      'The daemon was both killed and stopped',
      kills.length > 0 && stops.length > 0,
      `${kills.length} kills, ${stops.length} stops, away for ${Math.round(awayMs / 1000)} s`,
    ),
    check('Volumes that clamd kept busy after that', null, formatCount(trouble.keptByClamd)),
  ];
}

function judgeFailOpen({ failOpen: load, trouble, lives, decisions }: Outcome): Check[] {
  const [opened, refused] = split(load.wrong, ({ error }) => error === 0);
  const [away, leaks] = split(opened, (open) => lives.absences.some((gap) => overlaps(open, gap)));
  const unexcused = leaks.filter((leak) => !nearOutage(leak, trouble));
  const fallbacks = FALLBACK_REASONS.reduce((sum, why) => sum + decisions[why].allow, 0);
  return [
    everyKindOpened(load),
    noOpenOver(DEADLINE_MS + LATENESS_MS, load.slowestMs),
    check('Infected opens while no daemon ran', null, formatCount(away.length)),
    check(
      'No more other infected opens than counted fallbacks',
      leaks.length <= fallbacks,
      `${formatCount(leaks.length)} opened, ${formatCount(fallbacks)} fallbacks`,
    ),
    none('None of those away from an outage', spellAnswers(unexcused, lives)),
    none('No clean file denied, and no other error', spellAnswers(refused, lives)),
  ];
}

function judgeFailClosed({ failClosed: load, trouble, lives, site }: Outcome): Check[] {
  const [opened, refused] = split(load.wrong, ({ error }) => error === 0);
  const causes = { 'in an outage': 0, 'timed out with no daemon': 0, 'at a kill': 0 };
  const spent = new Set<string>();
  const causeOf = (answer: WrongAnswer): keyof typeof causes | undefined => {
    if (getSystemErrorName(-answer.error) !== 'EPERM') return undefined;
    if (nearOutage(answer, trouble)) return 'in an outage';
    const absence = lives.absences.find((each) => overlaps(answer, each));
    if (!absence) return undefined;
    if (answer.end - answer.start >= DEADLINE_MS - 1) return 'timed out with no daemon';
    const once = `${answer.pid} ${absence.start}`;
    if (absence.signal !== 'SIGKILL' || spent.has(once)) return undefined;
    spent.add(once);
    return 'at a kill';
  };
  const causeless = refused.filter((answer) => {
    const cause = causeOf(answer);
    if (cause) causes[cause]++;
    return !cause;
  });
  const others = Object.entries(causes).map(([cause, count]) => `${formatCount(count)} ${cause}`);
  const denials = lives.guard.lines({ event: 'fallback' });
  const astray = denials.filter(({ path }) => !String(path).startsWith(`${site.failClosed}/`));
  const [waited, direct] = split(load.slow, (open) =>
    lives.absences.some((gap) => overlaps(open, gap)),
  );
  const slowest = (opens: Span[]) =>
    opens.reduce((most, { start, end }) => Math.max(most, end - start), 0);
  return [
    everyKindOpened(load),
    noOpenOver(DEADLINE_MS + LATENESS_MS, slowest(direct)),
    // One timeout for the next daemon, and one for its verdict.
    noOpenOver(2 * DEADLINE_MS + LATENESS_MS, slowest(waited), ' across a restart'),
    none('No infected file opened', spellAnswers(opened, lives)),
    none(
      'No clean file denied without cause',
      spellAnswers(causeless, lives),
      `; ${others.join(', ')}`,
    ),
    none(
      'The guard logged no denial elsewhere',
      astray.map(({ msg }) => String(msg)),
    ),
  ];
}

/** Whether it was in the watch only while no daemon could hear of it, or as one was killed. */
function leftNoTrace({ manner, start, end }: Written, absences: Absence[]): boolean {
  const deafFrom = (gap: Absence) => gap.start - (gap.signal === 'SIGKILL' ? HEARING_MS : 0);
  return manner === 'moved out' && absences.some((gap) => start >= deafFrom(gap) && end <= gap.end);
}

/** The kernel tells of no move there. `status` and `doctor` say so. */
function movedOnOverlay(file: Written): boolean {
  const moves = ['moved in', 'linked in', 'in a directory', 'moved out'];
  return isOnOverlay(file) && moves.includes(file.manner);
}

function judgeWrites({ ledger, lives }: Outcome): Check[] {
  const { unreported, unquarantined } = ledger.close();
  const [unheard, heard] = split(unreported, movedOnOverlay);
  const [traceless, missed] = split(heard, (file) => leftNoTrace(file, lives.absences));
  const [explained, left] = split(
    unquarantined,
    ({ manner, names }) =>
      manner === 'renamed later' && names.some((name) => ledger.stayed.has(name)),
  );
  const { infected, clean, reads } = ledger.counts;
  return [
    check(
      'Infected files came in every way',
      ledger.ways.size === MANNERS.length * Object.keys(WRITE_WATCHES).length && reads > 0,
      `${formatCount(infected)} infected, ${formatCount(clean)} clean, ${formatCount(reads)} reads`,
    ),
    check('Moved in or out on the overlay, unheard', null, formatCount(unheard.length)),
    check('Written and moved out while no daemon ran', null, formatCount(traceless.length)),
    none(
      'No other infected file unreported',
      spellFiles(missed, lives),
      `; ${formatCount(infected - unreported.length)} reported`,
    ),
    {
      ...check('Renamed while it was being taken, and logged', null, formatCount(explained.length)),
      cases: explained.flatMap(({ names }) =>
        names.flatMap((name) => ledger.stayed.get(name) ?? []),
      ),
    },
    none('No other reported file left out of the quarantine', spellFiles(left, lives)),
    none('No clean file reported or removed', ledger.wronged),
    none('No write, move or read failed', ledger.errors),
  ];
}

function judgeGrowth([before, after]: Growth): Check[] {
  const change = (field: 'descriptors' | 'threads' | 'residentMiB') =>
    `${Math.round(before[field])} to ${Math.round(after[field])}`;
  const kept = after.descriptors <= before.descriptors;
  const added = [...after.targets];
  for (const target of before.targets) {
    if (added.includes(target)) added.splice(added.indexOf(target), 1);
  }
  return [
    { ...check('No more descriptors', kept, change('descriptors')), cases: kept ? [] : added },
    check('No more threads', after.threads <= before.threads, change('threads')),
    check(
      `Resident memory within ${MEMORY_SLACK_MIB} MiB`,
      after.residentMiB <= before.residentMiB + MEMORY_SLACK_MIB,
      `${change('residentMiB')} MiB`,
    ),
  ];
}

/** By heading. */
export function judge(outcome: Outcome): Record<string, Check[]> {
  return {
    'The run': judgeRun(outcome),
    'The fail-open watch': judgeFailOpen(outcome),
    'The fail-closed watch': judgeFailClosed(outcome),
    'The watches for writes': judgeWrites(outcome),
    'The last daemon': judgeGrowth(outcome.daemon),
    'The guard': judgeGrowth(outcome.guard),
  };
}
