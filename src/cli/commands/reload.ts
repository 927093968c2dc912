// `fangate reload`: has the daemon read its policy again, and returns once that is in force.
import { ControlError } from '../../control/client.js';
import type { ReloadResult } from '../../model/results.js';
import { daemonClient, type DaemonOptions } from '../daemon.js';
import { paint, print, printError, printFaults, printJson } from '../output.js';

export async function run(_args: string[], options: DaemonOptions): Promise<number> {
  let result: ReloadResult;
  let refusal = 'The policy was refused, and the old one stays in force.';
  try {
    result = await (await daemonClient(options)).ask({ command: 'reload' });
  } catch (error) {
    // A file can be so broken that it no longer names the socket. Its faults are what matters then.
    const missed = error instanceof ControlError && error.kind === 'not_running';
    const faults = missed ? await faultsOf(options.config) : [];
    if (!missed || faults.length === 0) throw error;
    result = { ok: false, faults, needs_restart: [] };
    refusal = `Nothing was reloaded. ${error.message}`;
  }

  if (options.json) printJson(result);
  else if (!result.ok) {
    printFaults(result.faults);
    printError(refusal);
  } else {
    print('The new policy is in force.');
    const keys = result.needs_restart.join(', ');
    if (keys) print(paint('yellow', `These keep their old value until a restart: ${keys}`));
  }
  return result.ok ? 0 : 2;
}

async function faultsOf(config: string | undefined): Promise<string[]> {
  const { policyOrDefaults } = await import('../policy.js');
  const { PolicyError } = await import('../../policy/load.js');
  try {
    await policyOrDefaults(config);
    return [];
  } catch (error) {
    if (error instanceof PolicyError) return error.faults;
    throw error;
  }
}
