// What the queue stores. Each file is one JSON object with a `version`, in gzip, whose checksum
// shows any damage. A journal has such an object on each line, as plain text. A name is a string
// with a character for each byte.
import { gunzipSync, gzipSync } from 'node:zlib';
import type { output, ZodMiniType } from 'zod/mini';
import type { Decision } from '../model/decision.js';
import type { Raw } from '../model/raw.js';
import { z } from '../policy/zod.js';

const VERSION = 1;
const MAX_BYTES = 64 * 2 ** 20;

const raw = z.custom<Raw>((value) => typeof value === 'string');
const time = z.int().check(z.nonnegative());
const int32 = z.int().check(z.gte(0), z.lt(2 ** 31));
const home = { filesystem: z.string(), device: z.string() };
const use = {
  cause: z.enum(['opened', 'opened_to_write', 'written', 'unheard', 'rechecked', 'swept']),
  access: z.enum(['open', 'exec', 'read', 'write']),
  path: raw,
  opener: z.object({ pid: int32, uid: z.int(), exe: raw, login_uid: z.int(), cgroup: raw }),
  presumed: z.optional(z.boolean()),
};

const logged = z.object({ file_id: z.string(), opener: z.object({ pid: int32 }) });

const file = z.object({
  ...home,
  handle: raw,
  inode: z.optional(z.string()),
  lies: z.optional(raw),
  liesAt: z.optional(time),
  judgedAt: z.optional(raw),
  uses: z.array(z.object(use)).check(z.minLength(1)),
  earlierNames: z.optional(z.array(raw)),
  queuedAt: time,
  byName: z.optional(z.boolean()),
  afterWriters: z.optional(z.boolean()),
  threat: z.optional(
    z.object({
      epoch: z.string(),
      // Another process than the one that wrote this only names it in the log.
      decision: z.custom<Omit<Decision, 'path'>>((value) => logged.safeParse(value).success),
      size: z.number(),
      modifiedNs: z.string().check(z.regex(/^\d+$/)),
    }),
  ),
  postponedAt: z.optional(time),
  unclosedAt: z.optional(time),
  failures: z.optional(int32),
});

const tree = z.object({
  ...home,
  ...use,
  extent: z.enum(['directory', 'tree', 'departed']),
  handle: raw,
  /** Only the files that changed from then on. */
  since: time,
  queuedAt: time,
  /** A walk that was interrupted had dealt with this directory, and all before it. */
  after: z.optional(raw),
});

const debt = z.object({
  cause: z.enum(['written', 'unheard']),
  since: time,
  queuedAt: time,
  after: z.optional(raw),
});

const area = z.object({
  /** The watch's path, as the policy has it. */
  watch: z.string(),
  top: raw,
  /** Of the mount that holds `top`. */
  point: raw,
  /** Every change before this has been dealt with, is in the backlog, or is among the `debts`. */
  since: time,
  /** The inode of `top`. */
  root: z.optional(z.string()),
  /** The walks that it is owed. */
  debts: z.array(debt),
});

const segment = z.object({
  name: z.string().check(z.regex(/^files-[0-9a-f]+$/)),
  count: int32,
  oldest: time,
  /** Its files wait for the quarantine. */
  threats: z.optional(z.boolean()),
});

/** A part of the backlog. It is written once, and removed once it has been read. */
export const SEGMENT = z.object({ files: z.array(z.object({ file, dueAt: time, restMs: time })) });

/** All else, as it was at one moment. It is replaced whole. */
export const CHECKPOINT = z.object({
  files: z.array(file),
  segments: z.array(segment),
  trees: z.array(tree),
  areas: z.array(area),
  /** Each watch that scans writes, and the time up to which its areas are all among those. */
  watches: z.array(z.tuple([z.string(), time])),
  reported: z.array(z.string()),
});

/** By area, what known-directories.ts keeps. */
export const DIRECTORIES = z.object({ areas: z.array(z.tuple([z.string(), z.base64()])) });

const JOURNALED = z.union([z.object({ file }), z.object({ tree })]);

export type Journaled = output<typeof JOURNALED>;
export type Spilled = output<typeof SEGMENT>['files'][number];
export type Checkpoint = output<typeof CHECKPOINT>;
export type StoredSegment = output<typeof segment>;
export type StoredArea = output<typeof area>;
export type Debt = output<typeof debt>;
export type Tree = output<typeof tree>;

function spell(content: object): string {
  return JSON.stringify({ version: VERSION, ...content });
}

/** Undefined if it is damaged. */
function parse<T>(schema: ZodMiniType<T>, text: () => string): T | undefined {
  let json: { version?: unknown } | null;
  try {
    json = JSON.parse(text()) as typeof json;
  } catch {
    return undefined;
  }
  if (typeof json?.version === 'number' && json.version !== VERSION)
    throw new Error(`has format version ${json.version}, which this fangate does not know`);
  return json?.version === VERSION ? schema.safeParse(json).data : undefined;
}

export function encode(content: object): Buffer {
  return gzipSync(spell(content), { level: 1 });
}

/** Throws with the end of a sentence about the file. */
export function decode<T>(schema: ZodMiniType<T>, bytes: Buffer): T {
  const content = parse(schema, () => gunzipSync(bytes, { maxOutputLength: MAX_BYTES }).toString());
  if (content === undefined) throw new Error('is damaged');
  return content;
}

/** It ends the line before, which a full disk may have cut short. */
export function encodeLine(entry: Journaled): string {
  return `\n${spell(entry)}`;
}

/** A crash can leave half a line, which gives undefined. Throws for an unknown version. */
export function decodeLine(line: string): Journaled | undefined {
  return parse(JOURNALED, () => line);
}
