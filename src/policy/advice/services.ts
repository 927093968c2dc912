// Notes on what the daemon connects to and listens on: clamd, the shared cache and its own sockets.
import { access, constants, stat } from 'node:fs/promises';
import { BlockList, isIP } from 'node:net';
import { networkInterfaces } from 'node:os';
import { codeOf, messageOf } from '../../model/printable.js';
import { isGuarded } from '../../model/watch.js';
import type { KeyPath } from '../document.js';
import type { Inspection } from '../load.js';
import { parseSharedUrl, readFleetKey } from '../shared-cache.js';
import { quote } from '../suggest.js';
import { MAX_SOCKET_PATH_BYTES } from '../values.js';
import { lookAt } from './host.js';

/** A bad key is a fault here alone: it must not keep a daemon from protecting its host. */
export async function checkFleetKey({ policy, findings }: Inspection): Promise<void> {
  if (!policy.cache.shared) return;
  const { keyFile } = policy.cache.shared;
  const place = ['cache', 'shared', 'key_file'];
  const refusal = await access(keyFile, constants.R_OK).catch(codeOf);
  if (refusal === 'EACCES' && process.geteuid?.() !== 0) {
    findings.note(place, 'this user may not read the key, so it was not checked; try as root');
  } else {
    await readFleetKey(keyFile).catch((error) => findings.fault(place, messageOf(error)));
  }
}

/** One that is missing may only not have been made yet. */
async function noteNoSocket({ findings }: Inspection, key: KeyPath, path: string): Promise<void> {
  const stats = await lookAt(path);
  if (stats === null || stats === 'missing') return;
  if (stats !== 'below a file' && stats.isSocket()) return;
  const what = stats === 'below a file' ? stats : stats.isDirectory() ? 'a directory' : 'a file';
  findings.note(key, `${quote(path)} is ${what}; write the path of a socket`);
}

async function noteScanner(inspection: Inspection): Promise<void> {
  const { merged, findings, conf } = inspection;
  const key = ['scanner', 'clamd_conf'];
  const { source, path } = findings.sources.locate(key);
  if (source.document.isBlank(path)) {
    findings.note(
      key,
      "left empty, this reads no clamd.conf; remove the line to read the distribution's, or write null if none is meant",
    );
  }
  if (conf.text('DatabaseMirror')) {
    findings.note(key, `${conf.file} is freshclam's configuration; name clamd's`);
  }
  for (const [at, address] of (merged.scanner.address ?? []).entries()) {
    if (address.kind !== 'unix') continue;
    await noteNoSocket(inspection, ['scanner', 'address', at], address.path);
  }
}

async function noteSharing(inspection: Inspection): Promise<void> {
  const { merged, findings } = inspection;
  const key = ['cache', 'shared', 'url'];
  for (const spot of findings.sources.writers(key)) {
    const url = spot.source.document.valueAt(key);
    if (typeof url !== 'string' || !parseSharedUrl(url).login) continue;
    const stats = await stat(spot.source.file).catch(() => null);
    if (stats && stats.mode & constants.S_IROTH) {
      findings.note(spot, 'every user can read this password; run chmod o-r on this file');
    }
  }
  if (!merged.cache.shared.url) return;
  const { address, tls, login } = parseSharedUrl(merged.cache.shared.url);
  if (login?.password === '***') {
    findings.note(key, '*** is what "check --print" shows for a password; write the real one');
  }
  if ('path' in address) await noteNoSocket(inspection, key, address.path);
  for (const file of [tls?.ca, tls?.cert, tls?.key]) {
    if (file && typeof (await lookAt(file)) === 'string') {
      findings.note(key, `${quote(file)} does not exist`);
    }
  }
}

function isOwnAddress(address: string): boolean {
  const familyOf = (each: string): 'ipv4' | 'ipv6' => (isIP(each) === 6 ? 'ipv6' : 'ipv4');
  // For its comparison of addresses, however they are spelt.
  const own = new BlockList();
  own.addSubnet('127.0.0.0', 8);
  const assigned = Object.values(networkInterfaces()).flatMap((each) => each ?? []);
  for (const each of ['0.0.0.0', '::', '::1', ...assigned.map((one) => one.address)]) {
    own.addAddress(each, familyOf(each));
  }
  return own.check(address, familyOf(address));
}

export async function noteServices(inspection: Inspection): Promise<void> {
  const { watch, control, metrics } = inspection.policy;
  await noteScanner(inspection);
  await noteSharing(inspection);
  await noteNoSocket(inspection, ['control', 'socket'], control.socket);
  const most = MAX_SOCKET_PATH_BYTES - '.guard'.length;
  if (watch.some(isGuarded) && Buffer.byteLength(control.socket) > most) {
    inspection.findings.note(
      ['control', 'socket'],
      `this leaves no room for the name of the guard's socket; write a path of at most ${most} bytes`,
    );
  }
  const host = metrics.listen?.host ?? '';
  if (isIP(host) && !isOwnAddress(host)) {
    inspection.findings.note(
      ['metrics', 'listen'],
      `${host} is not an address of this host; write one that is, or 0.0.0.0 for all`,
    );
  }
}
