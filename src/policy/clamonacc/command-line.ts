// Reads clamonacc's arguments as it does: long names may be shortened, and the first of two counts.
import { resolve } from 'node:path';
import { parseArgs } from 'node:util';

const PATHS = {
  'config-file': 'c',
  'watch-list': 'W',
  'exclude-list': 'e',
  log: 'l',
  move: '',
  copy: '',
};
const SWITCHES = {
  ...{ remove: '', fdpass: '', stream: '', allmatch: 'z', multiscan: 'm', wait: 'w' },
  ...{ foreground: 'F', verbose: 'v', quiet: '', stdout: '', infected: 'i' },
};

type Typed = [name: string, option: { type: 'string' | 'boolean'; short?: string }];

function typed(type: Typed[1]['type'], shorts: Record<string, string>): Typed[] {
  return Object.entries(shorts).map(([name, short]) => [name, { type, ...(short && { short }) }]);
}

const OPTIONS = Object.fromEntries([
  ...typed('string', { ...PATHS, ping: 'p' }),
  ...typed('boolean', SWITCHES),
]);

export interface CommandLine {
  paths: Partial<Record<keyof typeof PATHS, string>>;
  switches: Partial<Record<keyof typeof SWITCHES | 'ping', boolean>>;
  /** What clamonacc ignores or refuses. */
  unknown: string[];
}

function inFull(word: string): string {
  const [, start = '', rest] = /^--([^=]+)(.*)$/s.exec(word) ?? [];
  // clamscan's --exclude, which clamonacc knows and ignores, is not short for --exclude-list.
  if (!start || start === 'exclude') return word;
  const names = Object.keys(OPTIONS).filter((name) => name.startsWith(start));
  return names.length === 1 ? `--${names[0]}${rest}` : word;
}

/** Relative paths start from `directory`. */
export function readCommandLine(args: string[], directory: string): CommandLine {
  const line: CommandLine = { paths: {}, switches: {}, unknown: [] };
  const config = { args: args.map(inFull), options: OPTIONS, strict: false, tokens: true } as const;
  for (const token of parseArgs(config).tokens) {
    if (token.kind === 'positional') line.unknown.push(token.value);
    if (token.kind !== 'option') continue;
    const { name, rawName, value } = token;
    if (Object.hasOwn(PATHS, name)) {
      if (!value) throw new Error(`${rawName} has no value`);
      line.paths[name as keyof typeof PATHS] ??= resolve(directory, value);
    } else if (name === 'ping') line.switches.ping = true;
    else if (Object.hasOwn(SWITCHES, name)) {
      line.switches[name as keyof typeof SWITCHES] ??= /^(yes|true|1)$/i.test(value ?? 'yes');
    } else line.unknown.push(rawName);
  }
  return line;
}
