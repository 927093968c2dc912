// Finds the configuration that a clamd process was started with, and what in it can alter a verdict.
import { open, readlink } from 'node:fs/promises';
import { resolve } from 'node:path';
import { parseArgs } from 'node:util';
import { ClamdOptions, clamdSettings, readClamdOptions } from '../../../policy/clamd-conf.js';
import { ifAbsent } from './databases.js';
import { DEFAULT_SCAN_LIMIT_MS } from './known.js';
import { locate } from './locate.js';
import type { ClamdProcess } from './process.js';

/** Where clamd looks without `--config-file`, by how it was built. */
const BUILT_IN = ['/etc/clamav/clamd.conf', '/etc/clamd.conf', '/usr/local/etc/clamd.conf'];

/** An option that a later clamd adds is taken to alter verdicts. */
const NO_BEARING = new RegExp(
  `^(${[
    'Log.*|Debug|ExtendedDetectionInfo|PidFile|Foreground|User|AllowSupplementaryGroups',
    'LocalSocket.*|FixStaleSocket|TCP.*|Stream.*|Enable.*Command',
    'DatabaseDirectory|TemporaryDirectory|LeaveTemporaryFiles|ForceToDisk',
    'MaxThreads|MaxQueue|MaxConnectionQueueLength|(Read|CommandRead|SendBuf|Idle)Timeout',
    'SelfCheck|ConcurrentDatabaseReload|FailIfCvdOlderThan|ExitOnOOM|DisableCache|CacheSize',
    'OnAccess.*|ScanOnAccess|VirusEvent|PreludeEnable|PreludeAnalyzerName',
    'ExcludePath|MaxDirectoryRecursion|Follow(Directory|File)Symlinks|CrossFilesystems',
  ].join('|')})$`,
);
const NEEDED_HERE = ['DatabaseDirectory', 'SelfCheck', 'LogFile'];

const VALUED = { type: 'string' } as const;
const ARGUMENTS = {
  'config-file': { ...VALUED, short: 'c' },
  datadir: VALUED,
  log: { ...VALUED, short: 'l' },
  pid: { ...VALUED, short: 'p' },
  'fail-if-cvd-older-than': VALUED,
  foreground: { type: 'boolean', short: 'F' },
  debug: { type: 'boolean' },
} as const;

const LOG_TAIL_BYTES = 64 * 1024;
const LOAD_ENDINGS = /^(?:.{24} -> )?(?:Activating the newly|(WARNING: Database reload failed))/gm;

export class Settings {
  /** Equal wherever the options that bear on verdicts are, however they are written. */
  readonly identity: string[];
  readonly databaseDirectory: string;
  readonly selfCheckSeconds: number;
  readonly scanLimitMs: number;
  private readonly logFile: string | undefined;

  /** `text` has the form of a clamd.conf. `sure` is whether the process has read the same. */
  constructor(
    readonly text: string,
    readonly sure: boolean,
  ) {
    const conf = ClamdOptions.parse('', text);
    ({ databaseDirectory: this.databaseDirectory, selfCheckSeconds: this.selfCheckSeconds } =
      clamdSettings(conf));
    this.scanLimitMs = (conf.number('MaxScanTime') ?? DEFAULT_SCAN_LIMIT_MS) || Infinity;
    this.logFile = conf.text('LogFile');
    const names = [...new Set(conf.options.map(({ name }) => name))].sort();
    this.identity = names
      .filter((name) => !NO_BEARING.test(name))
      .map((name) => [name, ...conf.all(name).map(({ value }) => plain(value))].join(' '));
  }

  /** Only its log tells of a load that failed in the last file, or after it. */
  async lastLoadFailed(clamd: ClamdProcess): Promise<boolean> {
    const log = this.logFile && (await locate(clamd.root, this.logFile).catch(() => undefined));
    if (!log || !log.stats.isFile()) return false;
    const file = await open(log.path).catch(() => undefined);
    if (!file) return false;
    const position = Math.max(0, Number(log.stats.size) - LOG_TAIL_BYTES);
    const { buffer } = await file
      .read({ buffer: Buffer.alloc(LOG_TAIL_BYTES), position })
      .finally(() => file.close());
    return [...buffer.toString('latin1').matchAll(LOAD_ENDINGS)].at(-1)?.[1] !== undefined;
  }
}

function plain(value: string): string {
  const word = value.replace(/^(\w+)\s*#.*/s, '$1').toLowerCase();
  if (word === 'yes' || word === 'true') return '1';
  if (word === 'no' || word === 'false') return '0';
  const [, count, unit = ''] = /^([1-9]\d*|0)([kmg]?)$/.exec(word) ?? [];
  return count ? String(Number(count) * 1024 ** ['', 'k', 'm', 'g'].indexOf(unit)) : value;
}

/** `usual` is the policy's clamd.conf, for a process that names none. */
export async function readSettings(clamd: ClamdProcess, usual: string | null): Promise<Settings> {
  const args = await clamd.commandLine();
  const { values } = parseArgs({ args, options: ARGUMENTS, strict: false });
  const cwd = await readlink(`/proc/${clamd.pid}/cwd`);
  const pathIn = (name: keyof typeof ARGUMENTS): string | undefined => {
    const value = values[name];
    return typeof value === 'string' ? resolve(cwd, value) : undefined;
  };
  // The first of an option counts, so what the command line sets comes before the file.
  const given = [
    ...Object.entries({ DatabaseDirectory: pathIn('datadir'), LogFile: pathIn('log') }),
    ...Object.entries(values).filter(([name]) => !(name in ARGUMENTS)),
  ].flatMap(([name, value]) => (value === undefined ? [] : [{ name, value: String(value) }]));

  const named = pathIn('config-file');
  for (const path of named ? [named] : [...(usual ? [usual] : []), ...BUILT_IN]) {
    const file = await locate(clamd.root, path).catch(ifAbsent);
    if (!file?.stats.isFile()) continue;
    const { options } = await readClamdOptions(file.path);
    const text = [...given, ...options]
      .filter(({ name }) => NEEDED_HERE.includes(name) || !NO_BEARING.test(name))
      // In quotes, a # that belongs to the value is not read as a comment again.
      .map(({ name, value }) => `${name} ${value.includes('#') ? `"${value}"` : value}\n`)
      .join('');
    return new Settings(text, (await locate(clamd.root, path)).changedAt <= clamd.startedAt);
  }
  throw new Error('its clamd.conf was not found');
}
