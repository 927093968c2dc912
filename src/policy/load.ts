// From a policy file to a Policy, or to a PolicyError that lists every fault.
import { resolve } from 'node:path';
import { escapeControls, messageOf, whyUnreadable } from '../model/printable.js';
import type { ClamdOptions } from './clamd-conf.js';
import { PolicyDocument, UNREADABLE, type KeyPath } from './document.js';
import { Findings, PolicyError } from './findings.js';
import type { Policy } from './policy.js';
import type { Watch } from '../model/watch.js';
import { readText } from './read-text.js';
import { loadClamdOptions, settleScanner } from './scanner-settings.js';
import { policySchema, unknownKey, watchSchema, type PolicyFile } from './schema.js';
import { quote } from './suggest.js';
import { lookUpUsers } from './users.js';
import { BadValue, readPath, readUser } from './values.js';

export { PolicyError };

export interface Inspection {
  policy: Policy;
  /** Holds the notes so far, and can place more. */
  findings: Findings;
  conf: ClamdOptions;
}

function applySchema(findings: Findings): PolicyFile | undefined {
  const { data, error } = policySchema.safeParse(findings.document.data);
  for (const issue of error?.issues ?? []) {
    if (issue.code === 'unrecognized_keys') {
      for (const key of issue.keys) findings.fault(issue.path, unknownKey(key, issue), key);
    } else if (findings.document.valueAt(issue.path) !== UNREADABLE) {
      findings.fault(issue.path, issue.message);
    }
  }
  return data;
}

/**
 * The sound values of a list, each with its place, even when the schema has refused something else.
 * `within` leads from an item to its value.
 */
function soundValues<T>(
  { document }: Findings,
  list: KeyPath,
  read: (text: string) => T,
  ...within: string[]
): [KeyPath, T][] {
  const items = document.valueAt(list);
  const paths = Array.isArray(items) ? items.map((_, at) => [...list, at, ...within]) : [list];
  return paths.flatMap((path): [KeyPath, T][] => {
    const text = document.valueAt(path);
    try {
      return typeof text === 'string' ? [[path, read(text)]] : [];
    } catch (error) {
      if (error instanceof BadValue) return [];
      throw error;
    }
  });
}

function refuseRepeatedWatches(findings: Findings): void {
  const firsts = new Map<string, KeyPath>();
  for (const [place, path] of soundValues(findings, ['watch'], readPath, 'path')) {
    const first = firsts.get(path);
    if (first) {
      const { line } = findings.document.positionOf(findings.document.offsetOf(first));
      findings.fault(place, `${quote(path)} is already watched on line ${line}; keep one of them`);
    } else firsts.set(path, place);
  }
}

function refuseHalfOfSharing(findings: Findings): void {
  const shared = ['cache', 'shared'];
  const has = (key: string): boolean => Boolean(findings.document.valueAt([...shared, key]));
  if (has('url') && !has('key_file')) {
    findings.fault(shared, "url needs key_file, a file that holds the fleet's secret key", 'url');
  }
  if (has('key_file') && !has('url')) {
    findings.fault(shared, 'key_file needs url, the server that the fleet shares', 'key_file');
  }
}

/** What a user who cannot be looked up comes to. Early in a boot, a directory service is not there. */
type Strangers = 'fault' | 'note';

async function excludedUids(findings: Findings, strangers: Strangers): Promise<number[]> {
  const users = soundValues(findings, ['exclude', 'users'], readUser);
  const found = await lookUpUsers(
    users.map(([, user]) => user).filter((user) => typeof user === 'string'),
  );
  const uids = new Set<number>();
  for (const [place, user] of users) {
    const uid = typeof user === 'number' ? user : found.get(user);
    const name = quote(String(user));
    if (typeof uid === 'number') uids.add(uid);
    else if (uid === 'unknown')
      findings[strangers](place, `there is no user ${name}; write a known name or a uid`);
    else
      findings[strangers](
        place,
        `looking up the user ${name} took too long; write the uid instead`,
      );
  }
  return [...uids];
}

function settleWatch(
  watch: PolicyFile['watch'][number],
  file: PolicyFile,
  scanner: Policy['scanner'],
): Watch {
  return {
    path: watch.path,
    optional: watch.optional,
    events: [...new Set(watch.events)],
    mode: watch.mode ?? file.mode,
    on_detect: watch.on_detect ?? file.on_detect,
    on_unscannable: watch.on_unscannable ?? file.on_unscannable,
    recheck: watch.recheck ?? file.recheck,
    fallback: { ...file.fallback, ...watch.fallback },
    timeoutMs: watch.timeout ?? scanner.timeoutMs,
    maxFileSizeBytes: Math.min(
      watch.max_file_size ?? scanner.maxFileSizeBytes,
      scanner.clamd.maxFileSizeBytes,
    ),
    exclude: {
      ...watch.exclude,
      uids: watch.exclude.users.filter((user) => typeof user === 'number'),
    },
  };
}

function settleCache(cache: PolicyFile['cache']): Policy['cache'] {
  const { entries, max_age, kernel, stored, shared } = cache;
  const { url, key_file } = shared;
  return {
    entries,
    maxAgeMs: max_age,
    kernel,
    stored: entries > 0 ? stored : 0,
    shared: entries > 0 && url && key_file ? { url, keyFile: key_file } : null,
  };
}

/** `name` is what the faults call the text. `directories` are watched too, with the default events. */
export async function inspectText(
  name: string,
  text: string,
  directories: string[] = [],
  strangers: Strangers = 'fault',
): Promise<Inspection> {
  const findings = new Findings(name, PolicyDocument.parse(text));
  if (findings.document.data === undefined) throw new PolicyError(findings.faults);
  const file = applySchema(findings);
  refuseRepeatedWatches(findings);
  refuseHalfOfSharing(findings);
  const [uids, conf] = await Promise.all([
    excludedUids(findings, strangers),
    loadClamdOptions(findings),
  ]);
  const scanner = file && (await settleScanner(file.scanner, conf, findings));
  if (!file || !scanner || findings.faults.length > 0) throw new PolicyError(findings.faults);

  const added = [...new Set(directories)].filter(
    (path) => !file.watch.some((watch) => watch.path === path),
  );
  const watches = [...file.watch, ...added.map((path) => watchSchema.parse({ path: `${path}/` }))];
  const { exclude, allow, block, cache, state, quarantine, notify, control, metrics, log } = file;
  const policy = {
    watch: watches.map((watch) => settleWatch(watch, file, scanner)),
    exclude: { ...exclude, uids },
    allow,
    block,
    scanner,
    cache: settleCache(cache),
    state,
    history: { maxAgeMs: file.history.max_age, maxEntries: file.history.max_entries },
    quarantine: {
      directory: quarantine.directory,
      maxAgeMs: quarantine.max_age,
      maxSizeBytes: quarantine.max_size,
    },
    notify,
    control,
    metrics,
    log,
  };
  return { policy, findings, conf };
}

export async function inspectPolicy(
  file: string,
  directories?: string[],
  strangers?: Strangers,
): Promise<Inspection> {
  const text = await readText(file).catch((error: unknown) => {
    throw new PolicyError([
      escapeControls(`${file}:1:1: cannot read the policy: ${whyUnreadable(error)}`),
    ]);
  });
  return inspectText(file, text, directories, strangers);
}

export async function loadPolicy(file: string, strangers?: Strangers): Promise<Policy> {
  return (await inspectPolicy(file, [], strangers)).policy;
}

/** The policy of `run --watch`: the file's, or else the defaults, with these directories watched too. */
export async function policyForWatches(directories: string[], file?: string): Promise<Policy> {
  const paths = directories.map((directory) => {
    try {
      // The slash marks any white space at the end of the name as meant.
      return readPath(directory && `${resolve(directory)}/`);
    } catch (error) {
      throw new PolicyError([escapeControls(`--watch: ${messageOf(error)}`)]);
    }
  });
  if (file !== undefined) return (await inspectPolicy(file, paths)).policy;
  const watch = [...new Set(paths)].map((path) => ({ path: `${path}/` }));
  return (await inspectText('--watch', JSON.stringify({ version: 1, watch }))).policy;
}
