// Remembers where the path of an excluded program used to lead, for as long as a process runs what
// was there. An upgrade that repoints a link must not take the exclusion from a running backup.
import { readlink } from 'node:fs/promises';
import { fromLatin1, type Raw } from '../../model/raw.js';
import { processIds } from '../../sys/processes.js';

const FIRST_LOOK_MS = 100;
const LOOK_EVERY_MS = 1000;

/** It reads only what the kernel remembers. */
async function programOf(pid: string): Promise<Raw> {
  const target = await readlink(`/proc/${pid}/exe`, 'latin1').catch(() => '');
  return fromLatin1(target.replace(/ \(deleted\)$/, ''));
}

export class Programs {
  /** By each path as it is written: where it leads, and then where it led. */
  private targets = new Map<string, Raw[]>();
  /** A process that was seen to run each former target, which spares a search of them all. */
  private runners = new Map<Raw, string>();
  private timer: NodeJS.Timeout | undefined;

  constructor(private readonly changed: () => void) {}

  /** `now` has every excluded program of the policy. */
  update(now: Map<string, Raw>): void {
    const before = this.targets;
    this.targets = new Map(
      [...now].map(([written, target]) => [
        written,
        [...new Set([target, ...(before.get(written) ?? [])])],
      ]),
    );
    this.lookIn(FIRST_LOOK_MS);
  }

  targetsOf(written: string): Raw[] {
    return this.targets.get(written) ?? [];
  }

  private former(): Set<Raw> {
    return new Set([...this.targets.values()].flatMap((targets) => targets.slice(1)));
  }

  private lookIn(ms: number): void {
    if (this.former().size > 0) this.timer ??= setTimeout(() => void this.look(), ms).unref();
  }

  private async look(): Promise<void> {
    const unused = this.former();
    const runners = new Map<Raw, string>();
    const search = async (pids: Iterable<string>): Promise<void> => {
      for (const pid of pids) {
        if (unused.size === 0) return;
        const program = await programOf(pid);
        if (unused.delete(program)) runners.set(program, pid);
      }
    };
    await search(this.runners.values());
    // Twice, since one that forks and ends can slip through a single search.
    for (let times = 0; times < 2 && unused.size > 0; times++)
      await search(await processIds().catch(() => []));
    this.runners = runners;
    for (const [written, targets] of this.targets) {
      const kept = targets.filter((target, index) => index === 0 || !unused.has(target));
      this.targets.set(written, kept);
    }
    this.timer = undefined;
    this.lookIn(LOOK_EVERY_MS);
    if (unused.size > 0) this.changed();
  }
}
