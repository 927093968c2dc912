// What fangate aims for, and whether a run's medians meet it.
import { type FigureName, FIGURES, type Figures, type Subject, withUnit } from './figures.js';

export interface Verdict {
  work: string;
  target: string;
  measured: string;
  met: boolean;
}

/** Only the targets whose figures were measured. */
export function verdicts(figures: Figures): Verdict[] {
  const of = (figure: FigureName, subject: Subject = 'fangate') =>
    figures.summary(figure, subject)?.median ?? NaN;
  // A count of scans is held to its target in every round.
  const most = (figure: FigureName, subject: Subject = 'fangate') =>
    figures.summary(figure, subject)?.most ?? NaN;
  const all: Verdict[] = [];
  const target = (
    figure: FigureName,
    value: number,
    sense: 'at most' | 'at least',
    bound: number,
    unit: string,
    relation = '',
  ) => {
    if (Number.isNaN(value)) return;
    all.push({
      work: FIGURES[figure][0],
      target: `${sense} ${withUnit(bound, unit)} ${relation}`.trim(),
      measured: withUnit(value, unit),
      met: sense === 'at most' ? value <= bound : value >= bound,
    });
  };
  const within = (figure: FigureName, bound: number, base: number, what: string) =>
    target(figure, of(figure) / base, 'at most', bound, 'x', what);
  const faster = (figure: FigureName, bound: number, subject: Subject = 'fangate') => {
    const ratio = of(figure, subject) / of(figure, 'clamonacc');
    const speed = FIGURES[figure][1] === '/s' ? ratio : 1 / ratio;
    target(figure, speed, 'at least', bound, 'x', 'as fast as clamonacc');
  };

  within('seen-root', 1.2, of('seen-root', 'ignore'), 'a kernel ignore mark');
  faster('seen-root', 100);
  faster('seen-user', 10);
  within('seen-user', 1.3, of('seen-user', 'probe'), 'the floor with probes');
  for (const figure of ['excluded', 'outside'] as const) {
    for (const work of [figure, `crowd-${figure}`] as const) {
      within(work, 1.3, of(figure, 'directory'), 'an ignore mark on the directory');
      within(work, 1.3, of(figure, 'ignore'), 'an ignore mark on the file');
    }
  }
  within('crowd-seen', 2, of('seen-user'), 'that with none waiting');
  for (const figure of [
    'seen-root',
    'seen-user',
    'excluded',
    'outside',
    'first-monitored',
  ] as const) {
    target(
      figure,
      of(figure, 'monitor') / of(figure, 'none'),
      'at most',
      2,
      'x',
      'no gate, in monitor mode',
    );
  }
  target('named', of('named', 'monitor'), 'at least', 99, '%');
  within('spawn-outside', 1.03, of('spawn-outside', 'none'), 'no gate');
  faster('first-1', 1.15);
  faster('first-8', 1.5);
  for (const figure of ['first-1', 'first-8'] as const) {
    const direct = Math.max(of(figure, 'ask'), of(figure, 'session'));
    target(figure, (100 * of(figure)) / direct, 'at least', 90, '%', 'of clamd directly');
  }
  const secondHost = of('fleet') / of('fleet', 'second');
  target('fleet', secondHost, 'at least', 10, 'x', 'as fast on the second');
  target('fleet-scans', most('fleet-scans', 'second'), 'at most', 0, '', 'on the second host');
  faster('restart', 10);
  target('restart-scans', most('restart-scans'), 'at most', 0, '');
  within('copy', 4, of('copy', 'none'), 'no gate');
  faster('update', 50, 'background');
  target('rescans', of('rescans'), 'at most', 1, '', 'with recheck: wait');
  target('rescans', of('rescans', 'background'), 'at most', 1, '', 'with recheck: background');
  const sweep = of('sweep', 'clamdscan') / of('sweep');
  target('sweep', sweep, 'at least', 20, 'x', 'as fast as clamdscan');
  const share = (100 * of('pgbench', 'background')) / of('pgbench', 'none');
  target('pgbench', share, 'at least', 80, '%', 'of no gate, with recheck: background');
  faster('append', 50);
  within('busy-waiting', 2, of('busy-elsewhere'), 'that with no scans waiting');
  within('build', 1.05, of('build', 'none'), 'no gate');
  within('cached-many', 1.2, of('cached-few'), 'that among 20,000');
  target('memory-full', of('memory-full'), 'at most', 100, 'MiB');
  target('memory-shared', of('memory-shared'), 'at most', 125, 'MiB');
  within('memory-end', 1.1, of('memory-full'), 'that with a full cache');
  for (const figure of ['backlog-memory', 'backlog-draining'] as const) {
    target(figure, of(figure), 'at most', 100, 'MiB');
  }
  target('idle', of('idle'), 'at most', 0.1, '%');
  for (const figure of ['start-empty', 'start-large'] as const) {
    target(figure, of(figure), 'at most', 1000, 'ms');
  }
  target('history', of('history'), 'at most', 1000, 'ms');
  return all;
}
