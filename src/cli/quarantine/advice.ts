// Tells whoever has restored a file what will become of it, and what to write to change that.
import { escapeControls, printable } from '../../model/printable.js';
import type { Status } from '../../model/results.js';
import { sha256Of } from '../../policy/identity.js';
import type { Policy } from '../../policy/policy.js';
import type { QuarantineRecord } from '../../quarantine/record.js';
import { allowableSignature, type Outlook } from './outlook.js';

const RELOAD = 'then run "fangate reload"';

/** Why a running daemon may do otherwise than the policy says. */
export function caveatsOf(policy: Policy, { policy_sha256, paused_until }: Status): string[] {
  const stale =
    'The daemon runs another policy than this one, and may treat the file otherwise until "fangate reload".';
  return [
    ...(policy_sha256 === sha256Of(policy) ? [] : [stale]),
    ...(paused_until
      ? [`Nothing is denied or taken until the pause ends at ${paused_until}.`]
      : []),
  ];
}

/** Lines that are safe to print. */
export function adviceOn(outlook: Outlook, policy: Policy, record: QuarantineRecord): string[] {
  const { cause, result } = outlook;
  const lines = [sentenceOn(outlook, policy, record)];
  if (cause === 'blocked') {
    lines.push(
      `The allow lists do not release it. If you trust it, remove this hash from there, ${RELOAD}:`,
      '',
      `  ${record.sha256}`,
    );
    if (!isOnlyBlocked(policy, record))
      lines.push(
        '',
        'It was not taken for its hash, so it must be allowed as well.',
        ...allowing(outlook, record),
      );
  } else if (result !== 'opens') lines.push(...allowing(outlook, record));
  return lines.map(escapeControls);
}

function isOnlyBlocked({ allow }: Policy, record: QuarantineRecord): boolean {
  if (allow.sha256.includes(record.sha256) || allow.signatures.includes(record.signature))
    return true;
  return allowableSignature(record) === null && record.reason === undefined;
}

function sentenceOn(outlook: Outlook, policy: Policy, record: QuarantineRecord): string {
  const { watch, excluded_by, filesystem } = outlook.place;
  const then = consequenceOf(outlook);
  switch (outlook.cause) {
    case 'unwatched':
      return 'It lies outside every watch, so it is not scanned there.';
    case 'excluded': {
      const isGlobal = policy.exclude.paths.some(
        (each) => printable(Buffer.from(each)) === excluded_by,
      );
      const whose = isGlobal ? '' : ` of the watch ${watch?.path}`;
      return `It is excluded by "${excluded_by}" in exclude.paths${whose}, so it is not scanned there.`;
    }
    case 'uncovered':
      return `Its filesystem is not covered (${filesystem?.note}), so it is not scanned there.`;
    case 'allowed_sha256':
      return 'It is allowed by allow.sha256, so it opens and stays.';
    case 'allowed_signature':
      return 'Its signature is allowed by allow.signatures, so it opens and stays.';
    case 'blocked':
      return `It is blocked by ${outlook.blockedBy.join(' and ')}, so it will be ${then}.`;
    case 'infected':
      return `It will be detected again, and ${then}.`;
    case 'oversize':
    case 'encrypted':
      return `It cannot be scanned (${outlook.cause}), so it will be ${then}.`;
    case 'rescanned':
      return record.reason
        ? `It is within max_file_size, so it will be scanned. If it is too much for clamd's own limits, it will be ${then}.`
        : 'It is no longer blocked, so it will be scanned like any other file.';
  }
}

function consequenceOf({ result, place: { watch } }: Outlook): string {
  const when = watch?.events.every((event) => event === 'exec') ? ' when it is run' : '';
  if (result === 'quarantined') return `taken again${when}`;
  if (result === 'denied') return `denied${when}, but left in place`;
  const why = watch?.mode === 'monitor' ? `: the watch ${watch.path} is in monitor mode` : '';
  return `only logged${when}${why}`;
}

function allowing({ cause }: Outlook, record: QuarantineRecord): string[] {
  const signature = cause === 'oversize' ? null : allowableSignature(record);
  const byHash = ['', '  allow:', `    sha256: ["${record.sha256}"]`];
  if (signature === null) return [`If you trust it, add this to the policy, ${RELOAD}:`, ...byHash];
  return [
    'If it is a false positive, add one of these to the policy',
    `(allow.sha256 for this content, allow.signatures for all that match), ${RELOAD}:`,
    ...byHash,
    `    signatures: [${JSON.stringify(signature)}]`,
  ];
}
