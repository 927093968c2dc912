// Checks that each clamd answers, that its signatures are fresh, and which files it leaves unread.
import type { Watch } from '../model/watch.js';
import type { Policy, ScannerAddress } from '../policy/policy.js';
import { formatSize } from '../policy/values.js';
import { greet } from '../scan/clamd/greeting.js';
import { clamdLimitFindings } from './clamd-limits.js';
import { failure, type Finding, ok, warning } from './finding.js';
import { heldFileFindings } from './held-files.js';

const ANSWER_MS = 3000;
const DAY_MS = 86_400_000;
const STALE_DAYS = 3;
const UPDATE =
  'Run freshclam on that host, and keep it on: "systemctl enable --now clamav-freshclam".';

/** `version` is clamd's reply, such as `ClamAV 1.4.3/27800/Mon Oct 20 09:00:00 2025`. */
export function signatureFinding(address: string, version: string | null, now: number): Finding {
  const at = `clamd at ${address}`;
  if (version === null) {
    const remedy = 'Set "EnableVersionCommand yes" in its clamd.conf.';
    return warning('signatures', `${at} does not tell the age of its signatures.`, remedy);
  }
  const built = Date.parse(version.split('/')[2] ?? '');
  if (Number.isNaN(built)) {
    return warning('signatures', `${at} has not loaded the official signatures.`, UPDATE);
  }
  const days = Math.floor((now - built) / DAY_MS);
  return days < STALE_DAYS
    ? ok('signatures', `The signatures of ${at} are under ${STALE_DAYS} days old.`)
    : warning('signatures', `The signatures of ${at} are ${days} days old.`, UPDATE);
}

async function probe(address: ScannerAddress, policy: Policy): Promise<Finding[]> {
  const { problem, version, pid } = await greet(address, ANSWER_MS);
  if (problem) {
    const remedy = 'Start it ("systemctl restart clamav-daemon"), or correct scanner.address.';
    return [failure('clamd', `clamd at ${address.text} ${problem}.`, remedy)];
  }
  return [
    ok('clamd', `clamd at ${address.text} answers${version ? `: ${version}` : ''}.`),
    signatureFinding(address.text, version, Date.now()),
    ...(pid ? await heldFileFindings(pid, policy) : []),
  ];
}

function sizeFindings({ watch }: Policy): Finding[] {
  const sizesOf = (watches: Watch[]): number[] =>
    [...new Set(watches.map(({ maxFileSizeBytes }) => maxFileSizeBytes))].sort((a, b) => a - b);
  const pathsAt = (size: number, watches: Watch[]): string =>
    watches.flatMap((each) => (each.maxFileSizeBytes === size ? each.path : [])).join(', ');
  const lenient = watch.filter(
    ({ mode, fallback }) => mode === 'enforce' && fallback.oversize === 'allow',
  );
  if (lenient.length === 0) {
    return sizesOf(watch).map((size, _, sizes) => {
      const where = sizes.length > 1 ? ` in ${pathsAt(size, watch)}` : '';
      return ok('size limit', `Files up to ${formatSize(size)} are scanned${where}.`);
    });
  }
  return sizesOf(lenient).map((size) =>
    warning(
      'size limit',
      `A file above ${formatSize(size)} opens unscanned, with a log line, in ${pathsAt(size, lenient)}.`,
      'Set fallback.oversize to deny, or raise max_file_size, for the scanner or the watch: "fangate doctor" then gives the lines for clamd.conf.',
    ),
  );
}

export async function scannerFindings(policy: Policy): Promise<Finding[]> {
  const probes = await Promise.all(
    policy.scanner.addresses.map((address) => probe(address, policy)),
  );
  return [...probes.flat(), ...sizeFindings(policy), ...(await clamdLimitFindings(policy))];
}
