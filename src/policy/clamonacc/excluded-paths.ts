// Turns the paths that clamonacc passed over into globs. OnAccessExcludePath is one directory's exact
// name up to ClamAV 1.4, and a regular expression from 1.5; in both it excludes directories alone.
import { isWithin, toRaw } from '../../model/raw.js';
import { quote } from '../suggest.js';
import { BadValue, readGlob, readPath } from '../values.js';
import { kindOf, resolved } from './disk.js';
import { type Draft, entriesOf, type Entry } from './draft.js';
import { listed, type Setup } from './setup.js';

const KEY = 'exclude';
const REGEX_AS_GLOB: Record<string, string> = {
  '.*': '**',
  '.+': '?**',
  '[^/]*': '*',
  '[^/]+': '?*',
};
/** `+` and brackets are common in names, as in lost+found. After a dot, `+` repeats it. */
const LOOKS_LIKE_PATTERN = /^[^/]|[\\^$|?*[\]]|\.\+/;
/** `/*` is a valid regular expression too, but whoever wrote it meant a glob. */
const MEANT_AS_GLOB = /\/\*/;

/** The glob for a simple regular expression. It may yet be relative. */
function translate(pattern: string): string {
  const body = pattern.replace(/^\^/, '').replace(/\$$/, '');
  return body.replace(/\.[*+]|\[\^\/\][*+]|\\[^\w*?]|\/\*+|[\\^$|?*+()[\]{}]/g, (part) => {
    const translated = REGEX_AS_GLOB[part] ?? (MEANT_AS_GLOB.test(part) ? part : part[1]);
    if (translated) return translated;
    throw new BadValue(`${quote(pattern)} is a regular expression; rewrite it with *, ** and ?`);
  });
}

function anywhere(glob: string): string {
  return readGlob(/^(\/|\*\*)/.test(glob) ? glob : `**/${glob}`);
}

function fromPattern({ value, source }: Entry, draft: Draft): string {
  let glob = translate(value).replace(/(?<=.)\/$/, '');
  if (MEANT_AS_GLOB.test(value)) {
    if (/\*[^/]*[^/*]$/.test(glob)) {
      throw new BadValue(
        `${quote(value)} excludes nothing before ClamAV 1.5, and no files since, as clamonacc takes no globs and excludes only directories; add it to exclude.paths if you mean it`,
      );
    }
    draft.weaker(
      KEY,
      `${source}: clamonacc takes no globs, so ${quote(value)} excluded nothing before ClamAV 1.5, and seldom what was meant since. Here it does: remove it to go on scanning there.`,
    );
    return anywhere(glob);
  }
  // A wildcard in the last name would match files too.
  if (/[*?][^/]*$/.test(glob)) glob = `${glob.replace(/\*\*$/, '*')}/*`;
  draft.weaker(
    KEY,
    `${source}: ${quote(value)} excludes nothing before ClamAV 1.5. It became ${quote(anywhere(glob))}: remove that if your clamonacc is older.`,
  );
  return anywhere(glob);
}

async function fromName(
  { value, source }: Entry,
  setup: Setup,
  watched: string[],
  draft: Draft,
): Promise<string> {
  const path = readPath(value);
  const kind = await kindOf(path);
  if (kind !== 'directory' && (kind || /[*?]/.test(path))) {
    throw new BadValue(
      `${quote(path)} is no directory, so clamonacc did not exclude it; add it to exclude.paths if you mean it`,
    );
  }
  const holds = (outer: string, inner: string): boolean => isWithin(toRaw(inner), toRaw(outer));
  const emptied = watched.find((each) => holds(path, each));
  if (emptied && (setup.marks !== 'trees' || !watched.some((each) => holds(each, path)))) {
    throw new BadValue(
      `it would exclude all of ${quote(emptied)}, which clamonacc went on watching, at least before ClamAV 1.5`,
    );
  }
  if (path !== value) {
    draft.weaker(
      KEY,
      `${source}: clamonacc wants the exact name ${quote(path)}, so ${quote(value)} may have excluded nothing.`,
    );
  }
  if ((await resolved(path)) !== path) {
    draft.weaker(
      KEY,
      `${source}: ${quote(path)} leads through a link, which clamonacc did not follow.`,
    );
  }
  if (/[*?]/.test(path)) {
    draft.weaker(
      KEY,
      `${source}: ${quote(path)} has * or ? in a name. Here each is the wildcard ?, so other names can match too.`,
    );
  }
  return readGlob(path.replaceAll('*', '?'));
}

async function fromClamonacc(setup: Setup, watched: string[], draft: Draft): Promise<string[]> {
  const options = entriesOf(setup.conf, 'OnAccessExcludePath');
  const entries = [...options, ...(await listed(setup, 'exclude-list', draft))];
  const globs = await draft.each(KEY, entries, async (entry) => {
    if (setup.marks === 'mounts') {
      throw new BadValue(
        'clamonacc ignores it beside OnAccessMountPath; add it to exclude.paths if you mean it',
      );
    }
    const isPattern =
      options.includes(entry) &&
      LOOKS_LIKE_PATTERN.test(entry.value) &&
      !(entry.value.startsWith('/') && (await kindOf(entry.value)));
    return isPattern ? fromPattern(entry, draft) : fromName(entry, setup, watched, draft);
  });
  if (globs.length === 0) return [];
  draft.weaker(
    KEY,
    'clamonacc excluded only directories, and only those that were there when it started. These paths also exclude what is made later, a file of the same name included.',
  );
  if (options.length > 0) {
    draft.wider(
      KEY,
      'From ClamAV 1.5, OnAccessExcludePath can match any part of a path, so /a/b also excluded /a/b2. Each glob here must match from / to the end of a name.',
    );
  }
  return globs;
}

/** clamd applies ExcludePath to the paths that it is asked to open, and not to descriptors or streams. */
async function fromClamd({ conf, transport }: Setup, draft: Draft): Promise<string[]> {
  const globs = await draft.each(KEY, entriesOf(conf, 'ExcludePath'), ({ value }) => {
    if (transport === null) {
      throw new BadValue(
        `${quote(value)} is now scanned. clamd passed over it unless clamonacc ran with --fdpass or --stream, which only the unit can tell; to keep that, add a glob to exclude.paths`,
      );
    }
    if (transport !== 'path') {
      throw new BadValue(
        `clamd does not apply it to a ${transport}, so it excluded nothing on access`,
      );
    }
    if (MEANT_AS_GLOB.test(value)) {
      throw new BadValue(
        `${quote(value)} is read by clamd as a regular expression; what it matched is now scanned`,
      );
    }
    const glob = translate(value);
    if (/^(\/|\*\*)/.test(glob)) return readGlob(glob);
    if (value.startsWith('^')) throw new BadValue(`${quote(value)} matches no absolute path`);
    return readGlob(`**${glob}`);
  });
  if (globs.length > 0) {
    draft.wider(
      KEY,
      `From ExcludePath, which clamd applied to clamonacc's scans: ${globs.map(quote).join(', ')}. That could match any part of a path, and these only up to the end of a name.`,
    );
  }
  return globs;
}

export async function importExcludedPaths(
  setup: Setup,
  watched: string[],
  draft: Draft,
): Promise<void> {
  const globs = new Set([
    ...(await fromClamonacc(setup, watched, draft)),
    ...(await fromClamd(setup, draft)),
  ]);
  if (globs.size > 0) draft.set('exclude.paths', [...globs]);
}
