// Runs `fangate sweep` against a test's daemon.
import type { SweepReport } from '../../src/model/sweep.js';
import { FANGATE, launch } from './commands.js';
import type { Daemon } from './daemon.js';
import { until } from './project.js';
import type { Sandbox } from './sandbox.js';

/** What it prints with `--json`, and its exit status. */
export async function sweep(daemon: Daemon, ...paths: string[]) {
  const { code, stdout, stderr } = await daemon.cli('sweep', '--json', ...paths);
  if (!stdout) throw new Error(`sweep exited with ${code}: ${stderr}`);
  return { code, ...(JSON.parse(stdout) as SweepReport) };
}

export function launchSweep(box: Sandbox, daemon: Daemon, ...args: string[]) {
  return launch(box, [...FANGATE, 'sweep', '--config', daemon.policyFile, ...args]);
}

export function foundBy({ finds = [] }: SweepReport): string[] {
  return finds.map(({ path }) => String(path)).sort();
}

export async function untilSweeping(daemon: Daemon, is: (sweep: SweepReport) => boolean) {
  await until(`a sweep with ${is}`, async () => {
    const { running } = (await daemon.status()).sweep;
    return running && is(running);
  });
}
