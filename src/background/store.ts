// The queue's directory, which one daemon holds at a time.
import { constants } from 'node:fs';
import {
  appendFile,
  type FileHandle,
  mkdir,
  open,
  readdir,
  readFile,
  rename,
  rm,
} from 'node:fs/promises';
import { dirname } from 'node:path';
import { addon } from '../sys/addon.js';
import { Directory, syncDirectory, withFile } from '../sys/directory.js';

const LOCK = 'lock';
const DRAFT = 'draft';

export class Store {
  private constructor(
    private readonly directory: Directory,
    private readonly lock: FileHandle,
  ) {}

  static async open(path: string): Promise<Store> {
    if (await mkdir(path, { recursive: true, mode: 0o700 })) await syncDirectory(dirname(path));
    const directory = await Directory.open(path);
    let lock: FileHandle | undefined;
    try {
      // A forged entry could have any file quarantined, or none scanned.
      const { uid, mode } = await directory.stat();
      if (uid !== process.geteuid?.() || mode & 0o022)
        throw new Error('users other than root can write there');
      lock = await open(directory.at(LOCK), constants.O_RDONLY | constants.O_CREAT, 0o600);
      if (!addon().tryLock(lock.fd)) throw new Error('another daemon is using it');
      return new Store(directory, lock);
    } catch (error) {
      await Promise.allSettled([lock?.close(), directory.close()]);
      throw error;
    }
  }

  async names(): Promise<string[]> {
    return (await readdir(this.directory.at('.'))).filter(
      (name) => name !== LOCK && name !== DRAFT,
    );
  }

  read(name: string): Promise<Buffer> {
    return readFile(this.directory.at(name));
  }

  async *lines(name: string): AsyncGenerator<string> {
    const file = await open(this.directory.at(name));
    try {
      yield* file.readLines({ autoClose: false });
    } finally {
      await file.close();
    }
  }

  append(name: string, text: string): Promise<void> {
    return appendFile(this.directory.at(name), text, { mode: 0o600 });
  }

  /** The name holds the old content or the new. After `sync` it is the new, even if power fails. */
  async write(name: string, bytes: Buffer): Promise<void> {
    await this.remove(DRAFT);
    await withFile(this.directory.at(DRAFT), 'wx', async (file) => {
      await file.writeFile(bytes);
      await file.datasync();
    });
    await rename(this.directory.at(DRAFT), this.directory.at(name));
  }

  sync(): Promise<void> {
    return syncDirectory(this.directory.at('.'));
  }

  remove(name: string): Promise<void> {
    return rm(this.directory.at(name), { force: true });
  }

  async close(): Promise<void> {
    await Promise.allSettled([this.lock.close(), this.directory.close()]);
  }
}
