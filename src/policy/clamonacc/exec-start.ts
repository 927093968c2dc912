// Works out the commands that a unit starts: systemd's quoting, specifiers and variables.
import { basename, dirname, join } from 'node:path';
import { codeOf } from '../../model/printable.js';
import { readText } from '../read-text.js';
import { cannotRead, namesIn, type Setting, type UnitFiles } from './unit-files.js';

type Variables = Map<string, string>;

export interface Command {
  words: string[];
  place: string;
  directory: string;
}

const WORD = /(?:"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|\\.|[^\s"'\\])+/gs;
const QUOTED = /"((?:\\.|[^"\\])*)"|'((?:\\.|[^'\\])*)'|\\./gs;
const ESCAPES: Partial<Record<string, string>> = {
  ...{ a: '\x07', b: '\b', f: '\f', n: '\n', r: '\r', s: ' ', t: '\t', v: '\v' },
  ...{ '\\': '\\', '"': '"', "'": "'", ';': ';', ' ': ' ' },
};
const SPECIFIERS: Record<string, string> = {
  ...{ '%': '%', C: '/var/cache', E: '/etc', L: '/var/log', S: '/var/lib', T: '/tmp' },
  ...{ V: '/var/tmp', h: '/root', t: '/run', u: 'root', U: '0', g: 'root', G: '0' },
};

function unescape(text: string): string {
  return text.replace(/(?:\\x[\da-f]{2}|\\[0-7]{3})+|\\u[\da-f]{4}|\\./gis, (part) => {
    if (part.length === 2) return ESCAPES[part.charAt(1)] ?? part;
    if (part[1] === 'u') return String.fromCharCode(parseInt(part.slice(2), 16));
    const codes = part.split('\\').slice(1);
    const bytes = codes.map((code) =>
      /^x/i.test(code) ? parseInt(code.slice(1), 16) : parseInt(code, 8),
    );
    return Buffer.from(bytes).toString();
  });
}

/** Each still has its quotes. */
function split(text: string, place: string): string[] {
  if (/["']/.test(text.replace(WORD, ''))) throw new Error(`${place}: a quote is not closed`);
  return text.match(WORD) ?? [];
}

function unquote(word: string): string {
  return unescape(word.replace(QUOTED, (part, a?: string, b?: string) => a ?? b ?? part));
}

function withSpecifiers(text: string, { file }: UnitFiles, place: string): string {
  const name = basename(file);
  const stem = name.replace(/\.service$/, '');
  const [prefix, instance] = stem.split('@');
  const known: Record<string, string | undefined> = {
    ...SPECIFIERS,
    n: name,
    N: stem,
    p: prefix,
    i: instance,
  };
  return text.replace(/%([%a-zA-Z])/g, (part, letter: string) => {
    const value = known[letter];
    if (!value) throw new Error(`${place}: cannot tell what ${part} stands for`);
    return value;
  });
}

/** An empty assignment forgets those before it. */
function listOf({ settings }: UnitFiles, key: string): Setting[] {
  const all = settings.filter((setting) => setting.key === key);
  return all.slice(all.findLastIndex(({ value }) => value === '') + 1);
}

function* assignmentsIn(text: string): Generator<[string, string]> {
  const form =
    /^[ \t]*(\w+)[ \t]*=[ \t]*((?:(?:"(?:\\.|[^"\\])*"|'[^']*')[ \t]*)*)((?:\\.|[^\\\n])*)/gms;
  const plain = (part: string, escape: RegExp): string =>
    part.replaceAll('\\\n', '').replace(escape, '$1');
  for (const [, name = '', quoted = '', rest = ''] of text.matchAll(form)) {
    const start = quoted.replace(
      /(?:"((?:\\.|[^"\\])*)"|'([^']*)')[ \t]*/gs,
      (_, double = '', single?: string) => single ?? plain(double as string, /\\(["\\`$])/g),
    );
    yield [name, start + plain(rest.trimEnd(), /\\(.)/g)];
  }
}

async function filesMatching(pattern: string): Promise<string[]> {
  if (!/[*?]/.test(basename(pattern))) return [pattern];
  const source = basename(pattern).replace(/\W/g, (c) =>
    c === '*' ? '.*' : c === '?' ? '.' : `\\${c}`,
  );
  const names = (await namesIn(dirname(pattern))).filter((name) =>
    RegExp(`^${source}$`).test(name),
  );
  return names.sort().map((name) => join(dirname(pattern), name));
}

/** What the files set wins over Environment=, wherever that stands. */
async function variablesOf(unit: UnitFiles): Promise<Variables> {
  const variables: Variables = new Map();
  for (const { value, place } of listOf(unit, 'Environment')) {
    for (const word of split(value, place)) {
      const [, name, content = ''] = /^(\w+)=(.*)$/s.exec(unquote(word)) ?? [];
      if (name) variables.set(name, withSpecifiers(content, unit, place));
    }
  }
  for (const { value, place } of listOf(unit, 'EnvironmentFile')) {
    for (const file of await filesMatching(withSpecifiers(value.replace(/^-/, ''), unit, place))) {
      const text = await readText(file).catch((error: unknown) =>
        value.startsWith('-') && codeOf(error) === 'ENOENT' ? '' : cannotRead(file)(error),
      );
      for (const [name, content] of assignmentsIn(text)) variables.set(name, content);
    }
  }
  return variables;
}

/** `$NAME` alone gives any number of words, and `${NAME}` never splits one. */
function withVariables(word: string, variables: Variables, place: string): string[] {
  if (/^\$\w+$/.test(word)) return split(variables.get(word.slice(1)) ?? '', place).map(unquote);
  return [
    word.replace(/\$\$|\$\{(\w+)\}/g, (_, name?: string) =>
      name ? (variables.get(name) ?? '') : '$',
    ),
  ];
}

/** The commands of a `sh -c` script. Only what can be known without running it is accepted. */
function shellCommands(script: string, variables: Variables, place: string): string[][] {
  const expanded = script.replace(
    /'[^']*'|\$(\w+)|\$\{(\w+)\}/g,
    (part, a?: string, b?: string) => variables.get(a ?? b ?? '') ?? part,
  );
  const commands = expanded.match(/(?:"[^"]*"|'[^']*'|[^;&|\n])+/g) ?? [];
  return commands
    .filter((command) => command.includes('clamonacc'))
    .map((command) => {
      if (/[$`]/.test(command)) throw new Error(`${place}: only a shell can tell what it starts`);
      return split(command.replace(/\s\d?>+\s*\S*/g, ''), place).map(unquote);
    });
}

export async function commandsOf(unit: UnitFiles): Promise<Command[]> {
  const variables = await variablesOf(unit);
  const home = listOf(unit, 'WorkingDirectory').at(-1);
  const directory = home
    ? withSpecifiers(home.value.replace(/^-/, '').replace(/^~$/, '%h'), unit, home.place)
    : '/';
  return listOf(unit, 'ExecStart').flatMap(({ value, place }) => {
    const [first = '', ...rest] = split(value, place).map((word) =>
      withSpecifiers(unquote(word), unit, place),
    );
    const prefixes = /^[-@:+!]*/.exec(first)?.[0] ?? '';
    const args = rest
      .slice(prefixes.includes('@') ? 1 : 0)
      .flatMap((word) => (prefixes.includes(':') ? word : withVariables(word, variables, place)));
    const words = [first.slice(prefixes.length), ...args];
    const shell = words.findIndex(
      (word, at) => /^(ba|da)?sh$/.test(basename(word)) && /^-\w*c$/.test(words[at + 1] ?? ''),
    );
    const commands = shell < 0 ? [words] : shellCommands(words[shell + 2] ?? '', variables, place);
    return commands.map((each) => ({ words: each, place, directory }));
  });
}
