// An entry of the history: a line of the log, with an id. Which lines are kept, and on whose account.
import { randomUUID } from 'node:crypto';
import type { LogEvent, LogRecord } from '../report/log-events.js';

export interface Entry extends LogRecord {
  id: string;
}

/** Accounts that are no user's. The entries of an unknown user are on -1. */
export const AUDIT = -2;
const QUARANTINE_LIMITS = -3;

const OF_FILES = ['detection', 'fallback', 'quarantined', 'quarantine_failed'] as const;
export const KEPT_EVENTS = [
  ...OF_FILES,
  'quarantine_restored',
  'quarantine_removed',
  'sweep_started',
  'sweep_finished',
  'reloaded',
  'reload_failed',
  'paused',
  'resumed',
  'started',
  'stopped',
  'signatures_changed',
  'dropped',
] as const satisfies LogEvent[];
export type KeptEvent = (typeof KEPT_EVENTS)[number];

export function isKept({ event, reason, cause }: LogRecord): boolean {
  if (event === 'fallback') return reason === 'oversize' || reason === 'encrypted';
  if (event === 'dropped') return cause === 'history';
  return KEPT_EVENTS.includes(event as KeptEvent);
}

export function entryOf(line: LogRecord): Entry {
  return { id: randomUUID(), ...line };
}

/** Whatever a user can bring about in any number is not on the account of the audit entries. */
export function accountOf({ event, uid, cause }: Entry): number {
  if (OF_FILES.some((kind) => kind === event)) return typeof uid === 'number' ? uid : -1;
  return cause === 'max_age' || cause === 'max_size' ? QUARANTINE_LIMITS : AUDIT;
}

/** Null if the text is no entry. */
export function parseEntry(text: string): Entry | null {
  try {
    const entry = JSON.parse(text) as Entry;
    const hasWords = [entry.id, entry.event, entry.msg].every((word) => typeof word === 'string');
    const hasTime = Number.isInteger(entry.time) && !Number.isNaN(new Date(entry.time).getTime());
    return hasWords && hasTime ? entry : null;
  } catch {
    return null;
  }
}
