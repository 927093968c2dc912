// Reads what the policy says of the shared cache: its URL and the fleet's key. No message here
// quotes the URL, since any part of a mistyped one may be a part of its password.
import { constants } from 'node:fs';
import { open, stat } from 'node:fs/promises';
import { escapeControls, whyUnreadable } from '../model/printable.js';
import { BadValue, KiB, MAX_SOCKET_PATH_BYTES, readHostAndPort } from './values.js';

export interface TlsFiles {
  /** Trusted instead of the public authorities. */
  ca?: string;
  cert?: string;
  key?: string;
}

export interface SharedServer {
  address: { path: string } | { host: string; port: number };
  tls: TlsFiles | null;
  /** With no user, the password is the default user's. */
  login: { user: string; password: string } | null;
  database: number;
  /** The URL without its user, password and files. */
  shown: string;
}

const DEFAULT_PORT = 6379;
const MIN_KEY_BYTES = 32;
const MAX_KEY_BYTES = 4 * KiB;
const URL_PARTS = /^(rediss?|unix):\/\/(?:([^/?]*)@)?([^/?]*)([^?]*)(?:\?(.*))?$/i;
const ESCAPES = 'in a password or a path, write % as %25, / as %2F, ? as %3F, # as %23, @ as %40';
const PARAMETERS: Record<string, string[]> = {
  redis: ['db'],
  rediss: ['db', 'ca', 'cert', 'key'],
  unix: ['db'],
};

function decode(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    throw new BadValue(`the URL has a % that is no escape; ${ESCAPES}`);
  }
}

function readLogin(text: string | undefined): SharedServer['login'] {
  if (text === undefined) return null;
  const [, user = '', password] = /^([^:]*):(.+)$/.exec(text) ?? [];
  if (password) return { user: decode(user), password: decode(password) };
  throw new BadValue('the URL has no password before its @; write :PASSWORD@ or USER:PASSWORD@');
}

function readParameters(scheme: string, query: string): Map<string, string> {
  const allowed = PARAMETERS[scheme] ?? [];
  const found = new Map<string, string>();
  for (const pair of query.split('&').filter(Boolean)) {
    const [, name = '', value = ''] = /^(\w+)=(.*)$/.exec(pair) ?? [];
    if (!allowed.includes(name)) {
      if (PARAMETERS['rediss']?.includes(name)) {
        throw new BadValue(`${name}= is for TLS; start the URL with rediss://, or leave it out`);
      }
      const names = allowed.map((each) => `${each}=`).join(', ');
      throw new BadValue(
        `the URL has an unknown parameter; ${scheme}:// takes only ${names}, and a password as ${scheme}://:PASSWORD@`,
      );
    }
    if (found.has(name)) throw new BadValue(`the URL has ${name}= twice`);
    found.set(name, decode(value));
  }
  return found;
}

function readTlsFiles(parameters: Map<string, string>): TlsFiles {
  const files: TlsFiles = {};
  for (const name of ['ca', 'cert', 'key'] as const) {
    const path = parameters.get(name);
    if (path === undefined) continue;
    if (!/^\/\P{Cc}+$/u.test(path)) {
      throw new BadValue(`the URL's ${name}= is not an absolute path; write it from /`);
    }
    files[name] = path;
  }
  if (!files.cert !== !files.key) {
    throw new BadValue('a client certificate needs both cert= and key=, which may name one file');
  }
  return files;
}

function readDatabase(...given: (string | undefined)[]): number {
  const [text = '0', second] = given.filter((each) => each !== undefined);
  if (second !== undefined) throw new BadValue('the URL names a database twice');
  if (/^\d{1,9}$/.test(text)) return Number(text);
  throw new BadValue("the URL's database is not a number; write one such as 0, or leave it out");
}

function readSocket(host: string, path: string): { path: string } {
  if (host || !/^\/\P{Cc}+$/u.test(path)) {
    throw new BadValue(
      `the URL has no absolute path; write unix:///run/redis/redis.sock or unix://:PASSWORD@/run/redis/redis.sock, and ${ESCAPES}`,
    );
  }
  if (Buffer.byteLength(path) <= MAX_SOCKET_PATH_BYTES) return { path };
  throw new BadValue(`the socket's path is longer than ${MAX_SOCKET_PATH_BYTES} bytes`);
}

function readHost(text: string): { host: string; port: number } {
  try {
    return readHostAndPort(/:\d+$/.test(text) ? text : `${text}:${DEFAULT_PORT}`, '');
  } catch {
    throw new BadValue(
      'the URL has no valid host and port; write HOST, HOST:PORT or [IPV6]:PORT, with a port from 1 to 65535',
    );
  }
}

export function parseSharedUrl(text: string): SharedServer {
  const url = text.trim();
  if (/[\s\p{Cc}]/u.test(url)) {
    throw new BadValue('the URL holds a space or a control character; write a space as %20');
  }
  const [, written, login, host = '', path = '', query = ''] = URL_PARTS.exec(url) ?? [];
  if (!written) {
    throw new BadValue(
      'it is not a URL of a server; write redis://HOST:PORT, rediss://HOST:PORT for TLS, or unix:///PATH',
    );
  }
  const scheme = written.toLowerCase();
  const local = scheme === 'unix';
  if (url.includes('#') || (!local && `${path}${query}`.includes('@'))) {
    throw new BadValue(`the URL can be read in two ways; ${ESCAPES}`);
  }
  const address = local ? readSocket(host, decode(path)) : readHost(host);
  const parameters = readParameters(scheme, query);
  const inPath = local ? undefined : path.slice(1) || undefined;
  const database = readDatabase(inPath, parameters.get('db'));
  const ending = database ? `${local ? '?db=' : '/'}${database}` : '';
  return {
    address,
    tls: scheme === 'rediss' ? readTlsFiles(parameters) : null,
    login: readLogin(login),
    database,
    shown: `${scheme}://${local ? path : host}${ending}`,
  };
}

export function readSharedUrl(text: string): string {
  parseSharedUrl(text);
  return text.trim();
}

/** A valid URL with `***` for its password. It is still valid. */
export function maskPassword(url: string): string {
  return url.replace(/^(\w+:\/\/[^:/?]*:)[^/?]+@/, '$1***@');
}

/** Follows links, as a Kubernetes secret needs, and judges the file that it really reads. */
async function readPrivateFile(path: string): Promise<Buffer> {
  // Opening a device can have effects, and opening a pipe can wait for ever.
  if (!(await stat(path)).isFile()) throw new Error('it is not a regular file');
  const file = await open(path, constants.O_RDONLY | constants.O_NONBLOCK);
  try {
    const { mode, uid, size } = await file.stat();
    if (uid !== 0 && uid !== process.geteuid?.()) {
      throw new Error(`it belongs to another user, ${uid}; give it to root with chown`);
    }
    if (mode & 0o066) {
      const can = `${mode & 0o022 ? 'write' : 'read'} it (mode ${(mode & 0o777).toString(8)})`;
      throw new Error(`other users can ${can}; use chmod 600, or defaultMode: 0400 for a secret`);
    }
    if (size > MAX_KEY_BYTES) throw new Error(`it is longer than ${MAX_KEY_BYTES} bytes`);
    return await file.readFile();
  } finally {
    await file.close();
  }
}

/** The key, without a byte order mark or the white space around it. */
export async function readFleetKey(path: string): Promise<Buffer> {
  const name = escapeControls(path);
  const bytes = await readPrivateFile(path).catch((error: unknown) => {
    throw new Error(`the key file ${name} cannot be used: ${whyUnreadable(error)}`);
  });
  const key = bytes.toString('latin1').replace(/^(\xef\xbb\xbf)?[\t-\r ]*|[\t-\r ]+$/g, '');
  // 32 random bytes may happen to begin or end with one that is white space.
  const { length } = /[^\t-\r -~]/.test(key) && key.length > MIN_KEY_BYTES - 4 ? bytes : key;
  if (length >= MIN_KEY_BYTES) return Buffer.from(key, 'latin1');
  throw new Error(
    `the key file ${name} is too short: it has ${length} bytes and needs ${MIN_KEY_BYTES}; make one with "umask 077; head -c 32 /dev/urandom | base64 > FILE", and copy it to every host`,
  );
}
