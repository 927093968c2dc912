// Rebuilds a held file out of every user's reach, and gives it its name only once it is whole.
import type { BigIntStats } from 'node:fs';
import { type FileHandle, link, lstat, unlink } from 'node:fs/promises';
import { addon } from '../sys/addon.js';
import { codeOf, escapeControls } from '../model/printable.js';
import { causeOf, Directory, syncDirectory, withFile } from '../sys/directory.js';
import { copyThroughCipher, type QuarantineRecord } from './record.js';

const ACL = 'system.posix_acl_access';
/** An ACL's header with no entries, which the kernel takes as "remove it". */
const NO_ACL = Buffer.from([2, 0, 0, 0]);
const OCCUPIED = 'that name exists, and is never overwritten; choose another with --to';

export interface Rebuilt {
  stats: BigIntStats;
  /** A sentence for each attribute that the destination would not take. */
  warnings: string[];
}

export async function rebuild(
  record: QuarantineRecord,
  content: FileHandle,
  path: Buffer,
): Promise<Rebuilt> {
  const { parent, name } = await Directory.holding(path);
  try {
    if (await lstat(parent.at(name)).catch(() => null)) throw new Error(OCCUPIED);
    const rebuilt = await parent.withPrivateRoom((room) =>
      // Write-only and empty, so a daemon that watches this directory lets the open through.
      withFile(room.at(name), 'wx', async (file) => {
        try {
          if ((await copyThroughCipher(content.fd, file, record, 'unscramble')) !== record.sha256) {
            throw new Error('the stored content is damaged: its SHA-256 differs from the record');
          }
          const warnings = await applyAttributes(file, record);
          await file.sync();
          const stats = await file.stat({ bigint: true });
          // Unlike rename, link neither replaces a name nor follows one.
          await link(room.at(name), parent.at(name));
          return { stats, warnings };
        } catch (error) {
          throw codeOf(error) === 'EEXIST' ? new Error(OCCUPIED) : error;
        } finally {
          await unlink(room.at(name));
        }
      }),
    );
    await syncDirectory(parent.at('.'));
    return rebuilt;
  } finally {
    await parent.close();
  }
}

async function applyAttributes(file: FileHandle, record: QuarantineRecord): Promise<string[]> {
  const warnings: string[] = [];
  // The owner goes first: changing it clears the set-id bits and file capabilities.
  await file.chown(record.uid, record.gid);
  try {
    // The directory's default ACL may have given the new file one that the old file never had.
    addon().writeXattr(file.fd, ACL, NO_ACL);
  } catch {
    // This filesystem has no ACLs.
  }
  for (const { name, value_base64 } of record.xattrs) {
    try {
      addon().writeXattr(file.fd, name, Buffer.from(value_base64, 'base64'));
    } catch (error) {
      warnings.push(`The attribute ${escapeControls(name)} was not set: ${causeOf(error)}.`);
    }
  }
  await file.chmod(parseInt(record.mode, 8));
  addon().setTimes(file.fd, BigInt(record.atime_ns), BigInt(record.mtime_ns));
  return warnings;
}
