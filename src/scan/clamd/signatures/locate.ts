// Follows a path as another process would. Through /proc/PID/root the kernel would take an absolute
// link from our own root, and would not tell when a link was turned.
import type { BigIntStats } from 'node:fs';
import { lstat, readlink, stat } from 'node:fs/promises';

const MAX_LINKS = 40;

export interface Located {
  /** For us to use. It has no link below the root. */
  path: string;
  stats: BigIntStats;
  /** The directories that lead to it, from below the root. */
  parents: { name: string; stats: BigIntStats }[];
  /** The last change of the file or of a link to it, by the wall clock. */
  changedAt: number;
  linked: boolean;
}

/** `root` is empty for our own. A relative `path` starts at `from`. */
export async function locate(root: string, path: string, from?: Located): Promise<Located> {
  let trail: Located['parents'] = [];
  if (from && from.path !== `${root}/`) {
    const name = from.path.slice(from.path.lastIndexOf('/') + 1);
    trail = [...from.parents, { name, stats: from.stats }];
  }
  const pathOf = (...more: string[]): string =>
    `${root}/${[...trail.map(({ name }) => name), ...more].join('/')}`;
  const ahead = path.split('/');
  let links = 0;
  let turnedAt = 0;
  for (let name; (name = ahead.shift()) !== undefined;) {
    if (name === '..') trail.pop();
    if (name === '' || name === '.' || name === '..') continue;
    const stats = await lstat(pathOf(name), { bigint: true });
    if (!stats.isSymbolicLink()) {
      trail.push({ name, stats });
      continue;
    }
    if (++links > MAX_LINKS) {
      throw Object.assign(new Error(`${path} has too many links`), { code: 'ELOOP' });
    }
    turnedAt = Math.max(turnedAt, Number(stats.ctimeMs));
    const target = await readlink(pathOf(name));
    if (target.startsWith('/')) trail = [];
    ahead.unshift(...target.split('/'));
  }
  const stats = trail.at(-1)?.stats ?? (await stat(pathOf(), { bigint: true }));
  return {
    path: pathOf(),
    stats,
    parents: trail.slice(0, -1),
    changedAt: Math.max(turnedAt, Number(stats.ctimeMs)),
    linked: links > 0,
  };
}
