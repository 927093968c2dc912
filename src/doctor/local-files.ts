// Follows the paths in other programs' configuration, and reads it, without asking a file server.
import { readFile, readlink, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { isRemote } from '../coverage/kinds.js';
import type { MountTree } from '../coverage/mountinfo.js';
import { bytesOf, fromLatin1, latin1Of, type Raw } from '../model/raw.js';

const MAX_LINKS = 40;

export class LocalFiles {
  constructor(private readonly tree: MountTree) {}

  /** Resolves symbolic links, except those that a server holds. The path need not exist. */
  async resolve(path: Raw): Promise<Raw> {
    const names = latin1Of(path).split('/');
    let walked = '/';
    let links = 0;
    for (let name; (name = names.shift()) !== undefined;) {
      const next = fromLatin1(join(walked, name));
      const target =
        this.isLocal(next) && (await readlink(bytesOf(next), 'latin1').catch(() => null));
      if (target && links++ < MAX_LINKS) {
        names.unshift(...target.split('/'));
        if (target.startsWith('/')) walked = '/';
      } else walked = latin1Of(next);
    }
    return fromLatin1(walked);
  }

  /** A character for each byte. Empty unless it is a regular file that can be read here. */
  async read(path: Raw): Promise<string> {
    const real = await this.resolve(path);
    try {
      const readable = this.isLocal(real) && (await stat(bytesOf(real))).isFile();
      return readable ? await readFile(bytesOf(real), 'latin1') : '';
    } catch {
      return '';
    }
  }

  private isLocal(path: Raw): boolean {
    return !isRemote(this.tree.mountAt(path));
  }
}
