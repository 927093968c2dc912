// The policy for a command that works without a daemon.
import { existsSync } from 'node:fs';
import { DEFAULT_POLICY_FILE } from '../policy/defaults.js';
import { loadPolicy, policyForWatches } from '../policy/load.js';
import type { Policy } from '../policy/policy.js';

/** Null when `--config` names none and the default one is absent. */
export function policyFile(config: string | undefined): string | null {
  return config ?? (existsSync(DEFAULT_POLICY_FILE) ? DEFAULT_POLICY_FILE : null);
}

/** Without a policy file: the defaults, with no watch. */
export async function policyOrDefaults(config: string | undefined): Promise<Policy> {
  const file = policyFile(config);
  // The schema wants a watch before it fills in the rest.
  return file === null ? { ...(await policyForWatches(['/'])), watch: [] } : loadPolicy(file);
}
