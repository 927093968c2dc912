// The quarantine directory on disk: a subdirectory for each entry, which comes and goes whole.
// Entries of the same content have hard links to one copy, which therefore goes with the last.
import {
  type FileHandle,
  link,
  lstat,
  mkdir,
  readdir,
  readFile,
  rename,
  rm,
  statfs,
} from 'node:fs/promises';
import { dirname } from 'node:path';
import { codeOf } from '../model/printable.js';
import { causeOf, Directory, randomName, syncDirectory, withFile } from '../sys/directory.js';
import { Claims } from './claims.js';
import { NoRoomError } from './room.js';
import { ID_PATTERN, isSound, parseRecord, type QuarantineRecord, textOf } from './record.js';

/** What bears this prefix is on its way in or out, and is never the only copy of anything. */
const UNFINISHED = '.unfinished-';
/** Users decide how much is quarantined, so it stops short of filling the disk. */
const RESERVE = { fraction: 0.05, maxBytes: 256 * 2 ** 20 };
/** The part of the reserve that is kept even from an entry which needs only its record. */
const LAST_OF_RESERVE = 0.25;

/** What an entry takes up. */
export interface Footprint {
  /** Of its content, which other entries may share. 0 if that is missing. */
  inode: bigint;
  contentBytes: number;
  recordBytes: number;
}

export class EntryDirectory {
  /** They last until `close`. An entry that is added here is claimed from its start. */
  readonly claims: Claims;

  private constructor(private readonly directory: Directory) {
    this.claims = new Claims(directory);
  }

  static async create(path: string): Promise<void> {
    const first = await mkdir(path, { recursive: true, mode: 0o700 });
    for (let made = path; first && made.length >= first.length; made = dirname(made)) {
      await syncDirectory(dirname(made));
    }
  }

  /** Null when the directory does not exist. */
  static async open(path: string): Promise<EntryDirectory | null> {
    let directory: Directory;
    try {
      directory = await Directory.open(path);
    } catch (error) {
      if (codeOf(error) === 'ENOENT') return null;
      if (codeOf(error) !== 'ENOTDIR') throw error;
      throw new Error(`${path} must be a directory, not a file or a symbolic link`, {
        cause: error,
      });
    }
    // A forged record would have `restore` write any file, for any owner.
    const { uid, mode } = await directory.stat().catch(async (error: unknown) => {
      await directory.close();
      throw error;
    });
    if ((uid === 0 || uid === process.geteuid?.()) && !(mode & 0o022))
      return new EntryDirectory(directory);
    await directory.close();
    throw new Error(
      `users other than root can write to ${path}; give it to root with mode 0700, ` +
        'or choose another quarantine.directory',
    );
  }

  async ids(): Promise<string[]> {
    return (await this.names()).filter((name) => ID_PATTERN.test(name));
  }

  /** Null when there is no such entry. */
  async record(id: string): Promise<QuarantineRecord | null> {
    try {
      return parseRecord(await readFile(this.directory.at(`${id}/record.json`), 'utf8'));
    } catch (error) {
      if (codeOf(error) === 'ENOENT' && !(await this.has(id))) return null;
      throw new Error(`the record of ${id} cannot be read: ${causeOf(error)}`, { cause: error });
    }
  }

  withContent<T>(id: string, work: (content: FileHandle) => Promise<T>): Promise<T> {
    return withFile(this.directory.at(`${id}/content`), 'r', work);
  }

  has(id: string): Promise<boolean> {
    return lstat(this.directory.at(id)).then(Boolean, () => false);
  }

  async footprint(id: string): Promise<Footprint> {
    const [record, content] = await Promise.all([
      lstat(this.directory.at(`${id}/record.json`)),
      lstat(this.directory.at(`${id}/content`), { bigint: true }).catch((error: unknown) => {
        if (codeOf(error) !== 'ENOENT') throw error;
        return { ino: 0n, size: 0n };
      }),
    ]);
    return { inode: content.ino, contentBytes: Number(content.size), recordBytes: record.size };
  }

  async requireRoom(sizeBytes: number, partOfReserve = 1): Promise<void> {
    const { bsize, blocks, bavail } = await statfs(this.directory.at('.'));
    const reserveBytes = Math.min(blocks * bsize * RESERVE.fraction, RESERVE.maxBytes);
    // A filesystem with no limit reports no blocks.
    if (blocks > 0 && bavail * bsize - sizeBytes < reserveBytes * partOfReserve)
      throw new NoRoomError();
  }

  /** Once this returns, the entry survives a power cut. If it throws, nothing is kept. */
  async add(
    id: string,
    record: QuarantineRecord,
    fill: (content: FileHandle) => Promise<void>,
  ): Promise<void> {
    await this.requireRoom(record.size);
    await this.assemble(id, record, (content) => this.write(content, fill).then(() => true));
  }

  /** The same with the content of `holder`. False if that is damaged, gone or cannot be linked. */
  async addLinked(id: string, record: QuarantineRecord, holder: string): Promise<boolean> {
    await this.requireRoom(textOf(record).length, LAST_OF_RESERVE);
    return this.assemble(id, record, async (name) => {
      try {
        await link(this.directory.at(`${holder}/content`), this.directory.at(name));
        // Read through the new link, so that what is checked is what is kept.
        return await withFile(this.directory.at(name), 'r', async (content) => {
          await content.sync();
          return (await content.stat()).size === record.size && isSound(content.fd, record);
        });
      } catch {
        return false;
      }
    });
  }

  /** Never writes to the old content, which other entries may share. */
  async replaceContent(
    id: string,
    { size }: QuarantineRecord,
    fill: (content: FileHandle) => Promise<void>,
  ): Promise<void> {
    await this.requireRoom(size);
    await this.replace(id, 'content', (draft) => this.write(draft, fill));
  }

  update(id: string, record: QuarantineRecord): Promise<void> {
    return this.replace(id, 'record.json', (draft) => this.writeRecord(draft, record));
  }

  /** Gives an entry an id that no other has. */
  async move(id: string, newId: string): Promise<void> {
    await rename(this.directory.at(id), this.directory.at(newId));
    await this.sync();
  }

  /** Renames first, so that nobody ever finds half an entry, and calls `gone` before the slow part. */
  discard(name: string, gone?: () => void): Promise<void> {
    return this.withDraft(async (draft) => {
      await rename(this.directory.at(name), this.directory.at(draft));
      gone?.();
      await this.claims.release(name);
    });
  }

  /** Clears away what a killed process left. */
  async sweep(): Promise<void> {
    for (const name of await this.names()) {
      if (name.startsWith(UNFINISHED)) await this.discard(name).catch(() => undefined);
    }
  }

  sync(): Promise<void> {
    return syncDirectory(this.directory.at('.'));
  }

  async close(): Promise<void> {
    await this.claims.releaseAll().finally(() => this.directory.close());
  }

  private names(): Promise<string[]> {
    return readdir(this.directory.at('.'));
  }

  /** False, with nothing kept, if `place` does not put a content under the name that it is given. */
  private async assemble(
    id: string,
    record: QuarantineRecord,
    place: (content: string) => Promise<boolean>,
  ): Promise<boolean> {
    const added = await this.withDraft(async (draft) => {
      await mkdir(this.directory.at(draft), 0o700);
      try {
        if (!(await place(`${draft}/content`))) return false;
        await this.writeRecord(`${draft}/record.json`, record);
        await syncDirectory(this.directory.at(draft));
        await this.claims.take(draft);
        await rename(this.directory.at(draft), this.directory.at(id));
        this.claims.renamed(draft, id);
        return true;
      } finally {
        await this.claims.release(draft);
      }
    });
    if (added) await this.sync();
    return added;
  }

  private async replace(
    id: string,
    name: string,
    make: (draft: string) => Promise<void>,
  ): Promise<void> {
    await this.withDraft(async (draft) => {
      await make(draft);
      await rename(this.directory.at(draft), this.directory.at(`${id}/${name}`));
    });
    await syncDirectory(this.directory.at(id));
  }

  private write(name: string, fill: (content: FileHandle) => Promise<void>): Promise<void> {
    return withFile(this.directory.at(name), 'wx', async (content) => {
      await fill(content);
      await content.sync();
    });
  }

  private writeRecord(name: string, record: QuarantineRecord): Promise<void> {
    return this.write(name, (file) => file.writeFile(textOf(record)));
  }

  private async withDraft<T>(work: (name: string) => Promise<T>): Promise<T> {
    const name = randomName(UNFINISHED);
    try {
      return await work(name);
    } finally {
      await rm(this.directory.at(name).toString(), { recursive: true, force: true });
    }
  }
}
