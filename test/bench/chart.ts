// Draws the headline figures as an SVG: a panel of bars for each, on a linear scale of its own.
import { type FigureName, FIGURES, type Figures, SUBJECTS, withUnit } from './figures.js';

const PANELS: FigureName[] = [
  'seen-root',
  'seen-user',
  'first-1',
  'first-8',
  'restart',
  'update',
  'grep',
  'build',
];
const [PANEL_WIDTH, LABEL_WIDTH, BAR_WIDTH, LINE, MARGIN] = [450, 180, 180, 20, 16];
const COLOURS: Record<string, string> = {
  fangate: '#0b6bcb',
  background: '#0b6bcb',
  clamonacc: '#d9822b',
};

function panel(figures: Figures, figure: FigureName): { lines: number; shapes: string[] } {
  const [title, unit] = FIGURES[figure];
  const rows = figures.summaries([figure]);
  const scale = BAR_WIDTH / Math.max(...rows.map(({ most }) => most));
  const x = (value: number) => Math.round(LABEL_WIDTH + Math.max(value * scale, 1));
  const better = `<tspan fill="#666" font-weight="normal">(${unit === '/s' ? 'more' : 'less'} is better)</tspan>`;
  const bars = rows.flatMap(({ subject, median, least, most }, row) => {
    const y = (row + 1) * LINE;
    return [
      `<text x="${LABEL_WIDTH - 8}" y="${y}" text-anchor="end">${SUBJECTS[subject]}</text>`,
      `<path d="M${LABEL_WIDTH} ${y - 4}H${x(median)}" stroke="${COLOURS[subject] ?? '#a6adb4'}" stroke-width="14"/>`,
      `<path d="M${x(least)} ${y - 4}H${x(most)}" stroke="#222"/>`,
      `<text x="${x(most) + 6}" y="${y}">${withUnit(median, unit)}</text>`,
    ];
  });
  const heading = `<text font-weight="bold">${title} ${better}</text>`;
  return { lines: rows.length + 2, shapes: [heading, ...bars] };
}

export function chart(figures: Figures): string {
  const tops = [MARGIN + 12, MARGIN + 12];
  const groups = PANELS.filter((figure) => figures.samples[figure]).flatMap((figure, index) => {
    const { lines, shapes } = panel(figures, figure);
    const column = index % 2;
    const place = `translate(${MARGIN + column * PANEL_WIDTH} ${tops[column]})`;
    tops[column]! += lines * LINE;
    return [`<g transform="${place}">`, ...shapes, '</g>'];
  });
  const [width, bottom] = [2 * PANEL_WIDTH + MARGIN, Math.max(...tops)];
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${width}" height="${bottom + MARGIN}" font-family="sans-serif" font-size="12" fill="#222">`,
    '<title>What an open costs under fangate, clamonacc and the floors</title>',
    '<rect width="100%" height="100%" fill="#fff"/>',
    ...groups,
    `<text x="${MARGIN}" y="${bottom}" fill="#666">Bars are medians of the rounds. Lines run from the least to the most.</text>`,
    '</svg>\n',
  ].join('\n');
}
