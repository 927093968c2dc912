// Knows the files of `fangate selftest`, by a name that only the daemon gives out and by their
// content. Nothing but the standard test file can pass for one.
import { createHash, randomBytes } from 'node:crypto';
import { eicar } from '../model/eicar.js';
import { latin1Of, type Raw } from '../model/raw.js';

/** A scan can still be queued when its test has given up. */
const AFTERWARDS_MS = 3_600_000;

export class Selftests {
  private readonly names = new Set<string>();

  /** What a test's files must have in their names. It holds for a while after `release`. */
  issue(): { name: string; release: () => void } {
    const name = `fangate-selftest-${randomBytes(12).toString('hex')}`;
    this.names.add(name);
    const release = (): void =>
      void setTimeout(() => this.names.delete(name), AFTERWARDS_MS).unref();
    return { name, release };
  }

  hasName(path: Raw): boolean {
    if (this.names.size === 0) return false;
    return this.names.has(/fangate-selftest-[0-9a-f]+(?=[^/]*$)/.exec(latin1Of(path))?.[0] ?? '');
  }

  hasContent(sha256: string): boolean {
    return sha256 === createHash('sha256').update(eicar()).digest('hex');
  }
}
