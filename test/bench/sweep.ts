// A second sweep of the 7,000 headers, beside clamdscan. Each is timed as a whole command, and after
// a restart of clamd, which empties clamd's own cache.
import { cpSync } from 'node:fs';
import { join } from 'node:path';
import type { SweepReport } from '../../src/model/sweep.js';
import { type Daemon, ENTRY } from '../support/daemon.js';
import { until } from '../support/project.js';
import type { Figures } from './figures.js';
import { startFangate, withScans } from './gates.js';
import { hostWithHeaders, REPEATS, timed } from './passes.js';
import { output, type Rig } from './rig.js';

export async function sweep(rig: Rig, figures: Figures): Promise<void> {
  const { host, tree, files, state } = await hostWithHeaders(rig);
  const sweepBy = async ({ policyFile }: Daemon) => {
    const words = [ENTRY, 'sweep', tree, '--json', '--config', policyFile];
    const report: SweepReport = JSON.parse(await output(process.execPath, words));
    if (report.files !== files || report.unscanned > 0)
      throw new Error(`A sweep of ${files} files gave ${JSON.stringify(report)}.`);
  };
  const sweepAgain = (daemon: Daemon) => withScans(daemon, 0, () => timed(() => sweepBy(daemon)));

  const { daemon, stop } = await startFangate(host, { state });
  figures.add('sweep-first', 'fangate', await timed(() => sweepBy(daemon)));
  for (let turn = 0; turn < REPEATS; turn++) {
    await host.restartClamd();
    await until('the new clamd', async () => {
      const { state, scanner, signatures } = await daemon.status();
      const isNew = scanner.scanners.every(({ pid }) => pid === host.clamd.pid);
      return state === 'protecting' && isNew && signatures.every(({ loading }) => !loading);
    });
    figures.add('sweep', 'fangate', await sweepAgain(daemon));
  }
  await stop();

  for (let turn = 0; turn < REPEATS; turn++) {
    await host.restartClamd();
    const next = await startFangate(host, { state });
    figures.add('sweep', 'stored', await sweepAgain(next.daemon));
    await next.stop();
  }

  await host.restartClamd();
  const words = ['--multiscan', '--config-file', host.clamd.confFile, tree];
  figures.add('sweep', 'clamdscan', await timed(() => output('clamdscan', words)));
  // The proof that this command scans what is in the tree.
  cpSync(host.infected, join(tree, 'infected'));
  const said = await output('clamdscan', words).catch(({ stdout }) => String(stdout));
  if (!said.includes('Infected files: 1')) throw new Error(`clamdscan missed EICAR: ${said}`);
  await host.clamd.stop();
}
