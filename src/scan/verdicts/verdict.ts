// The verdict on a file's content. Every scan, the gate's or a command's, gets its verdict here.
import type { Outcome } from '../../gate/protocol.js';
import type { Policy } from '../../policy/policy.js';
import { sha256Of } from '../../sys/digest.js';
import type { ScanJob } from '../job.js';
import type { ScanPool } from '../pool.js';

const MAX_TEXT = 1000;

/** The pool's outcome, with the policy's false positives set apart. */
export async function verdictOn(
  job: ScanJob,
  pool: ScanPool,
  policy: () => Policy,
): Promise<Outcome> {
  const outcome = await pool.scan(job);
  if (outcome.kind === 'clean') return { reason: 'clean', text: '' };
  if (outcome.kind !== 'infected')
    return { reason: outcome.kind, text: outcome.detail.slice(0, MAX_TEXT) };
  const { signatures, sha256 } = policy().allow;
  const allowed =
    signatures.includes(outcome.signature) ||
    (sha256.length > 0 &&
      sha256.includes(await sha256Of(job.fd, job.sizeBytes + 1).catch(() => '')));
  return {
    reason: allowed ? 'allowlisted' : 'infected',
    text: outcome.signature.slice(0, MAX_TEXT),
  };
}
