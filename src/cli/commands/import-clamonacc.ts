// `fangate import-clamonacc`: prints the policy that matches a clamd.conf's on-access options.
import { resolve } from 'node:path';
import { findClamdConf, readClamdOptions } from '../../policy/clamd-conf.js';
import { importClamonacc } from '../../policy/clamonacc.js';
import { whyUnreadable } from '../../model/printable.js';
import type { CommonOptions } from '../options.js';
import { print, printJson } from '../output.js';

export async function run([given]: string[], options: CommonOptions): Promise<number> {
  const file = given === undefined ? await findClamdConf() : resolve(given);
  if (!file) throw new Error('Found no clamd.conf: give its path.');
  const conf = await readClamdOptions(file).catch((error: unknown) => {
    throw new Error(`Cannot read ${file}: ${whyUnreadable(error)}.`);
  });
  const imported = await importClamonacc(conf);
  if (options.json) printJson(imported);
  else print(imported.yaml.trimEnd());
  return 0;
}
