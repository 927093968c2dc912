// Tells policies apart: by a hash, and by the keys in which two differ.
import { createHash } from 'node:crypto';
import { isDeepStrictEqual } from 'node:util';
import type { PolicyChange } from '../model/audit.js';
import type { Policy } from './policy.js';

export function sha256Of(policy: Policy): string {
  return createHash('sha256').update(JSON.stringify(policy)).digest('hex');
}

export function changesBetween(before: Policy, after: Policy): PolicyChange[] {
  return (['watch', 'exclude', 'allow', 'block', 'log'] as const)
    .filter((key) => !isDeepStrictEqual(before[key], after[key]))
    .map((key) => ({ key, before: before[key], after: after[key] }));
}
