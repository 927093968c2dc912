// `fangate history`: shows past detections and audit events.
import { access, constants } from 'node:fs/promises';
import { hostname } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { setFlagsFromString } from 'node:v8';
import type { Entry } from '../../history/entry.js';
import { historyPath } from '../../history/files.js';
import { Reader } from '../../history/reader.js';
import { codeOf } from '../../model/printable.js';
import { causeOf } from '../../sys/directory.js';
import { filterOf, type FilterOptions } from '../history/filter.js';
import { watchReader } from '../history/reader-gone.js';
import { historySettings } from '../history/settings.js';
import { textOf } from '../history/text.js';
import type { CommonOptions } from '../options.js';
import { printError, toJson } from '../output.js';

const POLL_MS = 200;

type Format = 'text' | 'json' | 'ecs';

interface Options extends CommonOptions, FilterOptions {
  follow?: boolean;
  format?: Format;
}

function formatIn({ json, format }: Options): Format {
  if (json && format === 'text') throw new Error('--json and --format text contradict each other.');
  return format ?? (json ? 'json' : 'text');
}

async function speller(format: Format): Promise<(entry: Entry) => string> {
  if (format !== 'ecs') return format === 'json' ? (entry) => toJson(entry) : textOf;
  const [{ ecsOf }, host] = [await import('../../history/ecs.js'), hostname()];
  return (entry) => toJson(ecsOf(entry, host));
}

function unreadable(path: string, error: unknown): Error {
  return new Error(
    codeOf(error) === 'EACCES'
      ? `Only root may read the history in ${path}: run this with sudo.`
      : `Cannot read the history in ${path}: ${causeOf(error)}.`,
  );
}

/** Resolves once the reader has taken them. False if it has left. */
function printLines(lines: string[]): Promise<boolean> {
  return new Promise((resolve) =>
    process.stdout.write(`${lines.join('\n')}\n`, (error) => resolve(!error)),
  );
}

export async function run(_: string[], options: Options): Promise<number> {
  // Optimising SQLite takes more processor time than a query does.
  setFlagsFromString('--no-wasm-tier-up');
  setFlagsFromString('--no-wasm-dynamic-tiering');
  const format = formatIn(options);
  const [spell, filter] = [await speller(format), await filterOf(options)];
  const { stateDirectory, isOff } = await historySettings(options.config);
  const path = historyPath(stateDirectory);
  await access(path, constants.R_OK).catch((error: unknown) => {
    if (codeOf(error) !== 'ENOENT') throw unreadable(path, error);
    if (!isOff) printError(`There is no history in ${path} yet.`);
  });
  if (isOff) printError('No history is kept, since history.max_entries is 0.');

  const damage = new Set<string>();
  const reader = new Reader(path, filter, (why) => {
    if (!damage.has(why)) printError(`The history in ${path} is incomplete: ${why}.`);
    damage.add(why);
  });
  const printNews = async (): Promise<boolean> => {
    for await (const entries of reader.news())
      if (entries.length > 0 && !(await printLines(entries.map(spell)))) return false;
    return true;
  };
  const status = (): number => (damage.size > 0 ? 1 : 0);
  try {
    if (!options.follow) await printNews();
    else {
      for (const signal of ['SIGINT', 'SIGTERM'])
        process.once(signal, () => process.exit(status()));
      const isGone = watchReader();
      // The daemon may append an entry a moment after its time.
      const isOver = (): boolean => Date.now() > filter.until + 5 * POLL_MS;
      while ((await printNews()) && !isGone() && !isOver()) await sleep(POLL_MS);
    }
  } catch (error) {
    throw unreadable(path, error);
  } finally {
    await reader.close();
  }
  return status();
}
