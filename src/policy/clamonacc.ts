// Translates the on-access options of a clamd.conf into a policy, with a comment wherever the
// meaning differs or something was left out.
import { Document, isMap, isNode } from 'yaml';
import { escapeControls } from '../model/printable.js';
import type { ClamdOptions } from './clamd-conf.js';
import { PolicyError } from './findings.js';
import { inspectText } from './load.js';
import { quote } from './suggest.js';
import { lookUpUsers } from './users.js';
import { BadValue, formatSize, GiB, readGlob, readPath, readUser } from './values.js';

export interface Imported {
  /** The policy as data, and as a file that has the notes as comments. */
  policy: unknown;
  yaml: string;
  notes: string[];
}

const TRANSLATED = [
  ...['IncludePath', 'MountPath', 'DisableDDD', 'ExtraScanning', 'Prevention', 'DenyOnError'],
  ...['ExcludePath', 'ExcludeRootUID', 'ExcludeUID', 'ExcludeUname'],
  ...['MaxFileSize', 'MaxThreads', 'CurlTimeout', 'RetryAttempts'],
].map((name) => `OnAccess${name}`);

/** The policy being written. A note goes above a top-level key, or at the end if that is never set. */
class Draft {
  readonly document = new Document({ version: 1 });
  readonly notes: { key: string; text: string }[] = [];

  set(key: string, value: unknown): void {
    this.document.setIn(
      key.split('.'),
      this.document.createNode(value, { aliasDuplicateObjects: false }),
    );
  }

  note(key: string, text: string): void {
    this.notes.push({ key, text: escapeControls(text) });
  }

  toYaml(heading: string): string {
    const comment = (texts: string[]): string =>
      texts
        .flatMap((text) => text.match(/\S.{0,95}(?=\s|$)|\S+/g) ?? [])
        .map((line) => ` ${line}`)
        .join('\n');
    const notesOf = (belongs: (key: string) => boolean): string =>
      comment(this.notes.filter(({ key }) => belongs(key)).map(({ text }) => text));
    const { document } = this;
    for (const [at, pair] of (isMap(document.contents) ? document.contents.items : []).entries()) {
      const name = String(pair.key);
      const key = isNode(pair.key) ? pair.key : document.createNode(name);
      pair.key = Object.assign(key, {
        spaceBefore: at > 0,
        commentBefore: notesOf((each) => each === name),
      });
    }
    document.commentBefore = comment([escapeControls(heading)]);
    document.comment = notesOf((key) => !document.has(key));
    return document.toString({ lineWidth: 0, flowCollectionPadding: false });
  }
}

/** Each value of a repeatable option. One that `read` refuses becomes a note under `key`. */
function valuesOf<T>(
  conf: ClamdOptions,
  name: string,
  draft: Draft,
  key: string,
  read: (text: string) => T,
): T[] {
  const values = conf.all(name).flatMap(({ value, line }) => {
    try {
      return [read(value)];
    } catch (error) {
      if (!(error instanceof BadValue)) throw error;
      draft.note(key, `LEFT OUT: ${name} on line ${line}: ${error.message}.`);
      return [];
    }
  });
  return [...new Set(values)];
}

function importWatches(conf: ClamdOptions, draft: Draft): void {
  const prevention = conf.flag('OnAccessPrevention');
  const mounts = valuesOf(conf, 'OnAccessMountPath', draft, 'watch', readPath);
  const trees = valuesOf(conf, 'OnAccessIncludePath', draft, 'watch', readPath).filter(
    (path) => !mounts.includes(path),
  );
  if (mounts.length + trees.length === 0) {
    throw new Error(
      `${conf.file} has no OnAccessIncludePath or OnAccessMountPath with an absolute path, so there is nothing to watch: add one.`,
    );
  }
  draft.set('mode', prevention ? 'enforce' : 'monitor');
  draft.note(
    'mode',
    prevention
      ? 'From OnAccessPrevention. If you run clamonacc with --move or --remove, add on_detect: quarantine.'
      : 'OnAccessPrevention is off, so infected files are logged but still open. enforce denies them.',
  );

  const extra = conf.flag('OnAccessExtraScanning');
  const events = draft.document.createNode(['open', 'exec', ...(extra ? ['write'] : [])], {
    flow: true,
  });
  draft.set('watch', [
    ...trees.map((path) => ({ path, events })),
    ...mounts.map((path) => ({ path, events, ...(prevention && { mode: 'monitor' }) })),
  ]);
  const notes = [
    'A watch also covers the filesystems mounted below it, and other mount namespaces. clamonacc scans at each read too: add read to events for that.',
    extra &&
      'OnAccessExtraScanning became the write event, which also scans a file after each later write.',
    mounts.length > 0 &&
      'OnAccessMountPath covered the whole mount that holds the path; a watch covers only what is below it.',
    mounts.length > 0 &&
      prevention &&
      'clamonacc never blocks under OnAccessMountPath, so those watches only monitor. fangate can block there: remove their mode.',
    mounts.length > 0 &&
      trees.length > 0 &&
      'clamonacc ignores OnAccessIncludePath once OnAccessMountPath is set. Here both are watched.',
    conf.flag('OnAccessDisableDDD') &&
      'OnAccessDisableDDD has no equivalent: subdirectories are always covered, at no cost per directory.',
  ];
  for (const note of notes) if (note) draft.note('watch', note);
}

const REGEX_AS_GLOB: Record<string, string> = {
  '.*': '**',
  '.+': '?**',
  '[^/]*': '*',
  '[^/]+': '?*',
};

/** clamonacc takes OnAccessExcludePath as a regular expression. The simple ones have a glob. */
function globOf(pattern: string): string {
  const body = pattern.replace(/^\^/, '').replace(/\$$/, '');
  // `/*` is a valid regular expression too, but whoever wrote it meant a glob.
  const glob = body.replace(/\.[*+]|\[\^\/\][*+]|\\[^\w*?]|\/\*+|[\\^$|?*+()[\]{}]/g, (part) => {
    const translated = REGEX_AS_GLOB[part] ?? (/^\/\*/.test(part) ? part : part[1]);
    if (translated) return translated;
    throw new BadValue(`${quote(pattern)} is a regular expression; rewrite it with *, ** and ?`);
  });
  return readGlob(/^(\/|\*\*)/.test(glob) ? glob : `**/${glob}`);
}

async function importExclusions(conf: ClamdOptions, draft: Draft): Promise<void> {
  const paths = valuesOf(conf, 'OnAccessExcludePath', draft, 'exclude', globOf);
  if (paths.length > 0) {
    draft.set('exclude.paths', paths);
    draft.note(
      'exclude',
      'OnAccessExcludePath could match any part of a path. Each glob here must match from / to the end of a name, and excludes all below what it matches.',
    );
  }
  const uids = valuesOf(conf, 'OnAccessExcludeUID', draft, 'exclude', (text) => {
    const uid = readUser(text);
    if (uid === 0)
      throw new BadValue('0 does not exclude root in clamonacc; add root if you mean it');
    if (typeof uid === 'string') throw new BadValue(`${quote(text)} is not a uid`);
    return uid;
  });
  const known = await lookUpUsers(conf.all('OnAccessExcludeUname').map(({ value }) => value));
  const names = valuesOf(conf, 'OnAccessExcludeUname', draft, 'exclude', (name) => {
    if (typeof known.get(name) === 'number') return name;
    throw new BadValue(`found no user ${quote(name)} on this machine`);
  });
  const users = [...(conf.flag('OnAccessExcludeRootUID') ? [0] : []), ...uids, ...names];
  if (users.length === 0) return;
  draft.set('exclude.users', users);
  draft.note(
    'exclude',
    'fangate exempts clamd by itself. Remove any user who is listed only to keep clamd from scanning its own opens, root above all.',
  );
}

function importScanner(conf: ClamdOptions, draft: Draft): void {
  draft.set('scanner.clamd_conf', conf.file);
  const note = (text: string): void => draft.note('scanner', text);
  note("clamd's address and limits are read from clamd_conf.");
  const threads = conf.number('OnAccessMaxThreads');
  if (threads) {
    draft.set('scanner.workers', Math.min(threads, 1024));
    note("workers is from OnAccessMaxThreads, and is never above clamd's MaxThreads.");
  }
  const timeoutMs = conf.number('OnAccessCurlTimeout');
  if (timeoutMs) {
    const ms = Math.min(timeoutMs, 3_600_000);
    draft.set('scanner.timeout', ms % 1000 === 0 ? `${ms / 1000}s` : `${ms}ms`);
    note(
      'OnAccessCurlTimeout limited each step of talking to clamd. timeout limits the whole wait of an opener, queueing included.',
    );
  } else if (timeoutMs === 0)
    note('OnAccessCurlTimeout 0 has no equivalent: every wait has a limit, 5s by default.');
  const bytes = conf.size('OnAccessMaxFileSize');
  if (bytes) {
    draft.set('scanner.max_file_size', formatSize(Math.min(bytes, 2 * GiB)));
    note(
      'max_file_size is from OnAccessMaxFileSize, and is never above what clamd really reads. A larger file is now logged as an oversize fallback.',
    );
  } else
    note('clamonacc passed files above 5MiB unscanned. The default max_file_size here is 25MiB.');
  if (conf.text('OnAccessRetryAttempts')) {
    note(
      'OnAccessRetryAttempts has no equivalent: fangate reconnects by itself, and fails over to other addresses within the timeout.',
    );
  }
  if (conf.flag('OnAccessDenyOnError')) {
    draft.set('fallback', { timeout: 'deny', error: 'deny', overload: 'deny', oversize: 'allow' });
    draft.note(
      'fallback',
      'From OnAccessDenyOnError. As there, it has no effect in monitor mode, and oversize files still open.',
    );
  }
}

/** Has the shell expand the signature's name where clamd pasted it in, whatever quotes stand around it. */
function expandVirusName(command: string): string {
  const variable = '${CLAM_VIRUSEVENT_VIRUSNAME}';
  return command.replace(/\\[^%]|'[^']*'|"(?:\\.|[^"\\])*"|%v/g, (part) => {
    const expansion = part.startsWith('"')
      ? variable
      : part.startsWith("'")
        ? `'"${variable}"'`
        : `"${variable}"`;
    return part.split('%v').join(expansion);
  });
}

function importVirusEvent(conf: ClamdOptions, draft: Draft): void {
  const command = conf.text('VirusEvent');
  if (!command) return;
  draft.set('notify.command', ['/bin/sh', '-c', expandVirusName(command)]);
  draft.note(
    'notify',
    "From VirusEvent. It now runs as root, after the answer, with CLAM_VIRUSEVENT_FILENAME and CLAM_VIRUSEVENT_VIRUSNAME set. Remove VirusEvent from clamd.conf, or it runs twice and clamd's run delays the opener.",
  );
  if (command.includes('%f'))
    draft.note('notify', '%f is not replaced: use "$CLAM_VIRUSEVENT_FILENAME".');
}

/** Throws where there is nothing to watch, or an option has a value that clamd would refuse. */
export async function importClamonacc(conf: ClamdOptions): Promise<Imported> {
  const draft = new Draft();
  importWatches(conf, draft);
  await importExclusions(conf, draft);
  importScanner(conf, draft);
  importVirusEvent(conf, draft);
  for (const { name, line } of conf.options) {
    if (/OnAccess/i.test(name) && !TRANSLATED.includes(name)) {
      draft.note('', `LEFT OUT: ${name} on line ${line} is not an option that clamonacc uses.`);
    }
  }
  if (conf.malformed.size > 0) {
    const faults = [...conf.malformed]
      .toSorted((a, b) => a.line - b.line)
      .map(({ name, value, line }) =>
        escapeControls(`${conf.file}:${line}:1: clamd does not accept ${quote(value)} for ${name}`),
      );
    throw new PolicyError(faults);
  }
  const yaml = draft.toYaml(
    `fangate policy, imported from ${conf.file}. Stop clamonacc before you start fangate.`,
  );
  // Nothing is printed that `check` would refuse.
  await inspectText('imported policy', yaml);
  return { policy: draft.document.toJS(), yaml, notes: draft.notes.map(({ text }) => text) };
}
