// `fangate import-clamonacc`: prints the policy that matches clamonacc's clamd.conf and unit.
import { whyUnreadable } from '../../model/printable.js';
import { readClamdOptions } from '../../policy/clamd-conf.js';
import { importClamonacc } from '../../policy/clamonacc.js';
import { chooseSources } from '../../policy/clamonacc/sources.js';
import type { CommonOptions } from '../options.js';
import { print, printJson } from '../output.js';

export async function run(
  [given]: string[],
  options: CommonOptions & { unit?: string },
): Promise<number> {
  const { confFile, ...choice } = await chooseSources(given, options.unit);
  const conf = await readClamdOptions(confFile).catch((error: unknown) => {
    throw new Error(`Cannot read ${confFile}: ${whyUnreadable(error)}.`);
  });
  const imported = await importClamonacc(conf, choice);
  if (options.json) printJson(imported);
  else print(imported.yaml.trimEnd());
  return 0;
}
