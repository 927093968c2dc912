// npm run bench [-- --only NAME,... --database full --quick --write]: fangate beside no gate, the
// kernel's floors and clamonacc. A missed target is reported. Only a measurement that cannot be
// trusted makes it exit with a failure.
import { parseArgs } from 'node:util';
import { print, table } from '../../src/cli/output.js';
import { messageOf } from '../../src/model/printable.js';
import { range, runInSandbox } from '../support/long-run.js';
import { backlog } from './backlog.js';
import { type Database, DATABASES } from './database.js';
import { Figures } from './figures.js';
import { GATES, startGate } from './gates.js';
import { measureHistory } from './history.js';
import { memory, memoryMillion, memoryShared } from './memory.js';
import { copy, fleet, restart, update } from './passes.js';
import { pgbench } from './pgbench.js';
import { describeMachine, recordedOn, report, writeManual } from './report.js';
import { Rig } from './rig.js';
import { rescans, scanCost } from './scans.js';
import { idle, named, start, throng } from './studies.js';
import { sweep } from './sweep.js';
import { WORKLOADS } from './workloads.js';

/** Each gate goes first once. */
const ROUNDS = GATES.length;
/** Most workloads run in one round of this many. */
const STRIDE = 3;
const QUICK_ROUNDS = 2;

/** These start their own gates. The ones that leave a million files to be written back come last. */
const STUDIES: Record<string, (rig: Rig, figures: Figures) => Promise<void>> = {
  start,
  idle,
  named,
  throng,
  'scan-cost': scanCost,
  rescans,
  pgbench,
  fleet,
  restart,
  copy,
  update,
  sweep,
  memory,
  'memory-shared': memoryShared,
  backlog,
  history: async (_, figures) => {
    const { mib, queries } = await measureHistory();
    figures.add('history', 'fangate', Math.max(...queries.map(({ medianMs }) => medianMs)));
    figures.add('history-disk', 'fangate', mib);
  },
  'memory-million': memoryMillion,
};
/** They take minutes for a figure or two, so they run only when they are named. */
const ON_REQUEST = ['history', 'memory-million'];

interface Options {
  names: string[];
  partial: boolean;
  database: Database;
  quick: boolean;
  write: boolean;
}

function readOptions(): Options {
  const flag = { type: 'boolean', default: false } as const;
  const text = { type: 'string' } as const;
  const { values } = parseArgs({
    options: { only: text, database: text, quick: flag, write: flag },
  });
  const { only, quick, write } = values;
  const known = Object.keys({ ...WORKLOADS, ...STUDIES });
  const names = only?.split(',') ?? known.filter((name) => !ON_REQUEST.includes(name));
  const unknown = names.find((name) => !known.includes(name));
  if (unknown !== undefined) throw new Error(`No workload "${unknown}": try ${known.join(', ')}.`);
  const database = DATABASES.find((name) => name === (values.database ?? 'lite'));
  if (!database)
    throw new Error(`No database "${values.database}": try ${DATABASES.join(' or ')}.`);
  if (write && quick) throw new Error('--write needs the whole of each workload: no --quick.');
  return { names, partial: only !== undefined, database, quick, write };
}

const announce = (step: string) => print(`${Math.round(process.uptime())} s: ${step}`);
const seconds = new Map<string, number>();

/** Adds the time that `work` takes to that of `name`. */
async function charge<T>(name: string, work: () => T | Promise<T>): Promise<T> {
  const began = performance.now();
  try {
    return await work();
  } finally {
    seconds.set(name, (seconds.get(name) ?? 0) + (performance.now() - began) / 1000);
  }
}

/** Each round starts one gate later, so that a drift in the machine's speed favours none. */
async function runRounds(rig: Rig, names: string[], figures: Figures): Promise<void> {
  const workloads = [];
  for (const name of names) {
    workloads.push({ name, ...(await charge(name, () => WORKLOADS[name]!(rig))) });
  }
  const rounds = rig.quick ? QUICK_ROUNDS : ROUNDS;
  for (const round of range(rounds)) {
    announce(`round ${round + 1} of ${rounds}`);
    for (const turn of range(GATES.length)) {
      const gateName = GATES[(round + turn) % GATES.length]!;
      const due = workloads.filter(
        ({ gates, everyRound }) =>
          gates.includes(gateName) && (everyRound?.includes(gateName) || round % STRIDE === 0),
      );
      if (due.length === 0) continue;
      for (const { name, renew } of due) await charge(name, () => renew?.());
      const gate = await charge('(changing gates)', () => startGate(rig, gateName));
      for (const { name, measure } of due) await charge(name, () => measure(gate, figures));
      await charge('(changing gates)', () => gate.stop());
    }
  }
}

await runInSandbox(async (box) => {
  const { names, partial, database, quick, write } = readOptions();
  process.umask(0o022);
  const rig = await charge('(setting up)', () => Rig.start(box, database, quick));
  const machine = describeMachine(await rig.clamd.ask('VERSION'), database);
  const recorded = recordedOn(machine);
  if (write && partial && !recorded) {
    throw new Error('The manual has the figures of another machine or database: leave out --only.');
  }

  let figures = new Figures();
  const failures: string[] = [];
  /** A step that fails leaves no figure, and the run goes on. */
  const attempt = async (step: string, work: (into: Figures) => Promise<void>) => {
    const own = new Figures();
    try {
      await work(own);
      figures = figures.updatedBy(own);
    } catch (error) {
      failures.push(step);
      console.error(`${step} failed: ${messageOf(error)}`);
      await Promise.allSettled([...box.daemons].map((daemon) => daemon.stop()));
    }
  };

  const inRounds = Object.keys(WORKLOADS).filter((name) => names.includes(name));
  if (inRounds.length > 0) await attempt('the rounds', (into) => runRounds(rig, inRounds, into));
  for (const [name, study] of Object.entries(STUDIES)) {
    if (!names.includes(name)) continue;
    announce(name);
    await attempt(name, (into) => charge(name, () => study(rig, into)));
  }

  const times = [...seconds, ['In all', process.uptime()] as const];
  const rows = times.map(([name, taken]) => [name, `${Math.round(taken)} s`]);
  print(`\n${table(rows, { header: ['Workload', 'Took'], right: [1] })}`);
  report(figures, machine, quick);
  if (write) await writeManual(recorded?.updatedBy(figures) ?? figures, machine);
  if (failures.length > 0) throw new Error(`Not measured: ${failures.join(', ')}.`);
  return 0;
});
