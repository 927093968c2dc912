// Chooses the clamd.conf and the unit to import, so that the two belong together.
import { basename, resolve } from 'node:path';
import { messageOf } from '../../model/printable.js';
import { findClamdConf } from '../clamd-conf.js';
import { type CommandLine, readCommandLine } from './command-line.js';
import { kindOf, resolved } from './disk.js';
import { commandsOf } from './exec-start.js';
import { findUnit, isEnabled, isMasked, readUnit } from './unit-files.js';

const UNIT_NAMES = ['clamav-clamonacc.service', 'clamonacc.service'];

export interface Unit extends CommandLine {
  file: string;
  dropIns: string[];
}

/** The unit that was read, if any, and what to say of it and of those that were passed over. */
export interface UnitChoice {
  unit: Unit | null;
  remarks: string[];
}

/** The installed names that lead to this file. */
async function aliasesOf(file: string): Promise<string[]> {
  const target = await resolved(file);
  const names = [];
  for (const name of new Set([basename(target), ...UNIT_NAMES])) {
    const found = await findUnit(name);
    if (found && (await resolved(found)) === target) names.push(name);
  }
  return names;
}

async function loadUnit(file: string): Promise<Unit> {
  const files = await readUnit(file, await aliasesOf(file));
  for (const { words, place, directory } of await commandsOf(files)) {
    // It may follow a wrapper such as nice.
    const at = words.findIndex((word) => basename(word) === 'clamonacc');
    if (at < 0) continue;
    try {
      return { file, dropIns: files.dropIns, ...readCommandLine(words.slice(at + 1), directory) };
    } catch (error) {
      throw new Error(`${place}: ${messageOf(error)}`, { cause: error });
    }
  }
  throw new Error(`${file} has no ExecStart that runs clamonacc itself`);
}

async function confOf(unit: Unit): Promise<string | null> {
  return unit.paths['config-file'] ?? (await findClamdConf());
}

/** Why `unit` is not the one that runs with `conf`, if it is not. */
async function mismatch(unit: Unit, conf: string | undefined): Promise<string | null> {
  const own = await confOf(unit);
  if (!conf || (own && (await resolved(own)) === (await resolved(conf)))) return null;
  return `runs clamonacc with ${own ?? 'its built-in clamd.conf'}, not with ${conf}`;
}

async function namedUnit(word: string, conf: string | undefined): Promise<UnitChoice> {
  const installed = word.includes('/') || (await kindOf(word)) ? null : await findUnit(word);
  const unit = await loadUnit(installed ?? resolve(word)).catch((error: unknown) => {
    throw new Error(`Cannot use the unit: ${messageOf(error)}.`, { cause: error });
  });
  const why = await mismatch(unit, conf);
  return { unit, remarks: why ? [`That unit ${why}. Both are used, since both were named.`] : [] };
}

/** Each unit once, whatever its aliases, and the enabled ones first. */
async function installedUnits(): Promise<{ file: string; enabled: boolean }[]> {
  const units = new Map<string, { file: string; enabled: boolean }>();
  for (const name of UNIT_NAMES) {
    const file = await findUnit(name);
    if (!file) continue;
    const target = await resolved(file);
    const unit = units.get(target) ?? { file, enabled: false };
    unit.enabled ||= await isEnabled(name);
    units.set(target, unit);
  }
  return [...units.values()].sort((a, b) => Number(b.enabled) - Number(a.enabled));
}

async function installedUnit(conf: string | undefined): Promise<UnitChoice> {
  const choice: UnitChoice = { unit: null, remarks: [] };
  for (const { file, enabled } of await installedUnits()) {
    const passOver = (why: string): number =>
      choice.remarks.push(`The unit ${file} is not used: ${why}.`);
    if (choice.unit || (await isMasked(file))) {
      passOver(choice.unit ? 'only one is imported' : 'it is masked');
      continue;
    }
    const unit = await loadUnit(file).catch((error: unknown) => {
      choice.remarks.push(`LEFT OUT: the unit ${file}: ${messageOf(error)}.`);
    });
    if (!unit) continue;
    const why = await mismatch(unit, conf);
    if (why) passOver(`it ${why}`);
    else choice.unit = unit;
    if (!why && !enabled) {
      choice.remarks.push(
        'That unit is not enabled. If clamonacc is started in another way, its options may differ.',
      );
    }
  }
  return choice;
}

/** Either may be named. A unit that was named must be usable; an installed one may be passed over. */
export async function chooseSources(
  namedConf: string | undefined,
  unitWord: string | undefined,
): Promise<UnitChoice & { confFile: string }> {
  const conf = namedConf === undefined ? undefined : resolve(namedConf);
  const choice = await (unitWord === undefined ? installedUnit(conf) : namedUnit(unitWord, conf));
  const confFile = conf ?? (await (choice.unit ? confOf(choice.unit) : findClamdConf()));
  if (!confFile) throw new Error('Found no clamd.conf: give its path.');
  return { ...choice, confFile };
}
