// The quarantine directory on disk: a subdirectory for each entry, which comes and goes whole.
import {
  type FileHandle,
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
import { NoRoomError } from './room.js';
import { ID_PATTERN, parseRecord, type QuarantineRecord } from './record.js';

/** What bears this prefix is on its way in or out, and is never the only copy of anything. */
const UNFINISHED = '.unfinished-';
/** Users decide how much is quarantined, so it stops short of filling the disk. */
const RESERVE = { fraction: 0.05, maxBytes: 256 * 2 ** 20 };

export class EntryDirectory {
  private constructor(private readonly directory: Directory) {}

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

  async requireRoom(sizeBytes: number): Promise<void> {
    const { bsize, blocks, bavail } = await statfs(this.directory.at('.'));
    const reserveBytes = Math.min(blocks * bsize * RESERVE.fraction, RESERVE.maxBytes);
    // A filesystem with no limit reports no blocks.
    if (blocks > 0 && bavail * bsize - sizeBytes < reserveBytes) throw new NoRoomError();
  }

  /** Once this returns, the entry survives a power cut. If it throws, nothing is kept. */
  async add(
    id: string,
    record: QuarantineRecord,
    fill: (content: FileHandle) => Promise<void>,
  ): Promise<void> {
    await this.requireRoom(record.size);
    await this.withDraft(async (draft) => {
      await mkdir(this.directory.at(draft), 0o700);
      await withFile(this.directory.at(`${draft}/content`), 'wx', async (content) => {
        await fill(content);
        await content.sync();
      });
      await this.write(`${draft}/record.json`, record);
      await syncDirectory(this.directory.at(draft));
      await rename(this.directory.at(draft), this.directory.at(id));
    });
    await this.sync();
  }

  async update(id: string, record: QuarantineRecord): Promise<void> {
    await this.withDraft(async (draft) => {
      await this.write(draft, record);
      await rename(this.directory.at(draft), this.directory.at(`${id}/record.json`));
    });
    await syncDirectory(this.directory.at(id));
  }

  /** Gives an entry an id that no other has. */
  async move(id: string, newId: string): Promise<void> {
    await rename(this.directory.at(id), this.directory.at(newId));
    await this.sync();
  }

  /** Renames first, so that nobody ever finds half an entry. */
  discard(name: string): Promise<void> {
    return this.withDraft((draft) => rename(this.directory.at(name), this.directory.at(draft)));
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

  close(): Promise<void> {
    return this.directory.close();
  }

  private names(): Promise<string[]> {
    return readdir(this.directory.at('.'));
  }

  private has(id: string): Promise<boolean> {
    return lstat(this.directory.at(id)).then(Boolean, () => false);
  }

  private write(name: string, record: QuarantineRecord): Promise<void> {
    return withFile(this.directory.at(name), 'wx', async (file) => {
      await file.writeFile(`${JSON.stringify(record, null, 2)}\n`);
      await file.sync();
    });
  }

  private async withDraft(work: (name: string) => Promise<void>): Promise<void> {
    const name = randomName(UNFINISHED);
    try {
      await work(name);
    } finally {
      await rm(this.directory.at(name).toString(), { recursive: true, force: true });
    }
  }
}
