// Works out what the policy will make of a file that has been restored.
import { explainOffline } from '../../coverage/explain.js';
import type { Explanation } from '../../model/results.js';
import type { Watch } from '../../model/watch.js';
import { BLOCKLISTED, ENCRYPTED_PREFIX } from '../../model/signatures.js';
import { BlockList } from '../../policy/block-list.js';
import type { Policy } from '../../policy/policy.js';
import type { QuarantineRecord } from '../../quarantine/record.js';

export type Result = 'opens' | 'logged' | 'denied' | 'quarantined';

/** With `rescanned`, what it was taken for no longer holds, and a scan will decide. */
export type Cause =
  | 'unwatched'
  | 'excluded'
  | 'uncovered'
  | 'blocked'
  | 'allowed_sha256'
  | 'allowed_signature'
  | 'infected'
  | 'oversize'
  | 'encrypted'
  | 'rescanned';

export interface Outlook {
  cause: Cause;
  /** For `rescanned`: if the scan ends as it did before. */
  result: Result;
  place: Explanation;
  /** `block.sha256`, and the lists that have its hash. */
  blockedBy: string[];
}

/** The signature that `allow.signatures` would release the file by, if there is one. */
export function allowableSignature({ signature }: QuarantineRecord): string | null {
  return signature && signature !== BLOCKLISTED ? signature : null;
}

export async function outlookOf(
  policy: Policy,
  record: QuarantineRecord,
  path: Buffer,
): Promise<Outlook> {
  const place = await explainOffline(policy, path);
  const { watch, excluded_by, filesystem } = place;
  const opens = (cause: Cause): Outlook => ({ cause, result: 'opens', place, blockedBy: [] });
  if (!watch) return opens('unwatched');
  if (excluded_by !== null) return opens('excluded');
  if (filesystem?.covered === false) return opens('uncovered');

  const blockedBy = await blockersOf(policy.block, record.sha256);
  if (blockedBy.length > 0) return { cause: 'blocked', result: ofThreat(watch), place, blockedBy };
  if (policy.allow.sha256.includes(record.sha256)) return opens('allowed_sha256');

  const judged = (cause: Cause, result: Result): Outlook => ({ cause, result, place, blockedBy });
  if (record.size > watch.maxFileSizeBytes)
    return judged('oversize', ofUnscannable(watch, 'oversize'));
  if (record.reason === 'oversize') return judged('rescanned', ofUnscannable(watch, 'oversize'));
  if (record.signature === BLOCKLISTED) return opens('rescanned');
  if (policy.allow.signatures.includes(record.signature)) return opens('allowed_signature');
  const encrypted = record.reason === 'encrypted' || record.signature.startsWith(ENCRYPTED_PREFIX);
  return encrypted && watch.fallback.encrypted !== null
    ? judged('encrypted', ofUnscannable(watch, 'encrypted'))
    : judged('infected', ofThreat(watch));
}

async function blockersOf({ sha256, lists }: Policy['block'], hash: string): Promise<string[]> {
  const blockers = sha256.includes(hash) ? ['block.sha256'] : [];
  for (const file of new Set(lists)) {
    const { list } = await BlockList.load({ sha256: [], lists: [file] });
    if (list.has(hash)) blockers.push(file);
  }
  return blockers;
}

function resultIn({ mode, events }: Watch, takes: boolean, denies: boolean): Result {
  if (mode === 'monitor') return 'logged';
  if (takes) return 'quarantined';
  return denies && events.some((event) => event !== 'write') ? 'denied' : 'logged';
}

function ofThreat(watch: Watch): Result {
  return resultIn(watch, watch.on_detect === 'quarantine', true);
}

function ofUnscannable(watch: Watch, why: 'oversize' | 'encrypted'): Result {
  return resultIn(watch, watch.on_unscannable === 'quarantine', watch.fallback[why] === 'deny');
}
