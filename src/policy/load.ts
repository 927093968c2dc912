// From a policy's files to a Policy, or to a PolicyError that lists every fault.
import { resolve } from 'node:path';
import { escapeControls, messageOf, whyUnreadable } from '../model/printable.js';
import type { Exclusions, Watch } from '../model/watch.js';
import type { ClamdOptions } from './clamd-conf.js';
import { PolicyDocument } from './document.js';
import { readDropIns, type DropIn } from './drop-ins.js';
import { Findings, PolicyError } from './findings.js';
import type { Policy } from './policy.js';
import { readText } from './read-text.js';
import { loadClamdOptions, settleScanner, sizeCeiling } from './scanner-settings.js';
import { watchSchema, type PolicyFile } from './schema.js';
import { Sources } from './sources.js';
import { quote } from './suggest.js';
import { lookUpUsers, type Lookup } from './users.js';
import { validate } from './validate.js';
import { readPath } from './values.js';
import { spellPolicy } from './written.js';

export { PolicyError };

export interface Inspection {
  policy: Policy;
  /** The files merged, with only what each watch sets for itself. */
  merged: PolicyFile;
  /** Holds the notes so far, and can place more. */
  findings: Findings;
  conf: ClamdOptions;
}

type Users = Map<string, Lookup>;

/** A missing user is no fault: one policy serves many hosts, and early in a boot LDAP is not there. */
async function findExcludedUsers(file: PolicyFile, findings: Findings): Promise<[Users, string[]]> {
  const names = [file, ...file.watch].flatMap(({ exclude }, index) =>
    exclude.users.flatMap((name, at) => {
      const place = [...(index > 0 ? ['watch', index - 1] : []), 'exclude', 'users', at];
      return typeof name === 'string' ? [{ name, place }] : [];
    }),
  );
  const users = await lookUpUsers(names.map(({ name }) => name));
  const missing = new Findings(findings.sources);
  for (const { name, place } of names) {
    const found = users.get(name);
    if (typeof found === 'number') continue;
    const message =
      found === 'unknown'
        ? `there is no user ${quote(name)} on this host, so this excludes nobody`
        : `looking up the user ${quote(name)} took too long, so this excludes nobody; write the uid instead`;
    for (const each of [findings, missing]) each.note(place, message);
  }
  return [users, missing.notes];
}

function withUids<T extends Omit<Exclusions, 'uids'>>(exclude: T, users: Users): T & Exclusions {
  const found = exclude.users.map((user) => (typeof user === 'number' ? user : users.get(user)));
  return { ...exclude, uids: [...new Set(found.filter((uid) => typeof uid === 'number'))] };
}

function settleWatch(
  watch: PolicyFile['watch'][number],
  file: PolicyFile,
  scanner: Policy['scanner'],
  users: Users,
): Watch {
  const [, ceiling] = sizeCeiling(scanner.clamd, scanner.addresses);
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
    maxFileSizeBytes: Math.min(watch.max_file_size ?? scanner.maxFileSizeBytes, ceiling),
    exclude: withUids(watch.exclude, users),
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
  dropIns: DropIn[] = [],
): Promise<Inspection> {
  const main = { file: name, document: PolicyDocument.parse(text) };
  const findings = new Findings(new Sources(main, dropIns));
  const merged = validate(findings);
  const conf = await loadClamdOptions(findings);
  if (!merged) throw new PolicyError(findings.faults);
  const [scanner, [users, notes]] = await Promise.all([
    settleScanner(merged, conf, findings),
    findExcludedUsers(merged, findings),
  ]);
  if (findings.faults.length > 0) throw new PolicyError(findings.faults);

  const added = [...new Set(directories)]
    .filter((path) => !merged.watch.some((watch) => watch.path === path))
    .map((path) => watchSchema.parse({ path: `${path}/` }));
  const file = { ...merged, watch: [...merged.watch, ...added] };
  const { exclude, allow, block, cache, state, quarantine, notify, control, metrics, log } = file;
  const policy = {
    watch: file.watch.map((watch) => settleWatch(watch, file, scanner, users)),
    exclude: withUids(exclude, users),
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
    written: spellPolicy(file),
    notes,
  };
  return { policy, merged, findings, conf };
}

export async function inspectPolicy(file: string, directories?: string[]): Promise<Inspection> {
  const text = await readText(file).catch((error: unknown) => {
    throw new PolicyError([
      escapeControls(`${file}:1:1: cannot read the policy: ${whyUnreadable(error)}`),
    ]);
  });
  return inspectText(file, text, directories, await readDropIns(file));
}

export async function loadPolicy(file: string): Promise<Policy> {
  return (await inspectPolicy(file)).policy;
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
