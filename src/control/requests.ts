// Reads what a client has sent, and finds out who it is.
import type { Socket } from 'node:net';
import type { Asker, QuarantineChange } from '../model/audit.js';
import { spellOpener } from '../model/decision.js';
import { addon } from '../sys/addon.js';
import { descriptorOf } from '../sys/sockets.js';

export type Fields = Partial<Record<string, unknown>>;

export function parseRequest(line: string): Fields {
  try {
    return (JSON.parse(line) as Fields | null) ?? {};
  } catch {
    throw new Error('The request is not JSON.');
  }
}

export function pathIn(encoded: unknown): Buffer {
  const path = Buffer.from(typeof encoded === 'string' ? encoded : '', 'base64');
  if (path.indexOf('/') !== 0 || path.includes(0)) {
    throw new Error('The request needs an absolute path, in base64.');
  }
  return path;
}

export function pathsIn(list: unknown): Buffer[] {
  if (!Array.isArray(list)) throw new Error('The request needs a list of paths.');
  return list.map(pathIn);
}

export function changesIn(list: unknown): QuarantineChange[] {
  const isChange = (item: Fields | null): boolean =>
    ['restore', 'delete'].includes(String(item?.['cause'])) &&
    typeof item?.['quarantine_id'] === 'string' &&
    [item['path'], item['restored_to']].every((path) => typeof (path ?? '') === 'string');
  if (Array.isArray(list) && list.every(isChange)) return list as QuarantineChange[];
  throw new Error('The request needs a list of changes to the quarantine.');
}

/** As the kernel knows it: a client's own word would prove nothing to an auditor. */
export function askerOn(client: Socket): Asker {
  return spellOpener(addon().peerOf(descriptorOf(client)));
}
