// Turns what clamonacc watched, and what it did about a find, into the mode and the watches.
import { lstat } from 'node:fs/promises';
import { quote } from '../suggest.js';
import { readPath } from '../values.js';
import { kindOf } from './disk.js';
import { type Draft, entriesOf, type Entry } from './draft.js';
import { listed, removed, type Setup } from './setup.js';

interface Watch {
  path: string;
  mode?: 'monitor';
  on_detect?: 'deny';
  optional?: true;
}

/** A policy cannot spell a literal `*` or `?`. */
async function pathOf({ value, source }: Entry, draft: Draft): Promise<string> {
  const path = readPath(value);
  if (!/[*?]/.test(path)) return path;
  if (await kindOf(path)) {
    draft.wider(
      'watch',
      `${source}: ${quote(path)} has * or ? in a name. Here each is the wildcard ?, so other names can match too.`,
    );
    return path.replaceAll('*', '?');
  }
  draft.wider(
    'watch',
    `${source}: clamonacc took ${quote(path)} letter for letter. Here * and ? are wildcards, and every directory that matches is watched.`,
  );
  return path.replace(/\*+/g, '*');
}

function temporaryDirectory({ conf }: Setup): string {
  return (conf.text('TemporaryDirectory') ?? '/tmp').replace(/(?<=.)\/+$/, '');
}

/** Why clamonacc watched nothing, or next to nothing, under this path, if so. */
async function whySkipped(path: string, setup: Setup): Promise<string | null> {
  if (path === '/') {
    return setup.marks === 'directories'
      ? 'clamonacc watched only the files directly in /'
      : 'clamonacc skips /';
  }
  if (path === temporaryDirectory(setup))
    return `clamonacc skips ${quote(path)}, clamd's temporary directory`;
  const stats = await lstat(path).catch(() => null);
  if (stats?.isSymbolicLink() && setup.marks === 'trees')
    return `clamonacc does not follow the link ${quote(path)}`;
  return null;
}

function importMode(setup: Setup, draft: Draft): boolean {
  const { conf, unit, action, blocked } = setup;
  const prevention = conf.flag('OnAccessPrevention');
  draft.set('mode', prevention || removed(setup) ? 'enforce' : 'monitor');
  if (removed(setup) && !blocked) {
    draft.wider(
      'mode',
      `clamonacc let an infected file open, and then applied --${action}. Monitor mode quarantines nothing, so this enforces: openers now wait for the scan, and infected files are denied. To only log, write monitor and remove on_detect.`,
    );
  } else if (prevention) draft.note('mode', 'From OnAccessPrevention.');
  else {
    draft.note(
      'mode',
      'OnAccessPrevention is off, so infected files are logged but still open. enforce denies them.',
    );
  }
  if (removed(setup)) draft.set('on_detect', 'quarantine');
  if (action === 'move') {
    draft.note(
      'on_detect',
      `From --move. Files go to fangate's own quarantine, which "fangate quarantine list" shows. Those in ${unit?.paths.move} stay there.`,
    );
  } else if (action === 'remove') {
    draft.note(
      'on_detect',
      'From --remove. Files leave their place, but are kept in the quarantine until you delete them.',
    );
  } else if (action === 'copy') {
    draft.weaker(
      'mode',
      `--copy has no equivalent, so nothing is copied to ${unit?.paths.copy}. on_detect: quarantine keeps a find, but takes it from its place.`,
    );
  }
  return prevention || removed(setup);
}

function noteCoverage(setup: Setup, mounts: string[], trees: string[], draft: Draft): void {
  const { conf, marks, blocked } = setup;
  const prevention = conf.flag('OnAccessPrevention');
  draft.wider(
    'watch',
    "A watch also covers the filesystems mounted below it, other mount namespaces, and clamd's temporary directory if that lies in it.",
  );
  draft.weaker(
    'watch',
    `clamonacc also scanned at each read, and at an open only for writing.${blocked ? ' To deny reads of a file that is already open, add read to events.' : ''}`,
  );
  if (conf.flag('OnAccessExtraScanning')) {
    if (marks === 'trees') draft.note('watch', 'OnAccessExtraScanning became the write event.');
    else {
      draft.wider(
        'watch',
        'OnAccessExtraScanning did nothing beside OnAccessMountPath or OnAccessDisableDDD. As the write event, it has each written file scanned.',
      );
    }
  }
  for (const path of mounts.filter((each) => each !== '/')) {
    draft.weaker(
      'watch',
      `OnAccessMountPath covered the whole mount that holds ${quote(path)}. Unless that is a mount point, write the one that "findmnt --target" names.`,
    );
  }
  if (mounts.length > 0 && prevention && !removed(setup)) {
    draft.note(
      'watch',
      'clamonacc never blocks under OnAccessMountPath, so those watches only monitor. fangate can block there: remove their mode.',
    );
  }
  if (marks === 'mounts' && trees.length > 0) {
    draft.wider(
      'watch',
      `clamonacc ignores OnAccessIncludePath and --watch-list once OnAccessMountPath is set. Here they are watched too${prevention ? ', and infected files in them are denied' : ''}.`,
    );
  }
  if (marks === 'directories') {
    draft.note('watch', 'OnAccessDisableDDD has no equivalent.');
    draft.wider(
      'watch',
      'clamonacc watched no subdirectory, and ignored --watch-list. Here all of them are covered, at no cost per directory.',
    );
  }
}

/** Gives the watched paths. Throws if there is none. */
export async function importWatches(setup: Setup, draft: Draft): Promise<string[]> {
  const { conf } = setup;
  const enforces = importMode(setup, draft);
  const pathsOf = (entries: Entry[]): Promise<string[]> =>
    draft.each('watch', entries, (entry) => pathOf(entry, draft));
  const mounts = await pathsOf(entriesOf(conf, 'OnAccessMountPath'));
  const included = await pathsOf(entriesOf(conf, 'OnAccessIncludePath'));
  const fromList = await pathsOf(await listed(setup, 'watch-list', draft));
  const trees = [...new Set([...included, ...fromList])].filter((path) => !mounts.includes(path));
  if (mounts.length + trees.length === 0) {
    const causes = draft.notes
      .map(({ text }) => text)
      .filter((text) => text.startsWith('LEFT OUT'));
    const message = `${conf.file} has no OnAccessIncludePath or OnAccessMountPath with an absolute path, so there is nothing to watch: add one.`;
    throw new Error([message, ...causes].join(' '));
  }

  const monitored: Omit<Watch, 'path'> = {
    mode: 'monitor',
    ...(removed(setup) && { on_detect: 'deny' }),
  };
  const watches: Watch[] = [];
  for (const path of trees) {
    const skipped = await whySkipped(path, setup);
    if (skipped) {
      const rest = enforces ? ', but only monitored: remove its mode to deny there' : '';
      draft.wider('watch', `${skipped}. Here all of it is watched${rest}.`);
    }
    // clamonacc passes over an absent directory in a list.
    const optional = !included.includes(path) && !(await kindOf(path));
    if (optional)
      draft.wider(
        'watch',
        `${quote(path)} of --watch-list is not there. It is watched once it appears.`,
      );
    watches.push({ path, ...(skipped && enforces && monitored), ...(optional && { optional }) });
  }
  for (const path of mounts) watches.push({ path, ...(enforces && !removed(setup) && monitored) });

  const kinds = ['open', 'exec', ...(conf.flag('OnAccessExtraScanning') ? ['write'] : [])];
  const events = draft.document.createNode(kinds, { flow: true });
  draft.set(
    'watch',
    watches.map(({ path, ...rest }) => ({ path, events, ...rest })),
  );
  noteCoverage(setup, mounts, trees, draft);
  return watches.map(({ path }) => path);
}
