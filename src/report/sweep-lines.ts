// What the log says of a sweep.
import { spellUnscanned, type SweepReport } from '../model/sweep.js';
import type { Line } from './log-events.js';

export function sweepStartedLine({ id, paths }: SweepReport, resumed: boolean): Line {
  const message = `${resumed ? 'Going on with the sweep of' : 'Sweeping'} ${paths.join(', ')}.`;
  return { message, fields: { sweep_id: id, paths, resumed } };
}

export function sweepFinishedLine(sweep: SweepReport): Line {
  const { id, state, paths, started_at, finished_at, files, infected, allowlisted } = sweep;
  const { unscanned, unscanned_by, unlisted, problems } = sweep;
  const why = unscanned > 0 ? ` (${spellUnscanned(sweep)})` : '';
  const message = [
    `Swept ${files} ${files === 1 ? 'file' : 'files'}: ${infected} infected, ${unscanned} not scanned${why}.`,
    ...(state === 'failed' ? ['The sweep did not finish.', ...problems.slice(0, 1)] : []),
  ].join(' ');
  const totals = { files, infected, allowlisted, unscanned, unscanned_by, unlisted, problems };
  return { message, fields: { sweep_id: id, state, paths, started_at, finished_at, ...totals } };
}
