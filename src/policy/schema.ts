// The policy file's one schema. It gives the types, the defaults, the faults and the JSON Schema.
// Every single value reaches it as the text that was written (see document.ts).
import type * as Z from 'zod/mini';
import { DEFAULT_CONTROL_SOCKET } from './defaults.js';
import { readSharedUrl } from './shared-cache.js';
import { closest, oneOf, quote } from './suggest.js';
import * as values from './values.js';
import { z } from './zod.js';

type Json = Z.core.JSONSchema.BaseSchema;
type Schema<T> = Z.ZodMiniType<T>;

/** What the JSON Schema says of each part, beyond what zod can tell by itself. */
const annotations = z.registry<Record<string, unknown>>();

function annotate<S extends Z.ZodMiniType>(schema: S, json: Json): S {
  annotations.add(schema as Z.ZodMiniType, json);
  return schema;
}

function kindOf(input: unknown): string {
  if (typeof input === 'string') return quote(input);
  return input === null ? 'nothing' : Array.isArray(input) ? 'a list' : 'keys and values';
}

/** A single value. `json` describes its usual spelling; `read` may take others too. */
function single<T>(json: Json, read: (text: string) => T): Schema<T> {
  const reader = z.transform((input: unknown, context): T => {
    try {
      if (typeof input === 'string') return read(input);
      if (input === undefined) throw new values.BadValue('it is missing');
      const wanted = json.enum ? oneOf(json.enum.map(String)) : 'a single value';
      throw new values.BadValue(`expected ${wanted}, but found ${kindOf(input)}`);
    } catch (error) {
      if (!(error instanceof values.BadValue)) throw error;
      context.issues.push({ code: 'custom', message: error.message, input });
      return z.NEVER;
    }
  });
  return z.pipe(annotate(z.unknown(), json), reader);
}

/** Shapes the input before `schema` sees it. The JSON Schema shows `schema` alone. */
function lenient<T>(shape: (input: unknown) => unknown, schema: Schema<T>): Schema<T> {
  return z.pipe(z.transform(shape), schema);
}

/** A key with nothing after it is an empty list, and a single value is a list of one. */
function list<T>(item: Schema<T>, ifEmpty?: string): Schema<T[]> {
  const array = z.array(item, {
    error: ({ input }) => `expected a list, but found ${kindOf(input)}`,
  });
  return lenient(
    (input) => (typeof input === 'string' ? [input] : (input ?? [])),
    ifEmpty ? array.check(z.refine((items) => items.length > 0, ifEmpty)) : array,
  );
}

/** For each key, the sections that have it, to say where a misplaced one belongs. */
const homes = new Map<string, string[]>();

/** The message of an `unrecognized_keys` issue lists the known keys; see unknownKey. */
function keys<S extends Z.core.$ZodLooseShape>(
  home: string,
  shape: S,
): Z.ZodMiniObject<S, Z.core.$strict> {
  const known = Object.keys(shape);
  for (const name of known) homes.set(name, [...new Set(homes.get(name)).add(home)]);
  return z.strictObject(shape, {
    error: ({ code, input }) =>
      code === 'unrecognized_keys'
        ? known.join(' ')
        : `expected keys such as "${known[0]}: ...", but found ${kindOf(input)}`,
  });
}

export function unknownKey(name: string, issue: Z.core.$ZodIssueUnrecognizedKeys): string {
  const known = issue.message.split(' ');
  const home = homes.get(name);
  const guess = closest(name, known);
  if (/^(include|import)s?(_\w+)?$/i.test(name)) {
    return `unknown key ${quote(name)}; to read more files, put them in NAME.d/ beside NAME.yaml, and to protect a directory, list it under watch`;
  }
  const hint = guess
    ? `did you mean ${quote(guess)}?`
    : home
      ? `it belongs ${oneOf(home)}`
      : `the keys here are ${known.join(', ')}`;
  // Within { }, a comma in a URL's password makes a key of the rest.
  return `unknown key ${quote(name.replace(/.*@/s, '***@'))}; ${hint}`;
}

const readOnlyAtStart = new WeakSet<object>();

/** The keys that a running daemon cannot change. Policy has each under the same two names. */
export const RESTART_KEYS: [section: string, key: string][] = [];

function needsRestart<T>(schema: Schema<T>): Schema<T> {
  readOnlyAtStart.add(schema);
  const json = annotations.get(schema) ?? {};
  return annotate(schema, {
    ...json,
    description: `${String(json['description'])} A change needs a restart.`,
  });
}

function section<S extends Z.core.$ZodLooseShape>(
  name: string,
  description: string,
  shape: S,
): Schema<Z.output<Z.ZodMiniObject<S, Z.core.$strict>>> {
  for (const [key, schema] of Object.entries<object>(shape)) {
    if (readOnlyAtStart.has(schema)) RESTART_KEYS.push([name, key]);
  }
  const object = lenient((input) => input ?? {}, keys(`under ${name}`, shape));
  return annotate(z.prefault(object, {}), { description });
}

/** A key with a default, which is given as the file would spell it. */
function key<T>(
  schema: Schema<T>,
  byDefault: string | number | boolean | null | string[],
  description: string,
): Schema<T> {
  const written = typeof byDefault === 'object' ? byDefault : String(byDefault);
  return annotate(z.prefault(schema, written as never), { description, default: byDefault });
}

/** A key whose default comes from elsewhere. */
function optional<T>(schema: Schema<T>, description: string): Z.ZodMiniOptional<Schema<T>> {
  return annotate(z.optional(schema), { description });
}

function choice<const T extends string>(...choices: T[]): Schema<T> {
  return single({ enum: choices }, (text) => values.readChoice(text, choices));
}

function integer(minimum: number, maximum: number): Schema<number> {
  return single({ type: 'integer', minimum, maximum }, (text) =>
    values.readInteger(text, minimum, maximum),
  );
}

const DURATION: Json = { type: 'string', pattern: '^([0-9.]+ *[A-Za-z]+ *)+$' };
const SIZE: Json = {
  type: ['string', 'integer'],
  pattern: '^[0-9.]+ *[A-Za-z]+$',
  minimum: values.KiB,
};

function duration(max: string): Schema<number> {
  return single(DURATION, (text) => values.readDuration(text, max));
}

/** A limit on what is kept. */
function limit(json: Json, read: (text: string) => number, ifZero: string): Schema<number> {
  return single(json, (text) => {
    values.refuseZero(text, ifZero);
    return read(text);
  });
}

const ABSOLUTE: Json = { type: 'string', pattern: '^/' };
const path = single(ABSOLUTE, values.readPath);
const name = single({ type: 'string' }, values.readName);
const mode = choice('enforce', 'monitor');
const onDetect = choice('deny', 'quarantine');
const onUnscannable = choice('log', 'notify', 'quarantine');
const recheck = choice('wait', 'background');
const flag = single({ type: 'boolean' }, values.readBoolean);
const answer = choice('allow', 'deny');
const size = single(SIZE, values.readSize);
const filesystem = single({ type: 'string' }, values.readFilesystem);
const glob = single({ type: 'string', pattern: '^(/|\\*\\*)' }, values.readGlob);
const user = single({ type: ['string', 'integer'] }, values.readUser);
const sha256 = single({ type: 'string', pattern: '^[0-9a-fA-F]{64}$' }, values.readSha256);
const ADDRESS: Json = { type: 'string', pattern: '^(/|tcp://.+:[0-9]+$)' };
const addresses = annotate(list(single(ADDRESS, values.readAddress), 'name at least one address'), {
  ...ADDRESS,
  type: ['string', 'array'],
});
const listen = single({ type: 'string', pattern: '^.+:[0-9]+$' }, (text) =>
  values.readHostAndPort(text, '127.0.0.1:9781'),
);
const sharedUrl = single({ type: 'string', pattern: '^(rediss?|unix)://' }, readSharedUrl);
const keyFile = single(ABSOLUTE, values.readKeyPath);
const version = single({ const: 1 }, (text) => {
  if (/^1(\.0)?$/.test(text)) return 1;
  throw new values.BadValue(`${quote(text)} is not a version that this fangate reads; write 1`);
});
// Not a `list`: a single string would pass for a command line, which nothing here splits.
const command = lenient(
  (input) => input ?? [],
  z
    .array(
      single({ type: ['string', 'number'] }, (text) => text),
      'no shell runs it, so write a list of words, such as [/usr/bin/logger, -t, fangate]',
    )
    .check(z.refine((words) => words[0] !== '', "the program's name is empty")),
);

export const watchSchema = keys('in a watch', {
  path: annotate(single(ABSOLUTE, values.readPath), {
    description:
      'A directory or mount point, with all that is mounted below it. It may hold * and ?.',
  }),
  optional: key(flag, false, 'With true, its absence is no problem.'),
  events: key(
    list(
      choice('open', 'exec', 'read', 'write'),
      'name at least one of open, exec, read and write',
    ),
    ['open', 'exec'],
    'What leads to a scan.',
  ),
  mode: optional(mode, 'Overrides mode for this watch.'),
  on_detect: optional(onDetect, 'Overrides on_detect for this watch.'),
  on_unscannable: optional(onUnscannable, 'Overrides on_unscannable for this watch.'),
  recheck: optional(recheck, 'Overrides recheck for this watch.'),
  timeout: optional(duration('1h'), 'Overrides scanner.timeout for this watch.'),
  max_file_size: optional(size, 'Overrides scanner.max_file_size for this watch.'),
  exclude: section(
    "a watch's exclude",
    'What is not scanned in this watch, beside what exclude names.',
    {
      paths: key(list(glob), [], 'Globs with *, ** and ?, matched against the whole path.'),
      executables: key(list(path), [], 'Programs whose opens are not scanned here.'),
      users: key(list(user), [], 'Names or uids of users whose opens are not scanned here.'),
    },
  ),
  fallback: section('fallback', 'Overrides fallback for this watch, key by key.', {
    timeout: optional(answer, 'Overrides fallback.timeout.'),
    error: optional(answer, 'Overrides fallback.error.'),
    overload: optional(answer, 'Overrides fallback.overload.'),
    oversize: optional(answer, 'Overrides fallback.oversize.'),
    encrypted: optional(z.nullable(answer), 'Overrides fallback.encrypted.'),
    stopped: optional(answer, 'Overrides fallback.stopped.'),
  }),
});

export const policySchema = keys('at the top level', {
  version: annotate(version, { description: 'The version of this format.' }),
  mode: key(mode, 'enforce', 'monitor scans and logs, but never delays, denies or quarantines.'),
  on_detect: key(onDetect, 'deny', 'What an infected file gets. quarantine also denies.'),
  on_unscannable: key(
    onUnscannable,
    'log',
    'What an oversize or encrypted file gets. quarantine also notifies.',
  ),
  recheck: key(
    recheck,
    'wait',
    'With background, an opener may go ahead on an earlier clean verdict while the file is scanned again.',
  ),
  watch: annotate(list(watchSchema), {
    description: 'What to protect. The longest matching path wins.',
  }),
  exclude: section('exclude', 'What is never scanned.', {
    paths: key(list(glob), [], 'Globs with *, ** and ?, matched against the whole path.'),
    executables: key(list(path), [], 'Programs whose opens are not scanned.'),
    users: key(list(user), [], 'Names or uids of users whose opens are not scanned.'),
    filesystems: key(list(filesystem), [], 'Filesystem types, beside the pseudo filesystems.'),
  }),
  allow: section('allow', 'False positives: still logged, but not denied.', {
    sha256: key(list(sha256), [], 'SHA-256 sums of files to allow.'),
    signatures: key(list(name), [], 'Exact names of signatures to allow.'),
  }),
  block: section('block', 'Files that are denied whatever clamd says.', {
    sha256: key(list(sha256), [], 'SHA-256 sums of files to deny.'),
    lists: key(list(path), [], 'Files with one such sum on each line.'),
  }),
  scanner: section('scanner', 'How to reach clamd, and how much to ask of it.', {
    clamd_conf: optional(
      z.nullable(path),
      "clamd's configuration, for its address and limits. Default: the distribution's. null reads none.",
    ),
    address: optional(
      addresses,
      'A socket path, tcp://host:port, or a list of them. Default: from clamd.conf.',
    ),
    workers: key(
      integer(1, 1024),
      10,
      "Scans at once for each address, at most clamd's MaxThreads.",
    ),
    timeout: key(duration('1h'), '5s', "From an event's arrival to its answer, queueing included."),
    max_file_size: key(size, '25MiB', 'Larger files are oversize. At most what clamd reads.'),
  }),
  fallback: section('fallback', 'The answer when there is no verdict.', {
    timeout: key(answer, 'allow', 'No verdict came within scanner.timeout.'),
    error: key(answer, 'allow', 'The scanner is down, or replied with an error.'),
    overload: key(answer, 'allow', 'The queue or the descriptor budget is full.'),
    oversize: key(answer, 'allow', 'The file is above max_file_size, or clamd hit a limit.'),
    encrypted: key(
      z.nullable(answer),
      null,
      'clamd says that the file is encrypted. With null, that is a detection.',
    ),
    stopped: key(answer, 'allow', 'The daemon is not running. deny needs the guard.'),
  }),
  cache: section('cache', 'Remembered verdicts.', {
    entries: key(
      integer(0, 10_000_000),
      200_000,
      'The most verdicts to keep in memory. 0 also turns off stored and shared ones.',
    ),
    max_age: key(
      duration('365d'),
      '1h',
      "How long the gate's table is believed before a file is hashed again.",
    ),
    kernel: key(
      flag,
      true,
      'Let the kernel skip clean files that only root can write, and directories that no watch wants.',
    ),
    stored: key(integer(0, 100_000_000), 1_000_000, 'The most verdicts to keep on disk.'),
    shared: section('cache.shared', 'Verdicts that hosts share through Valkey or Redis.', {
      url: key(z.nullable(sharedUrl), null, 'redis://, rediss:// or unix://, or null for none.'),
      key_file: key(z.nullable(keyFile), null, "A file that holds the fleet's secret key."),
    }),
  }),
  state: section('state', 'What outlasts a restart.', {
    directory: needsRestart(
      key(
        path,
        '/var/lib/fangate',
        'Holds the stored verdicts, the background queue and the history.',
      ),
    ),
  }),
  history: section('history', 'What "fangate history" shows.', {
    max_age: key(
      limit(
        DURATION,
        values.readAge,
        'write an age such as 400d, or max_entries: 0 for no history',
      ),
      '400d',
      'Older entries are removed.',
    ),
    max_entries: key(integer(0, 100_000_000), 1_000_000, 'The most entries to keep. 0 keeps none.'),
  }),
  quarantine: section('quarantine', 'Where infected files go.', {
    directory: key(
      path,
      '/var/lib/fangate/quarantine',
      'Holds quarantined files and their records.',
    ),
    max_age: key(
      z.nullable(limit(DURATION, values.readAge, 'write an age such as 90d, or null for no limit')),
      null,
      'Older entries are deleted. null keeps them.',
    ),
    max_size: key(
      z.nullable(limit(SIZE, values.readSize, 'write a size such as 10GiB, or null for no limit')),
      null,
      'Above this the oldest entries are deleted. null sets no limit.',
    ),
  }),
  notify: section('notify', 'Telling others of a detection.', {
    command: key(
      command,
      [],
      'A program and its arguments. It gets the detection as JSON on stdin.',
    ),
  }),
  control: section('control', 'How commands reach the daemon.', {
    socket: needsRestart(
      key(single(ABSOLUTE, values.readSocketPath), DEFAULT_CONTROL_SOCKET, 'The control socket.'),
    ),
  }),
  metrics: section('metrics', 'Prometheus metrics.', {
    listen: needsRestart(key(z.nullable(listen), null, 'host:port, or null for none.')),
  }),
  log: section('log', 'Logging.', {
    level: key(
      choice('trace', 'debug', 'info', 'warn', 'error'),
      'info',
      'The least level logged.',
    ),
  }),
});

/** The policy file with its own defaults filled in, before clamd.conf has had its say. */
export type PolicyFile = Z.output<typeof policySchema>;

export function policyJsonSchema(): Json {
  const json = z.toJSONSchema(policySchema, {
    target: 'draft-7',
    io: 'input',
    metadata: annotations,
    // zod drops the default of anything that is transformed.
    override: ({ zodSchema, jsonSchema }) =>
      void Object.assign(jsonSchema, annotations.get(zodSchema)),
  });
  // It serves for drop-ins too, which need no key.
  return { title: 'fangate policy', ...json, required: [] };
}
