// Turns a run's figures into what is printed, out/bench.json, and the figures of the manual.
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { availableParallelism, cpus, release, totalmem } from 'node:os';
import { join } from 'node:path';
import { format, resolveConfig } from 'prettier';
import { print, table } from '../../src/cli/output.js';
import { PROJECT } from '../support/project.js';
import { chart } from './chart.js';
import type { Database } from './database.js';
import { FIGURES, Figures, type Samples, SUBJECTS, withUnit } from './figures.js';
import { verdicts } from './targets.js';

const PAGE = join(PROJECT, 'docs/performance.md');
/** The samples behind the page, so that a run of some workloads can keep the others' figures. */
const RECORD = join(PROJECT, 'test/bench/recorded.json');
const MARKED = /(?<=<!-- figures -->\n)[^]*(?=<!-- \/figures -->)/;

interface Recorded {
  version: 1;
  machine: string;
  samples: Samples;
}

interface Table {
  header: string[];
  rows: string[][];
}

function tables(figures: Figures): { targets: Table; measured: Table } {
  const measured = figures.summaries().map((each, index, all) => {
    const { figure, subject, unit, median, least, most, p99Us, rounds } = each;
    return [
      all[index - 1]?.figure === figure ? '' : FIGURES[figure][0],
      SUBJECTS[subject],
      withUnit(median, unit),
      rounds.length > 1 ? `${withUnit(least, '')}–${withUnit(most, '')}` : '',
      p99Us === null ? '' : withUnit(p99Us, 'µs'),
    ];
  });
  const targets = verdicts(figures).map(({ work, target, measured, met }) => {
    return [work, target, measured, met ? 'met' : 'missed'];
  });
  return {
    targets: { header: ['Work', 'Target', 'Measured', 'Result'], rows: targets },
    measured: { header: ['Work', 'Under', 'Median', 'Spread', 'p99'], rows: measured },
  };
}

export function describeMachine(clamdVersion: string, database: Database): string {
  const hardware = `${availableParallelism()} cores of ${cpus()[0]?.model.trim()}`;
  const virtual = /\bhypervisor\b/.test(readFileSync('/proc/cpuinfo', 'utf8'));
  const kernel = /^[\d.]+/.exec(release())![0];
  return (
    `${hardware}${virtual ? ' in a virtual machine' : ''}, ${Math.round(totalmem() / 2 ** 30)} GiB, ` +
    `Linux ${kernel}, Node ${process.versions.node}, ${clamdVersion} with the synthetic \`${database}\` database`
  );
}

export function report(figures: Figures, machine: string, quick: boolean): void {
  const { targets, measured } = tables(figures);
  print(`\n${table(measured.rows, { header: measured.header, right: [2, 3, 4] })}`);
  print(`\n${table(targets.rows, { header: targets.header, right: [2] })}\n\n${machine}`);
  if (quick) print('A quick run does less work than these titles say. Its figures are rough.');
  const all = { machine, quick, targets: verdicts(figures), figures: figures.summaries() };
  mkdirSync(join(PROJECT, 'out'), { recursive: true });
  writeFileSync(join(PROJECT, 'out/bench.json'), `${JSON.stringify(all, null, 2)}\n`);
}

/** The manual's figures, or null if they cannot stand beside ones from `machine`. */
export function recordedOn(machine: string): Figures | null {
  if (!existsSync(RECORD)) return new Figures();
  const recorded = JSON.parse(readFileSync(RECORD, 'utf8')) as Recorded;
  return recorded.version === 1 && recorded.machine === machine
    ? new Figures(recorded.samples)
    : null;
}

async function writeFormatted(filepath: string, text: string): Promise<void> {
  writeFileSync(filepath, await format(text, { ...(await resolveConfig(filepath)), filepath }));
}

export async function writeManual(figures: Figures, machine: string): Promise<void> {
  const markdown = ({ header, rows }: Table) =>
    [header, header.map(() => '---'), ...rows].map((row) => `| ${row.join(' | ')} |`).join('\n');
  const { targets, measured } = tables(figures);
  const section = [
    `Measured with \`sudo npm run bench\` on ${machine}.`,
    '![Bar chart of the main figures in the tables below](performance.svg)',
    markdown(targets),
    markdown(measured),
  ];
  const page = readFileSync(PAGE, 'utf8');
  if (!MARKED.test(page)) throw new Error(`${PAGE} has lost the comments around its figures.`);
  const text = page.replace(MARKED, () => `\n${section.join('\n\n')}\n\n`);
  await writeFormatted(PAGE, text);
  const recorded: Recorded = { version: 1, machine, samples: figures.samples };
  const short = (_: string, value: unknown) =>
    typeof value === 'number' ? Number(value.toPrecision(6)) : value;
  await writeFormatted(RECORD, JSON.stringify(recorded, short));
  writeFileSync(join(PROJECT, 'docs/performance.svg'), chart(figures));
}
