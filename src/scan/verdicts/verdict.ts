// The verdict on a file's content. Every scan, the gate's or a command's, gets its verdict here.
import type { Outcome } from '../../gate/protocol.js';
import type { Policy } from '../../policy/policy.js';
import type { ScanJob } from '../job.js';
import type { ScanPool } from '../pool.js';
import { sha256OfJob } from './hashing.js';

const MAX_TEXT = 1000;

/** Undefined if its hash cannot be had. */
async function isListed(
  job: ScanJob,
  why: string,
  policy: () => Policy,
): Promise<boolean | undefined> {
  if (policy().allow.sha256.length === 0) return false;
  const sha256 = await sha256OfJob(job, why);
  // A reload may have come meanwhile.
  return sha256 === undefined ? undefined : policy().allow.sha256.includes(sha256);
}

/** The pool's outcome, with the policy's false positives set apart. */
export async function scannedVerdictOn(
  job: ScanJob,
  pool: ScanPool,
  policy: () => Policy,
): Promise<Outcome> {
  const outcome = await pool.scan(job);
  if (outcome.kind === 'clean') return { reason: 'clean', text: '' };
  if (outcome.kind !== 'infected')
    return { reason: outcome.kind, text: outcome.detail.slice(0, MAX_TEXT) };
  const allowed =
    policy().allow.signatures.includes(outcome.signature) ||
    (await isListed(job, outcome.kind, policy));
  return {
    reason: allowed ? 'allowlisted' : 'infected',
    text: outcome.signature.slice(0, MAX_TEXT),
  };
}

/** The same, except that allow.sha256 also releases a file which is too large to scan. */
export async function verdictOn(
  job: ScanJob,
  pool: ScanPool,
  policy: () => Policy,
): Promise<Outcome> {
  const outcome = await scannedVerdictOn(job, pool, policy);
  if (outcome.reason !== 'oversize') return outcome;
  const listed = await isListed(job, outcome.reason, policy);
  // The gate answers this as oversize too, but neither caches it nor has the file quarantined.
  if (listed === undefined && job.sizeBytes > policy().scanner.maxFileSizeBytes)
    return { reason: 'error', text: 'its hash could not be taken' };
  return listed ? { reason: 'allowlisted', text: '' } : outcome;
}
