// What the log says of a sweep.
import type { SweepReport } from '../model/sweep.js';
import type { Line } from './log-events.js';

export function sweepStartedLine({ id, paths }: SweepReport, resumed: boolean): Line {
  const message = `${resumed ? 'Going on with the sweep of' : 'Sweeping'} ${paths.join(', ')}.`;
  return { message, fields: { sweep_id: id, paths, resumed } };
}

export function sweepFinishedLine({ id, ...totals }: SweepReport): Line {
  const { files, infected, unscanned } = totals;
  const message = `Swept ${files} files: ${infected} infected, ${unscanned} not scanned.`;
  return { message, fields: { sweep_id: id, ...totals } };
}
