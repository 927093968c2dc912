// Settles the policy's scanner section against clamd.conf, which supplies its address and its ceilings.
import { whyUnreadable } from '../model/printable.js';
import {
  clamdAddress,
  clamdSettings,
  findClamdConf,
  NO_CLAMD_CONF,
  readClamdOptions,
  twoReadings,
  type ClamdOptions,
} from './clamd-conf.js';
import type { KeyPath } from './document.js';
import type { Findings } from './findings.js';
import type { ClamdConf, Policy, ScannerAddress } from './policy.js';
import type { PolicyFile } from './schema.js';
import { quote } from './suggest.js';
import { lookUpUsers } from './users.js';
import { BadValue, formatSize, readAddress } from './values.js';

const CONF_KEY = ['scanner', 'clamd_conf'];

/** Works from the text, not the checked policy, so that its fault is found along with the others. */
export async function loadClamdOptions(findings: Findings): Promise<ClamdOptions> {
  const written = findings.sources.valueAt(CONF_KEY);
  const file = written === undefined ? await findClamdConf() : written;
  if (typeof file !== 'string' || !file.startsWith('/')) return NO_CLAMD_CONF;
  try {
    return await readClamdOptions(file);
  } catch (error) {
    const message = `cannot read ${file}: ${whyUnreadable(error)}`;
    if (written) findings.fault(CONF_KEY, message);
    else findings.note(CONF_KEY, `${message}; assuming clamd's own defaults`);
    return NO_CLAMD_CONF;
  }
}

function defaultAddresses(conf: ClamdOptions, findings: Findings): ScannerAddress[] {
  const [option] = [...conf.all('LocalSocket'), ...conf.all('TCPAddr')];
  const doubt = option && twoReadings(option);
  if (doubt) findings.note(CONF_KEY, `${conf.file}:${option.line}: ${doubt}`);
  try {
    return [readAddress(clamdAddress(conf))];
  } catch (error) {
    if (!(error instanceof BadValue)) throw error;
    findings.fault(['scanner', 'address'], `set it, since in ${conf.file} ${error.message}`);
    return [];
  }
}

/** The lowest of the limits above which clamd leaves a file unread. */
export function sizeCeiling(
  clamd: ClamdConf,
  addresses: ScannerAddress[],
): [option: string, bytes: number] {
  const limits: [string, number][] = [
    ['MaxFileSize', clamd.maxFileSizeBytes],
    ['MaxScanSize', clamd.maxScanSizeBytes],
  ];
  if (addresses.every(({ kind }) => kind === 'tcp')) {
    limits.push(['StreamMaxLength', clamd.streamMaxLengthBytes]);
  }
  return limits.reduce((lowest, limit) => (limit[1] < lowest[1] ? limit : lowest));
}

export async function settleScanner(
  { scanner: written, watch }: PolicyFile,
  conf: ClamdOptions,
  findings: Findings,
): Promise<Policy['scanner']> {
  const settings = clamdSettings(conf);
  const [uid] = (await lookUpUsers(settings.user ? [settings.user] : [])).values();
  const clamd = { ...settings, uid: typeof uid === 'number' ? uid : null };
  const listed = written.address ?? defaultAddresses(conf, findings);
  const addresses = [...new Map(listed.map((address) => [address.text, address])).values()];
  for (const { name, value, line } of conf.malformed) {
    findings.note(
      CONF_KEY,
      `${conf.file}:${line}: cannot read ${name} ${quote(value)}; assuming its default`,
    );
  }

  const noteCap = (key: KeyPath, value: string | number, option: string): void => {
    const source = conf.text(option)
      ? `${option} in ${conf.file}`
      : `clamd's default ${option}${conf.file ? '' : ' (no clamd.conf was read)'}`;
    findings.note(key, `lowered to ${value}, the most that ${source} allows`);
  };
  const [option, ceiling] = sizeCeiling(clamd, addresses);
  const lowered = (bytes: number | undefined, ...section: KeyPath): void => {
    if (bytes && bytes > ceiling)
      noteCap([...section, 'max_file_size'], formatSize(ceiling), option);
  };
  lowered(written.max_file_size, 'scanner');
  for (const [at, { max_file_size }] of watch.entries()) lowered(max_file_size, 'watch', at);
  if (written.workers > clamd.maxThreads) {
    noteCap(['scanner', 'workers'], clamd.maxThreads, 'MaxThreads');
  }
  return {
    clamd,
    addresses,
    workers: Math.min(written.workers, clamd.maxThreads),
    timeoutMs: written.timeout,
    maxFileSizeBytes: Math.min(written.max_file_size, ceiling),
    wantedFileSizeBytes: written.max_file_size,
  };
}
