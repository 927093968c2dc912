// npm run bench [-- --only NAME,... --quick --write]: fangate beside no gate, the kernel's floors and
// clamonacc. A missed target is reported. Only a run that cannot be trusted exits with a failure.
import { parseArgs } from 'node:util';
import { print } from '../../src/cli/output.js';
import { range, runInSandbox } from '../support/long-run.js';
import { Figures } from './figures.js';
import { GATES, startGate } from './gates.js';
import { describeMachine, report, writeManual } from './report.js';
import { Rig } from './rig.js';
import { STUDIES } from './studies.js';
import { type Workload, WORKLOADS } from './workloads.js';

const ROUNDS = 15;
/** Most workloads run in one round of this many. */
const STRIDE = 3;
const QUICK_ROUNDS = 2;

function readOptions(): { names: string[]; quick: boolean; write: boolean } {
  const flag = { type: 'boolean', default: false } as const;
  const { values } = parseArgs({ options: { only: { type: 'string' }, quick: flag, write: flag } });
  const { only, quick, write } = values;
  const known = Object.keys({ ...WORKLOADS, ...STUDIES });
  const names = only?.split(',') ?? known;
  const unknown = names.find((name) => !known.includes(name));
  if (unknown !== undefined) throw new Error(`No workload "${unknown}": try ${known.join(', ')}.`);
  if (write && (quick || only)) throw new Error('--write needs a full run: no --quick or --only.');
  return { names, quick, write };
}

/** Each round starts one gate later, so that a drift in the machine's speed favours none. */
async function runRound(rig: Rig, workloads: Workload[], round: number, figures: Figures) {
  for (const turn of range(GATES.length)) {
    const name = GATES[(round + turn) % GATES.length]!;
    const due = workloads.filter(
      ({ gates, everyRound }) => gates.includes(name) && (everyRound || round % STRIDE === 0),
    );
    if (due.length === 0) continue;
    for (const workload of due) workload.renew?.();
    const gate = await startGate(rig, name);
    for (const workload of due) await workload.measure(gate, figures);
    await gate.stop();
  }
}

await runInSandbox(async (box) => {
  const { names, quick, write } = readOptions();
  const chosen = <T>(all: Record<string, T>) =>
    Object.entries(all).filter(([name]) => names.includes(name));
  const announce = (step: string) => print(`${Math.round(process.uptime())} s: ${step}`);
  process.umask(0o022);
  const rig = await Rig.start(box, quick);
  const figures = new Figures();

  const workloads = chosen(WORKLOADS).map(([, prepare]) => prepare(rig));
  const rounds = workloads.length === 0 ? 0 : quick ? QUICK_ROUNDS : ROUNDS;
  for (const round of range(rounds)) {
    announce(`round ${round + 1} of ${rounds}`);
    await runRound(rig, workloads, round, figures);
  }
  for (const [name, study] of chosen(STUDIES)) {
    announce(name);
    await study(rig, figures);
  }

  const machine = describeMachine(await rig.clamd.ask('VERSION'));
  report(figures, machine, quick);
  if (write) await writeManual(figures, machine);
  return 0;
});
