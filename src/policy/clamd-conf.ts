// Reads clamd.conf as clamd does, to learn where it listens and what it would really scan.
import { access } from 'node:fs/promises';
import { isIPv6 } from 'node:net';
import { codeOf } from '../model/printable.js';
import type { ClamdConf } from './policy.js';
import { readText } from './read-text.js';
import { quote } from './suggest.js';
import { GiB, KiB, MiB } from './values.js';

const RHEL_CONF = '/etc/clamd.d/scan.conf';
const USUAL_FILES = [
  '/etc/clamav/clamd.conf',
  RHEL_CONF,
  '/etc/clamd.conf',
  '/usr/local/etc/clamd.conf',
];

/** clamd reads no larger file, whatever its limits say. */
const CLAMD_MAX_FILE_BYTES = 2 * GiB - 3;
/** What a size of 0, for no limit, stands for. */
const UNLIMITED_BYTES = 4 * GiB - 1;

export interface ClamdOption {
  name: string;
  value: string;
  line: number;
  /** Of a value with a `#`: all of it, as ClamAV reads it up to 1.4, and what 1.5 keeps. */
  readings?: { whole: string; cut: string };
}

/** Where the disk can show which reading clamd went by. */
const CLAMD_PATHS = ['LocalSocket', 'DatabaseDirectory', 'LogFile'];

/**
 * The file does not say which release reads it, so this goes by what its author meant: a `#` starts
 * a comment after white space, and not inside a word or quotes.
 */
function readValue(written: string): Pick<ClamdOption, 'value' | 'readings'> {
  const quoted = /^"(.*)"/s.exec(written)?.[1];
  const whole = quoted ?? written;
  if (!whole.includes('#')) return { value: whole };
  const upTo = (at: number): string => (at < 0 ? whole : whole.slice(0, at).trimEnd());
  return {
    value: quoted ?? upTo(whole.search(/(?<!\S)#/)),
    readings: { whole, cut: upTo(whole.indexOf('#')) },
  };
}

/** The options of one clamd.conf. Where one that takes a single value is repeated, the first counts. */
export class ClamdOptions {
  /** Options that were asked for and had a value that clamd would refuse. */
  readonly malformed = new Set<ClamdOption>();

  constructor(
    readonly file: string | null,
    readonly options: ClamdOption[],
  ) {}

  static parse(file: string, text: string): ClamdOptions {
    const options = text.split('\n').flatMap((written, index) => {
      const [, name, value = ''] = /^([^#\s]\S*)\s*(.*)$/s.exec(written.trim()) ?? [];
      return name ? [{ name, ...readValue(value), line: index + 1 }] : [];
    });
    return new ClamdOptions(file, options);
  }

  all(name: string): ClamdOption[] {
    return this.options.filter((option) => option.name === name && option.value !== '');
  }

  text(name: string): string | undefined {
    return this.all(name)[0]?.value;
  }

  number(name: string): number | undefined {
    const match = this.#match(name, /^(\d{1,9})\s*(#.*)?$/);
    return match && Number(match[1]);
  }

  /** Bytes. A leading zero makes the number octal, as it does for clamd. */
  size(name: string): number | undefined {
    const match = this.#match(name, /^(0[0-7]*|[1-9]\d*)([kmg]?)\s*(#.*)?$/i);
    if (!match) return undefined;
    const [, digits = '', unit = ''] = match;
    const count = parseInt(digits, digits.startsWith('0') ? 8 : 10);
    const bytes = count * KiB ** ['', 'k', 'm', 'g'].indexOf(unit.toLowerCase());
    return Math.min(bytes || UNLIMITED_BYTES, UNLIMITED_BYTES);
  }

  flag(name: string, byDefault = false): boolean {
    const match = this.#match(name, /^(?:(yes|true|1)|no|false|0)\s*(#.*)?$/i);
    return match ? match[1] !== undefined : byDefault;
  }

  #match(name: string, form: RegExp): RegExpExecArray | undefined {
    const option = this.options.find((each) => each.name === name);
    const match = option && form.exec(option.value);
    if (option && !match) this.malformed.add(option);
    return match ?? undefined;
  }
}

export const NO_CLAMD_CONF = new ClamdOptions(null, []);

export async function readClamdOptions(file: string): Promise<ClamdOptions> {
  const conf = ClamdOptions.parse(file, await readText(file));
  for (const option of CLAMD_PATHS.flatMap((name) => conf.all(name))) {
    if (!option.readings) continue;
    const { whole, cut } = option.readings;
    // What is cut just after a slash is the parent, which exists under either reading.
    for (const path of cut.endsWith('/') ? [whole] : [cut, whole]) {
      if (await exists(path)) option.value = path;
    }
  }
  return conf;
}

function exists(path: string): Promise<boolean> {
  return access(path).then(
    () => true,
    () => false,
  );
}

/** What to tell the author of a line that the releases of ClamAV read differently. */
export function twoReadings({ name, value, readings }: ClamdOption): string | undefined {
  return (
    readings &&
    `ClamAV 1.5 ends ${name} at the #, and earlier releases do not; fangate takes ${quote(value)}`
  );
}

/** The distribution's clamd.conf, if there is one. It may yet be unreadable. */
export async function findClamdConf(candidates = USUAL_FILES): Promise<string | null> {
  for (const file of candidates) {
    const absent = await access(file).then(
      () => false,
      (error) => codeOf(error) !== 'EACCES',
    );
    if (!absent) return file;
  }
  return null;
}

export function clamdSettings(conf: ClamdOptions): Omit<ClamdConf, 'uid'> {
  return {
    file: conf.file,
    user: conf.text('User') ?? null,
    databaseDirectory: conf.text('DatabaseDirectory') ?? '/var/lib/clamav',
    selfCheckSeconds: conf.number('SelfCheck') ?? 600,
    maxThreads: Math.max(conf.number('MaxThreads') ?? 10, 1),
    maxFileSizeBytes: Math.min(conf.size('MaxFileSize') ?? 100 * MiB, CLAMD_MAX_FILE_BYTES),
    maxScanSizeBytes: conf.size('MaxScanSize') ?? 400 * MiB,
    streamMaxLengthBytes: conf.size('StreamMaxLength') ?? 100 * MiB,
    alertExceedsMax: conf.flag('AlertExceedsMax'),
  };
}

/** Whether clamd names both encrypted archives and encrypted documents. */
export function alertsOnEncrypted(conf: ClamdOptions): boolean {
  return (
    conf.flag('AlertEncrypted') ||
    conf.flag('ArchiveBlockEncrypted') ||
    (conf.flag('AlertEncryptedArchive') && conf.flag('AlertEncryptedDoc'))
  );
}

/** Where this clamd listens, spelt as scanner.address is. The socket wins, since it can take descriptors. */
export function clamdAddress(conf: ClamdOptions): string {
  const socket = conf.text('LocalSocket');
  if (socket) return socket;
  const port = conf.number('TCPSocket');
  if (!port)
    return conf.file === RHEL_CONF ? '/run/clamd.scan/clamd.sock' : '/run/clamav/clamd.ctl';
  const bound = conf.text('TCPAddr') ?? '0.0.0.0';
  const host = bound === '0.0.0.0' ? '127.0.0.1' : bound === '::' ? '::1' : bound;
  return `tcp://${isIPv6(host) ? `[${host}]` : host}:${port}`;
}
