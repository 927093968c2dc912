// What is known of one clamd's signatures, and what every way of finding that out has in common.
import { createHash, randomBytes } from 'node:crypto';
import type { FlushCause } from '../../../model/decision.js';
import type { SignatureStatus } from '../../../model/results.js';
import type { SignatureSet } from '../../../model/signatures.js';
import type { ClamdConf } from '../../../policy/policy.js';

/** An answer to VERSION. */
export interface Version {
  /** Empty if clamd does not tell. */
  engine: string;
  /** 0 without a daily database. */
  daily: number;
  /** Of the daily database, in seconds. Good to some hours, since clamd gives it in local time. */
  timestamp: number;
}

export interface Known extends Version {
  set: SignatureSet;
  knownBy: SignatureStatus['known_by'];
}

/** Follows one clamd's signatures for as long as it stays the same process, or stays invisible. */
export interface Watch {
  readonly loading: boolean;
  readonly note: string | null;
  /** clamd's MaxScanTime. */
  readonly scanLimitMs: number;
  /** Whether a scan that ends now can only have met the set that was last published. */
  isSteady(): boolean | Promise<boolean>;
  /** clamd has answered a probe. */
  answered(version: Version): void;
  stop(): void;
}

export interface News {
  /** Follows clamd's address in a sentence. */
  why: string;
  cause?: FlushCause;
  /** Verdicts may have come from a set that was never identified. */
  doubted?: boolean;
  /** The signatures are others, even if the id is the same. */
  changed?: boolean;
}

export interface WatchOwner {
  /** The policy's. */
  conf(): ClamdConf;
  publish(known: Known, news: News): void;
  /** The set is in question until `work` ends. */
  identifying(work: Promise<unknown>): void;
}

export const DEFAULT_SCAN_LIMIT_MS = 120_000;
/** For a load itself, once clamd has begun it. */
export const LOAD_MARGIN_MS = 300_000;

export function parseVersion(text: string | null): Version {
  const [engine = '', daily = '', date = ''] = text?.startsWith('ClamAV ') ? text.split('/') : [];
  return {
    engine,
    daily: /^\d{1,9}$/.test(daily) ? Number(daily) : 0,
    timestamp: Math.max(0, Math.floor(Date.parse(date) / 1000) || 0),
  };
}

export function compareVersions(a: Version, b: Version): number {
  return a.daily - b.daily || a.engine.localeCompare(b.engine, 'en', { numeric: true });
}

export function nameOf({ engine, daily }: Version): string {
  return `${engine || 'ClamAV'}${daily ? `/${daily}` : ''}`;
}

export function idOf(...parts: unknown[]): string {
  return createHash('sha256').update(JSON.stringify(parts)).digest('hex').slice(0, 32);
}

export function randomId(): string {
  return randomBytes(16).toString('hex');
}
