// The stored format: what is kept about a file, and how its content is scrambled. Every later
// release must read it, so a field is never removed or given a new meaning within a version.
// docs/operating.md describes it.
import { createCipheriv, createHash } from 'node:crypto';
import type { BigIntStats } from 'node:fs';
import type { FileHandle } from 'node:fs/promises';
import type { output } from 'zod/mini';
import { z } from '../policy/zod.js';
import { chunksOf } from '../sys/digest.js';

const hex64 = z.string().check(z.regex(/^[0-9a-f]{64}$/));
const natural = z.int().check(z.nonnegative());
const nanoseconds = z.string().check(z.regex(/^-?\d+$/));

const schema = z.looseObject({
  version: z.literal(1),
  time: z.iso.datetime(),
  path_base64: z.base64(),
  /** False when the path did not lead to the file in the daemon's own view of the tree. */
  path_verified: z.boolean(),
  /** Further names under which the same inode was detected. */
  other_paths_base64: z.array(z.base64()),
  file_id: z.string(),
  size: natural,
  sha256: hex64,
  uid: natural,
  gid: natural,
  mode: z.string().check(z.regex(/^[0-7]{4}$/)),
  atime_ns: nanoseconds,
  mtime_ns: nanoseconds,
  ctime_ns: nanoseconds,
  xattrs: z.array(z.object({ name: z.string(), value_base64: z.base64() })),
  /** Empty for a file that was taken because it could not be scanned. `reason` then says why. */
  signature: z.string(),
  reason: z.optional(z.string()),
  /** Of the signatures that judged it, where that was known. */
  signatures_version: z.optional(z.string()),
  access: z.string(),
  opener: z.object({
    pid: z.int(),
    uid: z.int(),
    exe: z.string(),
    login_uid: z.int(),
    cgroup: z.string(),
  }),
  key: hex64,
});

export type QuarantineRecord = output<typeof schema>;

export function parseRecord(text: string): QuarantineRecord {
  const json: unknown = JSON.parse(text);
  const version = z.object({ version: z.int() }).safeParse(json).data?.version ?? 1;
  if (version > 1) throw new Error(`it has format version ${version}, which needs a newer fangate`);
  const result = schema.safeParse(json);
  if (result.success) return result.data;
  const fields = result.error.issues.map((issue) => issue.path.join('.') || 'every field');
  throw new Error(`it lacks a valid ${fields.join(', ')}`);
}

export function textOf(record: QuarantineRecord): string {
  return `${JSON.stringify(record, null, 2)}\n`;
}

export const ID_PATTERN = /^[0-9a-f]{16}$/;

function idFrom(...identity: (string | bigint)[]): string {
  return createHash('sha256').update(identity.join(':')).digest('hex').slice(0, 16);
}

/** The same inode with the same content always gets the same id, so it is held only once. */
export function idOf(stats: BigIntStats, sha256: string): string {
  return idFrom(stats.dev, stats.ino, stats.birthtimeNs, stats.mtimeNs, sha256);
}

/** For the one copy of a file that is left in place, however often it changes. */
export function leftIdOf(stats: BigIntStats, signature = ''): string {
  return idFrom('left', stats.dev, stats.ino, stats.birthtimeNs, stats.uid, signature);
}

/** The same for a database's file, which may be a new inode each time that it is saved. */
export function databaseIdOf(path: Buffer, { uid }: BigIntStats, signature = ''): string {
  return idFrom('database', path.toString('base64'), uid, signature);
}

/**
 * Copies through AES-256-CTR, which is its own inverse, and gives the SHA-256 of the plain side.
 * The key is no secret from root: it only has to leave nothing for a loader or a scanner to see.
 */
export async function copyThroughCipher(
  from: number,
  to: FileHandle | null,
  { key, size }: Pick<QuarantineRecord, 'key' | 'size'>,
  direction: 'scramble' | 'unscramble',
): Promise<string> {
  const cipher = createCipheriv('aes-256-ctr', Buffer.from(key, 'hex'), Buffer.alloc(16));
  const hash = createHash('sha256');
  for await (const input of chunksOf(from, size)) {
    const output = cipher.update(input);
    hash.update(direction === 'scramble' ? input : output);
    await to?.writeFile(output);
  }
  return hash.digest('hex');
}

/** Whether a restore from this stored content would give the file that the record describes. */
export async function isSound(content: number, record: QuarantineRecord): Promise<boolean> {
  return (await copyThroughCipher(content, null, record, 'unscramble')) === record.sha256;
}
