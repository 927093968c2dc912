// `fangate doctor`: whether this host can run the daemon well, and what to do where it cannot.
import { databaseFindings } from '../../doctor/databases.js';
import { hostFindings, readHost } from '../../doctor/host.js';
import { failure, type Finding, ok, warning } from '../../doctor/finding.js';
import { kernelFindings } from '../../doctor/kernel.js';
import { restartFindings } from '../../doctor/restarts.js';
import { scannerFindings } from '../../doctor/scanner.js';
import { watchFindings } from '../../doctor/watches.js';
import { PolicyError } from '../../policy/load.js';
import type { CommonOptions } from '../options.js';
import { type Cell, paint, plural, print, printJson, table } from '../output.js';
import { policyFile, policyOrDefaults } from '../policy.js';

const STYLES = { ok: 'green', warning: 'yellow', failure: 'red' } as const;

/** A remedy's further lines are for pasting, so they stand outside the table. */
function report(findings: Finding[]): string {
  const rows = findings.flatMap(({ check, result, message, remedy }) => {
    const [advice, ...toPaste] = remedy?.split('\n') ?? [];
    const finding: Cell[] = [{ text: result, style: STYLES[result] }, check, message];
    const below: Cell[] = ['', '', { text: `Remedy: ${advice}`, style: 'cyan' }];
    return [{ cells: finding, toPaste: [] }, ...(advice ? [{ cells: below, toPaste }] : [])];
  });
  const lines = table(rows.map(({ cells }) => cells)).split('\n');
  return rows
    .flatMap(({ toPaste }, row) => [lines[row], ...toPaste.map((line) => paint('cyan', line))])
    .join('\n');
}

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
      ...(await databaseFindings(policy)),
      ...(await restartFindings(policy)),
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
    print(report(findings));
    print(`\n${plural(count('failure'), 'failure')}, ${plural(count('warning'), 'warning')}`);
  }
  return count('failure') === 0 ? 0 : 1;
}
