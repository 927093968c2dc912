// Written files that were passed over because a process still had them open for writing. Mostly its
// close brings them back. But that may come outside the watch or go unheard, and it moves no ctime,
// so no walk would find them.
import { isWithin, NO_NAME, type Raw, ROOT } from '../model/raw.js';
import { identityOf, pathOf, type QueuedFile } from './queued-file.js';

const MAX_FILES = 2000;
/** Between these, each rest is as long as all before it. */
const SHORTEST_REST_MS = 1000;
const LONGEST_REST_MS = 600_000;

export class Unclosed {
  private readonly resting = new Map<string, { file: QueuedFile; timer: NodeJS.Timeout }>();

  constructor(private readonly queue: (file: QueuedFile) => void) {}

  files(): QueuedFile[] {
    return Array.from(this.resting.values(), ({ file }) => file);
  }

  /** False if there is no room. */
  keep(file: QueuedFile): boolean {
    this.forget(file);
    if (this.resting.size >= MAX_FILES) return false;
    const kept = { ...file, unclosedAt: file.unclosedAt ?? Date.now() };
    const restMs = Math.min(
      Math.max(Date.now() - kept.unclosedAt, SHORTEST_REST_MS),
      LONGEST_REST_MS,
    );
    const timer = setTimeout(() => this.recall(kept), restMs).unref();
    this.resting.set(identityOf(file), { file: kept, timer });
    return true;
  }

  /** For a new event of that file. It may not say where the file lay, as the earlier one did. */
  release(file: QueuedFile): void {
    const resting = this.resting.get(identityOf(file));
    if (resting && (pathOf(file) === NO_NAME || file.uses.some(({ presumed }) => presumed)))
      this.recall(resting.file);
    else this.forget(file);
  }

  private forget(file: QueuedFile): void {
    clearTimeout(this.resting.get(identityOf(file))?.timer);
    this.resting.delete(identityOf(file));
  }

  /** For when closes below `directory` may have gone unheard. */
  recallAll(directory: Raw = ROOT): void {
    for (const file of this.files()) if (isWithin(pathOf(file), directory)) this.recall(file);
  }

  private recall(file: QueuedFile): void {
    this.forget(file);
    this.queue({ ...file, queuedAt: Date.now() });
  }
}
