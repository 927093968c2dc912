// Names each database that an enforcing watch gates, with the lines that would exclude it.
import { isUtf8 } from 'node:buffer';
import { lstat } from 'node:fs/promises';
import { whyLeftOut } from '../coverage/kinds.js';
import { excludedBy, watchAt } from '../coverage/plan.js';
import { globsOf, longestFirst } from '../coverage/rules.js';
import { gateCalls } from '../gate/native.js';
import { escapeControls } from '../model/printable.js';
import { bytesOf, type Raw, spell } from '../model/raw.js';
import type { Watch } from '../model/watch.js';
import type { Policy } from '../policy/policy.js';
import type { Database } from '../quarantine/databases.js';
import { DatabaseSearch, type Limits } from './database-search.js';
import { type Finding, ok, warning } from './finding.js';
import { planFor } from './planning.js';

const CHECK = 'databases';
const LIMITS: Limits = { ms: 10_000, names: 500_000, databases: 100 };
const MAX_NAMED = 5;

/** A glob has no escapes, so `?` stands for a wildcard, a control character or a stray byte. */
function globOf(path: Raw): string {
  const bytes = bytesOf(path);
  let glob = '';
  for (let at = 0; at < bytes.length;) {
    const length = [1, 2, 3, 4].find((count) => isUtf8(bytes.subarray(at, at + count)));
    const character = length ? bytes.toString('utf8', at, at + length) : '?';
    if (length && !/[*?\ufffe\uffff]/.test(character) && escapeControls(character) === character) {
      glob += character;
      at += length;
    } else {
      // As the matcher does, it takes up to three continuation bytes with it.
      glob += '?';
      const end = at + 4;
      for (at++; at < end && (bytes[at] ?? 0) >> 6 === 2;) at++;
    }
  }
  // The policy refuses white space at the end.
  return glob === glob.trimEnd() ? glob : `${glob}/`;
}

async function findingFor(database: Database, gated: Raw[]): Promise<Finding> {
  const { kind, uid, paths, isDirectory, guessed } = database;
  const what = `a ${kind} database of uid ${uid}`;
  const is = guessed
    ? `cannot be read, but is named like ${what}`
    : `${isDirectory ? 'holds' : 'is'} ${what}`;
  // Anyone can make a directory look like a database's, to have it excluded.
  const stats = isDirectory ? await lstat(bytesOf(paths[0])).catch(() => null) : null;
  const shared =
    stats && (stats.uid !== uid || stats.mode & 0o002)
      ? ' Other users can write to that directory too.'
      : '';
  const wild = gated.some((path) => globOf(path).includes('?'))
    ? ' Each ? below matches any character, and so may exclude other names too.'
    : '';
  return warning(
    CHECK,
    `${spell(paths[0])} ${is}, under an enforcing watch: one detected row can keep it from opening its files.${shared}${wild}`,
    [
      'If you know this database, add to exclude.paths and run "fangate reload":',
      ...gated.map((path) => `    - ${JSON.stringify(globOf(path))}`),
    ].join('\n'),
  );
}

function gapsOf({ cutShort, remote, unread }: DatabaseSearch): Finding[] {
  const some = (paths: Raw[]): string =>
    paths.slice(0, MAX_NAMED).map(spell).join(', ') +
    (paths.length > MAX_NAMED ? ` and ${paths.length - MAX_NAMED} more` : '');
  return [
    cutShort && 'The search for databases was cut short: there is too much to look through.',
    remote.size > 0 &&
      `Network and FUSE filesystems were not searched for databases: ${some([...remote])}.`,
    unread.length > 0 && `These could not be searched for databases: ${some(unread)}.`,
  ].flatMap((gap) =>
    gap ? warning(CHECK, gap, 'Add any database that it missed to exclude.paths.') : [],
  );
}

/** A database runs none of its files. */
function touchesData({ mode, events }: Watch): boolean {
  return mode === 'enforce' && events.some((event) => event !== 'exec');
}

export async function databaseFindings(policy: Policy, limits = LIMITS): Promise<Finding[]> {
  const { exclude } = policy;
  const plan = await planFor(policy);
  const { tree } = plan;
  const tops = longestFirst(plan).filter(({ watch, problem }) => touchesData(watch) && !problem);
  if (tops.length === 0) return [];

  const isGated = (path: Raw): boolean => {
    const mount = tree.mountAt(path);
    const watch = watchAt(plan, path)?.watch;
    return (
      watch !== undefined &&
      touchesData(watch) &&
      !(mount && whyLeftOut(mount, exclude.filesystems)) &&
      ![exclude, watch.exclude]
        .flatMap((list) => globsOf(excludedBy(plan, list)))
        .some((glob) => gateCalls().matchGlob(bytesOf(glob), bytesOf(path)))
    );
  };
  // A covered filesystem can be mounted inside one that is left out.
  const points = tops.flatMap(({ mounts }) => mounts.slice(1).map(({ mount }) => mount.point));
  const search = new DatabaseSearch(tree, isGated, limits);
  await search.run([...tops.map(({ path }) => path), ...points]);

  const findings: Finding[] = [];
  for (const database of [...search.found.values()]) {
    const { uid, paths, isDirectory } = database;
    const own = watchAt(plan, paths[0])?.watch.exclude.uids ?? [];
    if ([...exclude.uids, ...own].includes(uid)) continue;
    findings.push(await findingFor(database, isDirectory ? paths : paths.filter(isGated)));
  }
  findings.push(...gapsOf(search));
  return findings.length > 0 ? findings : [ok(CHECK, 'None was found under an enforcing watch.')];
}
