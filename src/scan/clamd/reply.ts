// Reads clamd's replies. Only the exact words that clamd uses for a clean file, under the id that
// was asked, mean clean. Replies are raw strings, a character for each byte.
import { fromLatin1, spell } from '../../model/raw.js';
import type { ScanOutcome } from '../job.js';

export const MAX_REPLY_BYTES = 4096;

export type ClamdReply =
  | ScanOutcome
  /** clamd said that it could not do what was asked. */
  | { kind: 'refused'; detail: string }
  /** The connection ended before any reply. */
  | { kind: 'closed'; detail: string };

/** What clamd writes, with no terminator, as it closes an idle connection. */
export const IDLE_NOTICE = 'COMMAND READ TIMED OUT\n';

const CLEAN: ClamdReply = { kind: 'clean' };
const CLOSED: ClamdReply = {
  kind: 'closed',
  detail: 'clamd closed the connection without a reply',
};
const VERDICT = /^(?:(\d+): )?(fd\[\d+\]|stream): (?:OK|(\S[^\n]*) FOUND)\0$/;
const REFUSAL = /(?: ERROR|UNKNOWN COMMAND|COMMAND UNAVAILABLE)\0$/;
const LIMIT = /INSTREAM size limit exceeded|: Exceeded (?:max|time)|: Time limit reached/;

/** Whether more bytes could no longer make `received` a valid reply. */
export function isComplete(received: string): boolean {
  return received.includes('\0') || received.length > MAX_REPLY_BYTES;
}

/** Judges all that came for one scan: of a descriptor under a session's `id`, or of a stream. */
export function parseReply(received: string, id: number | 'stream'): ClamdReply {
  if (received === '' || received === IDLE_NOTICE) return CLOSED;
  if (received.length > MAX_REPLY_BYTES) return garbled('an oversized reply', received);
  const end = received.indexOf('\0');
  if (end < 0) return garbled('a reply that was cut short', received);

  // clamd may follow one error with another, so a refusal need not stand alone.
  const first = received.slice(0, end + 1);
  if (REFUSAL.test(first)) {
    const detail = `clamd answered ${quote(first.replace(/^(?:\d+: )?(?:fd\[\d+\]: )?/, ''))}`;
    return { kind: LIMIT.test(first) ? 'oversize' : 'refused', detail };
  }
  if (first !== received) return garbled('more than one reply', received);

  const match = VERDICT.exec(received);
  if (!match) return garbled('an unknown reply', received);
  const [, replyId, subject, name] = match;
  if ((replyId ?? 'stream') !== String(id) || (subject === 'stream') !== (id === 'stream')) {
    return garbled('a reply out of turn', received);
  }
  if (name === undefined) return CLEAN;
  const signature = spell(fromLatin1(name));
  return name.startsWith('Heuristics.Limits.Exceeded')
    ? { kind: 'oversize', detail: `clamd stopped at a limit: ${signature}` }
    : { kind: 'infected', signature };
}

/** The start of a reply, safe to log. */
export function quote(received: string): string {
  return `"${spell(fromLatin1(received.replace(/\0$/, '').slice(0, 100)))}"`;
}

function garbled(what: string, received: string): ClamdReply {
  return { kind: 'error', detail: `clamd sent ${what}: ${quote(received)}` };
}
