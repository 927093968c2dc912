// Holds back the changes that a running daemon cannot make. The schema says which those are.
import { isDeepStrictEqual } from 'node:util';
import type { Policy } from './policy.js';
import { RESTART_KEYS } from './schema.js';

type Sections = Record<string, Record<string, unknown> | undefined>;

/** `next` with the old value of each key that needs a restart, and those of them that differed. */
export function keepRestartKeys(
  old: Policy,
  next: Policy,
): { policy: Policy; needsRestart: string[] } {
  const policy = { ...next, written: { ...next.written } };
  const [before, after] = [old, policy] as unknown as [Sections, Sections];
  const [wasWritten, written] = [old.written, policy.written] as unknown as [Sections, Sections];
  const needsRestart: string[] = [];
  for (const [section, key] of RESTART_KEYS) {
    const value = before[section]?.[key];
    if (value === undefined) throw new Error(`the policy has no ${section}.${key} to keep`);
    if (isDeepStrictEqual(value, after[section]?.[key])) continue;
    after[section] = { ...after[section], [key]: value };
    written[section] = { ...written[section], [key]: wasWritten[section]?.[key] };
    needsRestart.push(`${section}.${key}`);
  }
  return { policy, needsRestart };
}
