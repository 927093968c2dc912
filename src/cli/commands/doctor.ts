// `fangate doctor`: whether this host can run the daemon well, and what to do where it cannot.
import { hostFindings, readHost } from '../../doctor/host.js';
import { failure, type Finding, ok, warning } from '../../doctor/finding.js';
import { kernelFindings } from '../../doctor/kernel.js';
import { scannerFindings } from '../../doctor/scanner.js';
import { watchFindings } from '../../doctor/watches.js';
import { PolicyError } from '../../policy/load.js';
import type { CommonOptions } from '../options.js';
import { type Cell, plural, print, printJson, table } from '../output.js';
import { policyFile, policyOrDefaults } from '../policy.js';

const STYLES = { ok: 'green', warning: 'yellow', failure: 'red' } as const;

export async function run(_args: string[], { config, json }: CommonOptions): Promise<number> {
  const host = await readHost();
  const findings = [...hostFindings(host), ...kernelFindings()];
  try {
    const [file, policy] = [policyFile(config), await policyOrDefaults(config)];
    findings.push(
      file
        ? ok('policy', `${file} is valid.`)
        : warning('policy', 'There is no policy file.', 'Write one, or use "run --watch DIR".'),
      ...(await watchFindings(policy, host)),
      ...(await scannerFindings(policy)),
    );
  } catch (error) {
    if (!(error instanceof PolicyError)) throw error;
    const remedy = 'Correct it. The watches and clamd are checked once the policy is valid.';
    findings.push(...error.faults.map((fault) => failure('policy', fault, remedy)));
  }

  const count = (result: Finding['result']): number =>
    findings.filter((finding) => finding.result === result).length;
  if (json) printJson({ ok: count('failure') === 0, findings });
  else {
    const rows = findings.flatMap(({ check, result, message, remedy }): Cell[][] => [
      [{ text: result, style: STYLES[result] }, check, message],
      ...(remedy ? [['', '', { text: `Remedy: ${remedy}`, style: 'cyan' } as const]] : []),
    ]);
    print(table(rows));
    print(`\n${plural(count('failure'), 'failure')}, ${plural(count('warning'), 'warning')}`);
  }
  return count('failure') === 0 ? 0 : 1;
}
