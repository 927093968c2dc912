// Tells policies apart: by a hash, and by the keys in which two differ. Both go by what the files
// say, and by nothing that one host adds to it, such as uids and clamd's limits.
import { createHash } from 'node:crypto';
import { isDeepStrictEqual } from 'node:util';
import type { PolicyChange } from '../model/audit.js';
import type { Policy } from './policy.js';
import { watchSchema } from './schema.js';
import { parseSharedUrl } from './shared-cache.js';
import { isReplaced } from './sources.js';

const MAX_CHANGES = 100;
const MAX_ITEMS = 20;
const MAX_TEXT = 256;
/** For all the changes of one reload, which go into one log line. */
const MAX_BYTES = 12_000;

/** Values by their keys, such as `log.level`. */
type Keys = Map<string, unknown>;

function flatten(tree: object, prefix = ''): [string, unknown][] {
  return Object.entries(tree).flatMap(([key, value]: [string, unknown]) =>
    typeof value === 'object' && value !== null && !Array.isArray(value)
      ? flatten(value, `${prefix}${key}.`)
      : [[`${prefix}${key}`, value]],
  );
}

function keysOf({ written: { watch, ...rest } }: Policy): [Keys, Map<string, Keys>] {
  const watches = watch.map(({ path, ...own }) => [path, new Map(flatten(own))] as const);
  return [new Map(flatten(rest)), new Map(watches)];
}

/** Keys that mean nothing but through the watches that inherit them. */
const INHERITED = /^(mode|on_detect|on_unscannable|recheck|fallback\..*)$/;

/** The key that a watch's own key overrides, if any. */
function overridden(key: string): string | undefined {
  if (key === 'timeout' || key === 'max_file_size') return `scanner.${key}`;
  return INHERITED.test(key) ? key : undefined;
}

function meaningOf(key: string, value: unknown): unknown {
  if (key === 'cache.shared.url' && typeof value === 'string') {
    return { ...parseSharedUrl(value), shown: undefined };
  }
  return Array.isArray(value) && !isReplaced([key]) ? value.map(String).sort() : value;
}

function sorted<T>(map: Map<string, T>): [string, T][] {
  return [...map].sort(([a], [b]) => (a < b ? -1 : 1));
}

function canonical(keys: Keys): [string, unknown][] {
  return sorted(keys).map(([key, value]) => [key, meaningOf(key, value)]);
}

/** The hash is published, so the shared cache's password is not in it: it could be guessed from it. */
export function sha256Of(policy: Policy): string {
  const [keys, watches] = keysOf(policy);
  const meaning = [
    canonical(keys).filter(([key]) => !INHERITED.test(key)),
    sorted(watches).map(([path, own]) => [path, canonical(own)]),
  ];
  return createHash('sha256').update(JSON.stringify(meaning)).digest('hex');
}

function cut<T>(value: T): T | string {
  if (typeof value !== 'string' || value.length <= MAX_TEXT) return value;
  return `${value.slice(0, MAX_TEXT).replace(/\p{Cs}$/u, '')}...`;
}

function firstOf(items: unknown[]): unknown[] {
  const more = items.length - MAX_ITEMS;
  return [...items.slice(0, MAX_ITEMS).map(cut), ...(more > 0 ? [`and ${more} more`] : [])];
}

function lacking(items: unknown[], others: unknown[]): unknown[] {
  const known = new Set(others);
  return firstOf(items.filter((item) => !known.has(item)));
}

function shown(key: string, value: unknown): unknown {
  if (value === undefined) return 'default';
  if (!Array.isArray(value)) return cut(value);
  // Any argument may be a token, and so may the rest of a command line that was not split.
  if (key !== 'notify.command') return firstOf(value);
  return firstOf(value.map((word, at) => (at > 0 ? '***' : String(word).replace(/\s.*/s, ' ***'))));
}

function changeOf(key: string, before: unknown, after: unknown): PolicyChange[] {
  if (Array.isArray(before) && Array.isArray(after) && !isReplaced([key])) {
    const [added, removed] = [lacking(after, before), lacking(before, after)];
    return added.length + removed.length > 0 ? [{ key, added, removed }] : [];
  }
  if (isDeepStrictEqual(meaningOf(key, before), meaningOf(key, after))) return [];
  return [{ key, before: shown(key, before), after: shown(key, after) }];
}

function passwordChange(...policies: [Policy, Policy]): PolicyChange[] {
  const [before, after] = policies.map(
    ({ cache }) => cache.shared && parseSharedUrl(cache.shared.url).login?.password,
  );
  if (!before || !after || before === after) return [];
  return [{ key: 'cache.shared.url', before: 'the old password', after: 'a new password' }];
}

function bounded(changes: PolicyChange[]): PolicyChange[] {
  const kept: PolicyChange[] = [];
  const rest: string[] = [];
  let room = MAX_BYTES;
  // One long list must not push out the short changes that follow it.
  for (const change of changes) {
    const bytes = Buffer.byteLength(JSON.stringify(change));
    if (bytes > room || kept.length === MAX_CHANGES) rest.push(change.key);
    else {
      kept.push(change);
      room -= bytes;
    }
  }
  return rest.length > 0
    ? [...kept, { key: 'other_keys', added: firstOf(rest), removed: [] }]
    : kept;
}

/** A watch that only follows a key that it inherits is not listed beside that key. */
export function changesBetween(before: Policy, after: Policy): PolicyChange[] {
  const [[oldKeys, oldWatches], [newKeys, newWatches]] = [keysOf(before), keysOf(after)];
  const changes = [
    ...changeOf('watch', [...oldWatches.keys()], [...newWatches.keys()]),
    ...[...new Set([...newKeys.keys(), ...oldKeys.keys()])].flatMap((key) =>
      changeOf(key, oldKeys.get(key), newKeys.get(key)),
    ),
  ];
  if (!changes.some(({ key }) => key === 'cache.shared.url')) {
    changes.push(...passwordChange(before, after));
  }
  const defaults = new Map(flatten(watchSchema.parse({ path: '/' })));
  for (const [path, own] of newWatches) {
    const old = oldWatches.get(path);
    for (const [key, value] of own) {
      const parent = overridden(key);
      // A new watch inside an old one can weaken it, so what it sets for itself is listed too.
      const was = old ? old.get(key) : parent ? newKeys.get(parent) : defaults.get(key);
      if (parent && was === oldKeys.get(parent) && value === newKeys.get(parent)) continue;
      changes.push(...changeOf(`watch[${cut(path)}].${key}`, was, value));
    }
  }
  return bounded(changes);
}
