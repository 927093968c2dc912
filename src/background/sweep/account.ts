// A sweep's totals, and the place from which it can go on with no file counted twice or left out.
// Files end in any order, so they are counted by stretches, each up to one place of the walk.
import { type Raw, spell } from '../../model/raw.js';
import { UNSWEPT_REASONS, type UnsweptReason } from '../../model/sweep.js';
import type { Ending, OnEnd } from '../swept-files.js';
import type { Progress, Totals } from './stored.js';

const MAX_PROBLEMS = 10;
const MAX_COUNTED = 10_000;

/** With any of these a sweep fails. The other reasons are the policy, or a host in use. */
const ERRORS: Partial<Record<UnsweptReason, string>> = {
  timeout: 'the scanner did not answer in time',
  error: 'the scan failed',
  overload: 'the scanner had no room for it',
  unreadable: 'it cannot be read',
  unmounted: 'its filesystem has gone',
};

interface Stretch extends Progress {
  /** Its files that have not ended. */
  open: number;
}

function noTotals(): Totals {
  return { files: 0, infected: 0, allowlisted: 0, unscanned_by: {}, unlisted: 0, problems: [] };
}

function newStretch(): Stretch {
  return { totals: noTotals(), counted: [], done: [], open: 0 };
}

function addTo(sum: Totals, more: Totals): Totals {
  for (const key of ['files', 'infected', 'allowlisted', 'unlisted'] as const)
    sum[key] += more[key];
  for (const reason of UNSWEPT_REASONS) {
    const count = more.unscanned_by[reason];
    if (count) sum.unscanned_by[reason] = (sum.unscanned_by[reason] ?? 0) + count;
  }
  for (const problem of more.problems) note(sum, problem);
  return sum;
}

function note({ problems }: Totals, problem: string): void {
  if (problems.length < MAX_PROBLEMS && !problems.includes(problem)) problems.push(problem);
}

function withFinds(totals: Totals, count: number): Totals {
  return addTo({ ...noTotals(), files: count, infected: count }, totals);
}

export class Account {
  /** All up to its place has ended. */
  private readonly settled: Stretch;
  /** Each of these has files that have not. */
  private readonly waiting: Stretch[] = [];
  private current = newStretch();
  /** Finds that an earlier daemon counted, and that the walk may come upon again. */
  private readonly counted: Set<Raw>;

  constructor(progress: Progress = newStretch()) {
    this.settled = { ...progress, counted: [], open: 0 };
    this.counted = new Set(progress.counted);
  }

  totals(): Totals {
    const all = [this.settled, ...this.waiting, this.current];
    return all.reduce((sum, { totals }) => addTo(sum, totals), noTotals());
  }

  progress(): Progress {
    const { totals, done, place } = this.settled;
    const ahead = [...this.waiting, this.current].flatMap(({ counted }) => counted);
    const counted = [...this.counted, ...ahead].slice(-MAX_COUNTED);
    return { totals: withFinds(totals, ahead.length), counted, done: [...done], place };
  }

  isCounted(path: Raw): boolean {
    return this.counted.has(path);
  }

  /** For each file, in the order of the walk. */
  begin(path: Raw): OnEnd {
    const stretch = this.current;
    stretch.open++;
    return (ending, why) => {
      this.count(stretch, path, ending, why);
      if (--stretch.open === 0 && stretch !== this.current) this.fold(stretch);
    };
  }

  unlisted(problem: string): void {
    this.current.totals.unlisted++;
    note(this.current.totals, problem);
  }

  /** Every file up to there has begun. */
  reached(place: Progress['place']): void {
    const stretch = this.current;
    stretch.place = place;
    this.current = newStretch();
    this.waiting.push(stretch);
    if (stretch.open === 0) this.fold(stretch);
  }

  reachedEndOf(top: Raw): void {
    this.current.done.push(top);
    this.reached(undefined);
  }

  private count({ totals, counted }: Stretch, path: Raw, ending: Ending, why?: string): void {
    if (ending === 'unwanted') return;
    totals.files++;
    if (ending === 'infected' && counted.length < MAX_COUNTED) counted.push(path);
    if (ending === 'infected' || ending === 'allowlisted') totals[ending]++;
    else if (ending !== 'clean') {
      totals.unscanned_by[ending] = (totals.unscanned_by[ending] ?? 0) + 1;
      if (ERRORS[ending]) note(totals, `${spell(path)} was not scanned: ${why ?? ERRORS[ending]}.`);
    }
  }

  /** With no file of its own left, it is settled as soon as the one before it is. */
  private fold(stretch: Stretch): void {
    const at = this.waiting.lastIndexOf(stretch);
    this.waiting.splice(at, 1);
    const before = this.waiting[at - 1] ?? this.settled;
    addTo(before.totals, stretch.totals);
    before.place = stretch.place;
    for (const top of stretch.done) before.done.push(top);
    if (before !== this.settled)
      before.counted = before.counted.concat(stretch.counted).slice(0, MAX_COUNTED);
  }
}
