// Names each setting of clamd.conf that lets content pass unread, and the lines that end that.
import {
  alertsOnEncrypted,
  clamdSettings,
  type ClamdOptions,
  NO_CLAMD_CONF,
  readClamdOptions,
} from '../policy/clamd-conf.js';
import type { Policy } from '../policy/policy.js';
import { formatSize, MiB, readSize } from '../policy/values.js';
import { type Finding, ok, warning } from './finding.js';

const CHECK = 'clamd limits';
/** An archive and all that comes out of it count towards MaxScanSize. */
const UNPACKING_FACTOR = 4;
/** Leaves room for a MaxFileSize above it, under the 2 GiB at which clamd stops. */
const MOST_SCANNED_MIB = 2046;

/** Above each, clamd leaves out a step and says nothing. The sizes are its defaults, in MiB. */
const SILENT_SIZES = [
  ['MaxScriptNormalize', 20, 'script signatures'],
  ['MaxHTMLNormalize', 40, 'HTML signatures'],
  ['MaxHTMLNoTags', 8, "signatures for a page's text"],
  ['MaxEmbeddedPE', 40, 'the search for embedded programs'],
  ['PCREMaxFileSize', 100, 'signatures with regular expressions'],
  ['MaxZipTypeRcg', 1, 'the search for programs attached to a zip'],
] as const;

/** No value of these is enough for every file, so they are held to clamd's defaults. */
const SILENT_COUNTS = [
  ['MaxPartitions', 50],
  ['MaxIconsPE', 100],
  ['MaxRecHWP3', 16],
  ['PCREMatchLimit', 100_000],
  ['PCRERecMatchLimit', 2000],
] as const;

/** Each is on unless clamd.conf says otherwise. */
const SWITCHES = `ScanArchive ScanPE ScanELF ScanMail ScanHTML ScanOLE2 ScanPDF ScanSWF ScanXMLDOCS
  ScanHWP3 ScanOneNote ScanImage ScanImageFuzzyHash Bytecode`.split(/\s+/);

interface Gap {
  message: string;
  /** The lines of clamd.conf that close it. */
  lines: string[];
  /** What follows from them. */
  then?: string;
}

const mebibytes = (bytes: number): number => Math.ceil(bytes / MiB);

/** The largest size that the policy asks to have scanned, before clamd's limits lower it, and its key. */
function largestWanted({ scanner, written }: Policy): [bytes: number, key: string] {
  let largest: [number, string] = [scanner.wantedFileSizeBytes, 'scanner.max_file_size'];
  for (const { path, max_file_size } of written.watch) {
    const bytes = readSize(max_file_size);
    if (bytes > largest[0]) largest = [bytes, `The max_file_size of the watch ${path}`];
  }
  return largest;
}

function* sizeGaps(policy: Policy, conf: ClamdOptions): Generator<Gap> {
  const { maxFileSizeBytes, maxScanSizeBytes, streamMaxLengthBytes } = clamdSettings(conf);
  const [asked, key] = largestWanted(policy);
  const wanted = Math.min(asked, MOST_SCANNED_MIB * MiB);
  const roomy = maxScanSizeBytes > wanted ? maxScanSizeBytes : wanted * UNPACKING_FACTOR;
  const scanBytes = Math.min(roomy, MOST_SCANNED_MIB * MiB);
  const scanMiB = mebibytes(scanBytes);
  const scanLine = scanBytes === maxScanSizeBytes ? [] : [`MaxScanSize ${scanMiB}M`];
  const fileLine = maxFileSizeBytes >= scanBytes ? [] : [`MaxFileSize ${scanMiB + 1}M`];
  const lines = [...scanLine, ...fileLine];

  if (Math.min(maxFileSizeBytes, maxScanSizeBytes - 1) < wanted && lines.length > 0) {
    yield {
      message: `${key} asks for ${formatSize(asked)}, but MaxFileSize is ${formatSize(maxFileSizeBytes)}, and MaxScanSize, which counts an archive and its members, is ${formatSize(maxScanSizeBytes)}.`,
      lines,
    };
  }
  if (maxFileSizeBytes < maxScanSizeBytes) {
    yield {
      message: `MaxFileSize is below MaxScanSize, so clamd cuts an archive's member at ${formatSize(maxFileSizeBytes)} and calls the rest clean.`,
      lines,
    };
  }
  if (streamMaxLengthBytes < wanted) {
    yield {
      message: `A file above ${formatSize(streamMaxLengthBytes)} goes unscanned where it must be streamed: over TCP, or when clamd refuses its descriptor.`,
      lines: [`StreamMaxLength ${mebibytes(wanted)}M`],
    };
  }
  // A member of an archive can be as large as MaxScanSize.
  const low = SILENT_SIZES.map(([name, usual, what]) => {
    return { name, what, bytes: conf.size(name) ?? usual * MiB };
  }).filter(({ bytes }) => bytes < scanBytes);
  if (low.length > 0) {
    const skipped = low.map(({ name, what, bytes }) => `${what} (${name} ${formatSize(bytes)})`);
    yield {
      message: `In a file or member above each limit, clamd silently skips ${skipped.join(', ')}.`,
      lines: low.map(({ name }) => `${name} ${scanMiB}M`),
      then: 'large files then take more time and memory',
    };
  }
}

function* switchGaps({ watch }: Policy, conf: ClamdOptions): Generator<Gap> {
  if (!conf.flag('AlertExceedsMax')) {
    yield {
      message:
        'clamd calls a file clean when it stops at MaxScanSize, MaxScanTime, MaxFiles or MaxRecursion.',
      lines: ['AlertExceedsMax yes'],
      then: 'fallback.oversize then decides',
    };
  }
  if (watch.some(({ fallback }) => fallback.encrypted !== null) && !alertsOnEncrypted(conf)) {
    yield {
      message:
        'Without AlertEncrypted, clamd calls an encrypted file clean, and fallback.encrypted never applies.',
      lines: ['AlertEncrypted yes'],
      then: 'such a file is then a detection wherever fallback.encrypted is null',
    };
  }
  if (conf.flag('HeuristicScanPrecedence')) {
    yield {
      message:
        'With HeuristicScanPrecedence, clamd stops at an encrypted member or a limit, so malware beside it is reported only as encrypted or oversize.',
      lines: ['HeuristicScanPrecedence no'],
    };
  }
  const off = SWITCHES.filter((name) => !conf.flag(name, true));
  if (off.length > 0) {
    yield {
      message: `clamd calls clean what it does not look into, and these are off: ${off.join(', ')}.`,
      lines: off.map((name) => `${name} yes`),
    };
  }
  const few = SILENT_COUNTS.filter(([name, usual]) => (conf.number(name) ?? usual) < usual);
  if (few.length > 0) {
    yield {
      message: `clamd gives up a step without a word at ${few.map(([name]) => name).join(', ')}, set below its default.`,
      lines: few.map((line) => line.join(' ')),
    };
  }
}

export async function clamdLimitFindings(policy: Policy): Promise<Finding[]> {
  const { file } = policy.scanner.clamd;
  const conf = file === null ? NO_CLAMD_CONF : await readClamdOptions(file);
  const gaps = [...switchGaps(policy, conf), ...sizeGaps(policy, conf)];
  if (gaps.length === 0) return [ok(CHECK, 'clamd reports a file that it could not finish.')];

  const where = file ?? 'its clamd.conf';
  const findings = gaps.map(({ message, lines, then }) => {
    const what = lines.length > 2 ? 'the lines below' : `"${lines.join('" and "')}"`;
    return warning(CHECK, message, `Set ${what} in ${where}${then ? `; ${then}` : ''}.`);
  });
  const unknown = warning(
    CHECK,
    "No clamd.conf was read, so clamd's limits are unknown: it calls a file above its MaxFileSize clean, unread.",
    'Point scanner.clamd_conf at a copy of the file that clamd uses.',
  );
  const toPaste = [
    `Put these in ${where}, in place of any lines of the same names. Then restart clamd, and reload fangate.`,
    ...new Set(gaps.flatMap(({ lines }) => lines)),
  ];
  const subject = file === null ? "A clamd with ClamAV's defaults" : file;
  return [
    ...(file === null ? [unknown] : findings),
    warning('clamd.conf', `${subject} lacks lines that this policy needs.`, toPaste.join('\n')),
  ];
}
