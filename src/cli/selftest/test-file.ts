// The test file in one directory, and its use by a process that the gate has no reason to exempt.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { constants, type FileHandle, open, unlink } from 'node:fs/promises';
import type { Access } from '../../model/decision.js';
import { eicar } from '../../model/eicar.js';
import { codeOf } from '../../model/printable.js';
import { O_PATH } from '../../sys/addon.js';

/** By its descriptor, so that the user need not be able to reach its directory. */
const SCRIPTS: Record<Access, string> = {
  write: 'exec cat >/proc/self/fd/3',
  open: 'exec cat /proc/self/fd/3',
  read: 'exec cat /proc/self/fd/3',
  exec: 'exec /proc/self/fd/3',
};

export class TestFile {
  private constructor(
    private readonly directory: FileHandle,
    private readonly path: string,
    private readonly file: FileHandle,
    private readonly uid: number,
  ) {}

  /** It is empty, and belongs to `uid`. Whoever owns the directory cannot lead this elsewhere. */
  static async make(at: Buffer, name: string, uid: number): Promise<TestFile> {
    const directory = await open(at, O_PATH | constants.O_DIRECTORY | constants.O_NOFOLLOW);
    const path = `/proc/self/fd/${directory.fd}/${name}`;
    let made: FileHandle | undefined;
    try {
      made = await open(path, 'wx', 0o700);
      if (uid !== 0) await made.chown(uid, -1);
      return new TestFile(directory, path, await open(`/proc/self/fd/${made.fd}`, O_PATH), uid);
    } catch (error) {
      if (made) await unlink(path).catch(() => undefined);
      await directory.close();
      throw error;
    } finally {
      await made?.close();
    }
  }

  /** A write fills it with the EICAR text. Gives the complaint of a use that fails, or null. */
  async use(access: Access, signal: AbortSignal): Promise<string | null> {
    const child = spawn('/bin/sh', ['-c', SCRIPTS[access]], {
      stdio: ['pipe', 'ignore', 'pipe', this.file.fd],
      env: { PATH: '/usr/bin:/bin', LC_ALL: 'C' },
      ...{ cwd: '/', uid: this.uid, gid: this.uid, signal, killSignal: 'SIGKILL' },
    });
    let complaint = '';
    child.stderr?.setEncoding('latin1').on('data', (text: string) => (complaint += text));
    child.stdin?.on('error', () => undefined).end(access === 'write' ? eicar() : '');
    const [status] = (await once(child, 'close')) as [number | null];
    return status === 0 ? null : complaint.trim().replace(/.*: /s, '') || `exit status ${status}`;
  }

  async remove(): Promise<void> {
    try {
      await unlink(this.path);
    } catch (error) {
      if (codeOf(error) !== 'ENOENT') throw error;
    } finally {
      await Promise.all([this.file.close(), this.directory.close()]);
    }
  }
}
