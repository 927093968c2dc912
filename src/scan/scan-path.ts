// Scans one file by its path, for `fangate scan`, with or without a daemon.
import type { Outcome } from '../gate/protocol.js';
import { codeOf, messageOf } from '../model/printable.js';
import type { ScanResult } from '../model/results.js';
import type { Policy } from '../policy/policy.js';
import { withRegularFile } from '../sys/regular-file.js';
import type { ScanPool } from './pool.js';
import { verdictOn } from './verdicts/verdict.js';

export async function scanPath(
  path: Buffer,
  remote: boolean,
  pool: ScanPool,
  policy: Policy,
): Promise<ScanResult> {
  const { reason, text } = await withRegularFile(path, (fd, sizeBytes) =>
    verdictOn({ fd, sizeBytes, uid: 0, priority: 'background', remote }, pool, () => policy),
  ).catch((error: unknown): Outcome => ({
    reason: 'error',
    text: codeOf(error) ?? messageOf(error),
  }));
  if (reason === 'clean') return { verdict: reason, signature: null, detail: null };
  if (reason === 'infected' || reason === 'allowlisted')
    return { verdict: reason, signature: text, detail: null };
  return {
    verdict: 'error',
    signature: null,
    detail: reason === 'error' ? text : `${reason}: ${text}`,
  };
}
