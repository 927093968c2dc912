// Checks the paths that a client wants swept.
import type { Coverage } from '../../coverage/coverage.js';
import { whyUnreadable } from '../../model/printable.js';
import { isWithin, type Raw, ROOT, spell } from '../../model/raw.js';
import type { Policy } from '../../policy/policy.js';
import { within } from '../../sys/within.js';
import { statsAt } from '../no-links.js';
import { whyRefused } from './parts.js';

const PATIENCE_MS = 10_000;

async function whyUnusable(path: Raw): Promise<string | undefined> {
  if (path === ROOT) return undefined;
  try {
    const stats = await within(PATIENCE_MS, statsAt(path));
    if (!stats) return 'is on a filesystem that does not answer';
    return stats.isFile() || stats.isDirectory() ? undefined : 'is no regular file or directory';
  } catch (error) {
    return `cannot be swept: ${whyUnreadable((error as Error).cause ?? error)}`;
  }
}

/** In a fixed order, and without those that lie in another. */
export function rootsOf(paths: Raw[]): Raw[] {
  return [...new Set(paths)]
    .filter((path) => !paths.some((other) => other !== path && isWithin(path, other)))
    .sort();
}

/** Throws if one cannot be swept. */
export async function checkPaths(coverage: Coverage, policy: Policy, paths: Raw[]): Promise<void> {
  for (const path of paths) {
    const why = whyRefused(coverage, policy, path) ?? (await whyUnusable(path));
    if (why) throw new Error(`${spell(path)} ${why}.`);
  }
}
