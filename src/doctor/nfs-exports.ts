// The directories that this host's NFS server lets NFSv4 clients write to.
import { readdir, readFile } from 'node:fs/promises';
import { fromLatin1, type Raw, toRaw } from '../model/raw.js';
import type { LocalFiles } from './local-files.js';

export interface Export {
  path: Raw;
  /** Filesystems that are mounted below it are exported too. */
  crossesMounts: boolean;
}

/** The words of each entry, in the syntax of exports(5). */
function entriesOf(text: string): string[][] {
  const lines = text.replaceAll('\\\n', ' ').split('\n');
  return lines.map((line) => {
    const words: string[] = line.match(/#.*|(?:"[^"]*"|[^ \t\r])+/g) ?? [];
    return words.filter((word) => !word.startsWith('#')).map((word) => word.replaceAll('"', ''));
  });
}

/** The last of `on` and `off` decides. */
function isSet(options: string[], on: string, off: string): boolean {
  return options.lastIndexOf(on) > options.lastIndexOf(off);
}

export function parseExports(text: string): Export[] {
  return entriesOf(text).flatMap(([path = '', ...words]) => {
    let defaults: string[] = [];
    const clients: string[][] = [];
    for (const word of words) {
      if (word.startsWith('-')) defaults = word.slice(1).split(',');
      else clients.push([...defaults, ...(/\((.*)\)/.exec(word)?.[1]?.split(',') ?? [])]);
    }
    // An entry with no client is for all of them.
    if (clients.length === 0) clients.push(defaults);
    const writers = clients.filter((options) => isSet(options, 'rw', 'ro'));
    if (!path.startsWith('/') || writers.length === 0) return [];
    const byte = (_: string, octal: string): string => String.fromCharCode(parseInt(octal, 8));
    return {
      path: fromLatin1(path.replace(/\\([0-3][0-7]{2})/g, byte)),
      crossesMounts: writers.some((options) => isSet(options, 'crossmnt', 'nocrossmnt')),
    };
  });
}

/** Those in force and those that are only configured. One may be listed several times. */
export async function writableExports(files: LocalFiles): Promise<Export[]> {
  const fromKernel = (name: string): Promise<string> =>
    readFile(`/proc/fs/nfsd/${name}`, 'latin1').catch(() => '');
  const versions = await fromKernel('versions');
  if (versions.includes('+') && !versions.includes('+4')) return [];
  const dropIns = (await readdir('/etc/exports.d').catch(() => []))
    .filter((name) => /^[^.].*\.exports$/s.test(name))
    .map((name) => `/etc/exports.d/${name}`);
  const tables = ['/var/lib/nfs/etab', '/etc/exports', ...dropIns].map(toRaw);
  const texts = [...tables.map((table) => files.read(table)), fromKernel('exports')];
  return (await Promise.all(texts)).flatMap(parseExports);
}
