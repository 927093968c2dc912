// Finds a systemd unit and its drop-ins as systemd does, and reads their [Service] settings.
import { readdir, stat } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { codeOf, whyUnreadable } from '../../model/printable.js';
import { readText } from '../read-text.js';
import { kindOf, resolved } from './disk.js';

const SYSTEM_DIRECTORIES = [
  ...['/etc/systemd/system.control', '/run/systemd/system.control', '/run/systemd/transient'],
  ...['/run/systemd/generator.early', '/etc/systemd/system', '/etc/systemd/system.attached'],
  ...['/run/systemd/system', '/run/systemd/system.attached', '/run/systemd/generator'],
  ...['/usr/local/lib/systemd/system', '/lib/systemd/system', '/usr/lib/systemd/system'],
  '/run/systemd/generator.late',
];

export interface Setting {
  key: string;
  value: string;
  /** `FILE:LINE` */
  place: string;
}

export interface UnitFiles {
  file: string;
  dropIns: string[];
  settings: Setting[];
}

/** Highest priority first. */
function searchPath(): string[] {
  const given = process.env['SYSTEMD_UNIT_PATH'];
  if (given === undefined) return SYSTEM_DIRECTORIES;
  return [...given.split(':').filter(Boolean), ...(given.endsWith(':') ? SYSTEM_DIRECTORIES : [])];
}

export function cannotRead(file: string): (error: unknown) => never {
  return (error) => {
    throw new Error(`cannot read ${file}: ${whyUnreadable(error)}`, { cause: error });
  };
}

export function namesIn(directory: string): Promise<string[]> {
  return readdir(directory).catch((error: unknown) =>
    ['ENOENT', 'ENOTDIR'].includes(codeOf(error) ?? '') ? [] : cannotRead(directory)(error),
  );
}

/** The file that stands for this name. It may be a mask. */
export async function findUnit(name: string): Promise<string | null> {
  for (const directory of searchPath()) {
    if (await kindOf(join(directory, name))) return join(directory, name);
  }
  return null;
}

/** An empty file, or a link to /dev/null. */
export async function isMasked(file: string): Promise<boolean> {
  return (await stat(file)).size === 0;
}

/** Whether another unit pulls this one in, as `systemctl enable` arranges. */
export async function isEnabled(name: string): Promise<boolean> {
  for (const directory of searchPath()) {
    for (const entry of await namesIn(directory).catch(() => [])) {
      if (/\.(wants|requires)$/.test(entry) && (await kindOf(join(directory, entry, name))))
        return true;
    }
  }
  return false;
}

/** For a-b@c.service: itself, a-b@.service and a-.service. */
function dropInNames(name: string): string[] {
  const prefixes = [...name.matchAll(/[-@]/g)].map(({ index }) => name.slice(0, index + 1));
  return [name, ...prefixes.reverse().map((prefix) => `${prefix}.service`)];
}

/** In the order in which they apply. Of two with one name, the first that is found hides the other. */
async function dropInsOf(file: string, aliases: string[]): Promise<string[]> {
  const installed = await Promise.all(searchPath().map(resolved));
  const directories = installed.includes(await resolved(dirname(file)))
    ? searchPath()
    : [dirname(file)];
  const found = new Map<string, string>();
  for (const names of [[basename(file), ...aliases].flatMap(dropInNames), ['service']]) {
    for (const folder of directories.flatMap((at) => names.map((name) => join(at, `${name}.d`)))) {
      for (const entry of await namesIn(folder)) {
        if (/^[^.].*\.conf$/s.test(entry) && !found.has(entry))
          found.set(entry, join(folder, entry));
      }
    }
  }
  return [...found].sort(([a], [b]) => (a < b ? -1 : 1)).map(([, path]) => path);
}

function* serviceSettings(file: string, text: string): Generator<Setting> {
  let [section, joined, first] = ['', '', 0];
  for (const [index, line] of `${text}\n`.split('\n').entries()) {
    // A comment may stand between the parts of a continued line.
    if (/^\s*[#;]/.test(line)) continue;
    if (joined === '') first = index + 1;
    if (line.replaceAll('\\\\', '').endsWith('\\')) {
      joined += `${line.slice(0, -1)} `;
      continue;
    }
    const whole = (joined + line).trim();
    joined = '';
    section = /^\[(.*)\]$/.exec(whole)?.[1] ?? section;
    const [, key, value = ''] = /^(\w+)\s*=\s*(.*)$/s.exec(whole) ?? [];
    if (key && section === 'Service') yield { key, value, place: `${file}:${first}` };
  }
}

/** `aliases` are the unit's other names, whose drop-ins apply too. */
export async function readUnit(file: string, aliases: string[]): Promise<UnitFiles> {
  const dropIns = await dropInsOf(file, aliases);
  let settings: Setting[] = [];
  for (const each of [file, ...dropIns]) {
    const text = await readText(each).catch(cannotRead(each));
    settings = [...settings, ...serviceSettings(each, text)];
  }
  return { file, dropIns, settings };
}
