// The Samba shares on whose files smbd takes leases.
import { fromLatin1, type Raw, toRaw } from '../model/raw.js';
import { ask } from './ask.js';
import type { LocalFiles } from './local-files.js';

const CONF_FILES = ['/etc/samba/smb.conf', '/usr/local/samba/etc/smb.conf'];
const MAX_INCLUDES = 1000;
const SYNONYMS = new Map([
  ['directory', 'path'],
  ['printok', 'printable'],
]);

export interface Share {
  name: Raw;
  /** The directory at or below which its files lie. */
  path: Raw;
}

interface Section {
  name: string;
  settings: Map<string, string>;
}

/** Samba ignores case and spaces in a name. */
function keyOf(name: string): string {
  const key = name.replace(/[ \t]/g, '').toLowerCase();
  return SYNONYMS.get(key) ?? key;
}

/** `trim` would also take 0xA0, which here is part of a character. */
function strip(text: string): string {
  return text.replace(/^[ \t]+|[ \t]+$/g, '');
}

/** Joins continued lines, and leaves out comments, which are never continued. */
function linesOf(text: string): string[] {
  const lines = text.replaceAll('\r', '').match(/^[ \t]*[;#].*|(?:.*\\\n)*.+/gm) ?? [];
  return lines
    .map((line) => strip(line.replaceAll('\\\n', '')))
    .filter((line) => /^[^;#]/.test(line));
}

async function parseShares(text: string, files: LocalFiles): Promise<Section[]> {
  const global = new Map<string, string>();
  const shares = new Map<string, Section>();
  let settings = global;
  let includes = 0;
  const lines = linesOf(text);
  for (let line; (line = lines.shift()) !== undefined;) {
    const name = /^\[([^\]]*)\]/.exec(line)?.[1];
    if (name !== undefined) {
      // A share starts with the global settings as they are at its first line.
      const share = shares.get(keyOf(name)) ?? { name, settings: new Map(global) };
      const isGlobal = /^globals?$/.test(keyOf(name));
      if (!isGlobal) shares.set(keyOf(name), share);
      settings = isGlobal ? global : share.settings;
      continue;
    }
    const [, parameter = '', written = ''] = /^([^=]*)=(.*)/.exec(line) ?? [];
    const [key, value] = [keyOf(parameter), strip(written).replace(/^"(.*)"$/, '$1')];
    if (key === 'include' && includes++ < MAX_INCLUDES) {
      lines.unshift(...linesOf(await files.read(fromLatin1(value))));
    } else if (key === 'copy') {
      for (const setting of shares.get(keyOf(value))?.settings ?? []) settings.set(...setting);
    } else settings.set(key, value);
  }
  return [...shares.values()];
}

function takesLeases({ settings }: Section): boolean {
  const isOn = (key: string, unset: string): boolean =>
    /^(yes|true|on|1)$/.test(keyOf(settings.get(key) ?? unset));
  const servesFiles = isOn('available', 'yes') && !isOn('printable', 'no');
  return servesFiles && isOn('kerneloplocks', 'no') && isOn('oplocks', 'yes');
}

/** What comes before the first name with a variable in it, such as `%U`. */
function directoryOf({ name, settings }: Section): string {
  const path = settings.get('path') || (keyOf(name) === 'homes' ? '%H' : '');
  return path.replace(/^%H.*/, '/home').replace(/[^/]*%.*/, '/');
}

/** `conf` is in the syntax of smb.conf, with a character for each byte. */
export async function leasingSharesIn(conf: string, files: LocalFiles): Promise<Share[]> {
  return (await parseShares(conf, files)).filter(takesLeases).flatMap((share) => {
    const path = directoryOf(share);
    return path.startsWith('/') ? { name: fromLatin1(share.name), path: fromLatin1(path) } : [];
  });
}

export async function leasingShares(files: LocalFiles): Promise<Share[]> {
  // testparm knows where the configuration is, and what Samba's registry adds to it.
  const dump = await ask('testparm', '--suppress-prompt');
  if (dump?.succeeded) {
    // It has followed these lines already.
    return leasingSharesIn(dump.output.replace(/^\t(include|copy) =.*/gm, ''), files);
  }
  const confs = await Promise.all(CONF_FILES.map((file) => files.read(toRaw(file))));
  return leasingSharesIn(confs.find(Boolean) ?? '', files);
}
