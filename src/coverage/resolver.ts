// Resolves the symbolic links in the policy's paths without depending on a file server's answer.
import { realpath } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { addon } from '../sys/addon.js';
import { within } from '../sys/within.js';
import type { Watch } from '../model/watch.js';
import { codeOf, messageOf } from '../model/printable.js';
import { bytesOf, fromLatin1, latin1Of, type Raw, ROOT, toRaw } from '../model/raw.js';
import type { PlacedWatch } from './plan.js';

type Resolved = Omit<PlacedWatch, 'watch'>;

async function lookUp(path: string): Promise<Resolved> {
  try {
    const real = toRaw(await realpath(path, 'buffer'));
    return { path: real, problem: null, isFile: await addon().isRegularFile(real) };
  } catch (error) {
    const missing = codeOf(error) === 'ENOENT' || codeOf(error) === 'ENOTDIR';
    return {
      path: toRaw(path),
      problem: missing
        ? 'does not exist'
        : `cannot be reached (${codeOf(error) ?? messageOf(error)})`,
    };
  }
}

/** For a path whose last components may be missing. */
export async function resolveAsFarAsItExists(path: Raw): Promise<Raw> {
  try {
    return toRaw(await realpath(bytesOf(path), 'buffer'));
  } catch {
    if (path === ROOT) return path;
    const parent = await resolveAsFarAsItExists(fromLatin1(dirname(latin1Of(path))));
    return fromLatin1(join(latin1Of(parent), basename(latin1Of(path))));
  }
}

export class Resolver {
  private readonly known = new Map<string, Resolved>();
  /** No second look-up starts for these, so that a hung one holds a single thread. */
  private readonly overdue = new Set<string>();

  /** `late` is called when an answer comes that was given up on, and is news. */
  constructor(private readonly late: () => void = () => undefined) {}

  /** The last answer stands in for one that is slow. */
  async resolve(path: string): Promise<Resolved> {
    if (!this.overdue.has(path)) {
      const before = this.known.get(path);
      const lookup = lookUp(path).then((found) => (this.known.set(path, found), found));
      if (!(await within(before ? 100 : 2000, lookup))) {
        this.overdue.add(path);
        void lookup.then((found) => {
          this.overdue.delete(path);
          if (found.path !== before?.path || found.problem !== before.problem) this.late();
        });
      }
    }
    return (
      this.known.get(path) ?? {
        path: toRaw(path),
        problem: 'is on a filesystem that does not answer',
      }
    );
  }

  place(watches: Watch[]): Promise<PlacedWatch[]> {
    return Promise.all(
      watches.map(async (watch) => ({ watch, ...(await this.resolve(watch.path)) })),
    );
  }
}
