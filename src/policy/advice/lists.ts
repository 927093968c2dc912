// Notes on allowed and blocked hashes and signatures that match nothing, or are overruled.
import { createHash } from 'node:crypto';
import { stat } from 'node:fs/promises';
import type { BlockList } from '../block-list.js';
import type { Inspection } from '../load.js';
import { quote } from '../suggest.js';

const NO_SIGNATURE: [RegExp, string][] = [
  [/[*?]/, 'a signature takes no wildcards; list each name as the log has it'],
  [/\sFOUND$|^\/.*: /, "write the signature's name alone, without the path and FOUND"],
  [/^[\da-f]{64}$/i, 'this is a hash; list it under allow.sha256'],
  [/^\//, 'this is a path; list it under exclude.paths, or its hash under allow.sha256'],
  [/^Fangate\.Blocklisted$/, 'nothing releases a blocked file; take its hash out of block'],
  [
    /^Heuristics\.Limits\.Exceeded/,
    'such a file is oversize, not infected; set fallback.oversize, or list its hash under allow.sha256',
  ],
];

export async function noteLists(
  { policy, findings }: Inspection,
  blocked: BlockList,
): Promise<void> {
  for (const [at, name] of policy.allow.signatures.entries()) {
    const [, why] = NO_SIGNATURE.find(([form]) => form.test(name)) ?? [];
    if (why) findings.note(['allow', 'signatures', at], why);
  }
  for (const [at, file] of policy.block.lists.entries()) {
    // What a failed download leaves.
    const stats = await stat(file).catch(() => null);
    if (stats?.size === 0) findings.note(['block', 'lists', at], `${quote(file)} is empty`);
  }
  const empty = createHash('sha256').digest('hex');
  for (const [at, sha256] of policy.allow.sha256.entries()) {
    if (sha256 === empty || !blocked.has(sha256)) continue;
    findings.note(['allow', 'sha256', at], 'this hash is also blocked, so the file is denied');
  }
  if (!blocked.has(empty)) return;
  const at = policy.block.sha256.indexOf(empty);
  findings.note(
    at < 0 ? ['block', 'lists'] : ['block', 'sha256', at],
    `${empty} is the hash of an empty file; it has no effect, since those are never scanned`,
  );
}
