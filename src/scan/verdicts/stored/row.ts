// A verdict as it is stored. Its key is the start of the file's hash. Its record is a checksum (16
// bytes), the set (16), the time (6) and, if infected, a 1 and the signature. The checksum covers
// the whole hash too, so a damaged record and another file's record are both no answer.
import { createHash } from 'node:crypto';
import type { KnownVerdict } from '../../../model/signatures.js';
import { SLICE_DIGITS } from './protocol.js';

const KEY_DIGITS = 12;
export const KEYS = 16 ** KEY_DIGITS;
export const KEYS_IN_SLICE = 16 ** (KEY_DIGITS - SLICE_DIGITS);

const SET_AT = 16;
const TIME_AT = 32;
const SIGNATURE_AT = 38;

export function keyOf(sha256: string): number {
  return parseInt(sha256.slice(0, KEY_DIGITS), 16);
}

function checksum(sha256: string, record: Buffer): string {
  const digest = createHash('sha256').update(sha256).update(record.subarray(SET_AT)).digest('hex');
  return digest.slice(0, 2 * SET_AT);
}

/** Whether `decode` would give it back as it is. */
export function fits({ set, scannedAt }: KnownVerdict): boolean {
  return (
    /^[0-9a-f]{32}$/.test(set) &&
    Number.isInteger(scannedAt) &&
    scannedAt >= 0 &&
    scannedAt < 256 ** (SIGNATURE_AT - TIME_AT)
  );
}

export function encode(sha256: string, { set, signature, scannedAt }: KnownVerdict): Buffer {
  const found = signature === null ? '' : `\x01${signature}`;
  const record = Buffer.allocUnsafe(SIGNATURE_AT + Buffer.byteLength(found));
  record.write(set, SET_AT, 'hex');
  record.writeUIntBE(scannedAt, TIME_AT, SIGNATURE_AT - TIME_AT);
  record.write(found, SIGNATURE_AT);
  record.write(checksum(sha256, record), 'hex');
  return record;
}

export function decode(sha256: string, stored: unknown): KnownVerdict | null {
  if (!(stored instanceof Uint8Array) || stored.length < SIGNATURE_AT) return null;
  const record = Buffer.from(stored);
  if (record.toString('hex', 0, SET_AT) !== checksum(sha256, record)) return null;
  return {
    set: record.toString('hex', SET_AT, TIME_AT),
    signature: record.length > SIGNATURE_AT ? record.toString('utf8', SIGNATURE_AT + 1) : null,
    scannedAt: record.readUIntBE(TIME_AT, SIGNATURE_AT - TIME_AT),
  };
}
