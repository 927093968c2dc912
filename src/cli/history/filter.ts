// Reads the options that choose entries of the history.
import { realpath } from 'node:fs/promises';
import { posix } from 'node:path';
import { EVERYTHING, type Filter } from '../../history/filter.js';
import { messageOf, type Printable, printable } from '../../model/printable.js';
import { quote } from '../../policy/suggest.js';
import { readDuration } from '../../policy/values.js';
import { typedBytes } from '../options.js';

export interface FilterOptions {
  since?: string;
  until?: string;
  path?: string;
}

const DATE = /^(\d{4}-\d\d-\d\d)(?:[T ]+|$)/i;
const TIME = /^(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d+))?)? *(z|utc|[+-]\d\d(?::?\d\d)?)?$/i;
const HINT = 'write one such as 2027-01-31, "2027-01-31 14:00", 14:00 or 7d';

function dayOf(now: number, daysBack: number): string {
  const date = new Date(now);
  const day = Date.UTC(date.getFullYear(), date.getMonth(), date.getDate() - daysBack);
  return new Date(day).toISOString().slice(0, 10);
}

/** The first and the last millisecond that the words cover. Without a zone they are local time. */
export function readTime(words: string, now: number): [first: number, last: number] {
  const text = words
    .trim()
    .replace(/^today/i, dayOf(now, 0))
    .replace(/^yesterday/i, dayOf(now, 1));
  if (/^now$/i.test(text)) return [now, now];
  const [start = '', day = dayOf(now, 0)] = DATE.exec(text) ?? [];
  const clock = TIME.exec(text.slice(start.length));
  if (!clock && (start === '' || start !== text)) {
    const duration = /^-?(\d[\d.]*\s*[a-z][a-z\d. ]*?)(?: ago)?$/i.exec(text)?.[1];
    if (!duration) throw new Error(`${quote(words)} is not a date, a time or a duration; ${HINT}`);
    const then = Math.max(now - readDuration(duration), EVERYTHING.since);
    return [then, then];
  }
  if (new Date(day).toJSON()?.slice(0, 10) !== day) throw new Error(`there is no day ${day}`);
  if (!clock) return [Date.parse(`${day}T00:00`), Date.parse(`${day}T24:00`) - 1];
  const [, hour = '', minute, second, fraction, zone = ''] = clock;
  const offset = /^[zu]/i.test(zone)
    ? 'Z'
    : zone && `${zone.slice(0, 3)}:${zone.slice(3).slice(-2) || '00'}`;
  const first = Date.parse(
    `${day}T${hour.padStart(2, '0')}:${minute}:${second ?? '00'}.${fraction ?? '0'}${offset}`,
  );
  if (Number.isNaN(first)) throw new Error(`there is no time ${clock[0]}`);
  return [first, first + (fraction ? 0 : second ? 999 : 59_999)];
}

/** With the links resolved in as much of it as exists: a quarantined file does not. */
async function resolved(path: string): Promise<string> {
  return realpath(Buffer.from(path, 'latin1'), 'latin1').catch(async () =>
    path === '/' ? path : posix.join(await resolved(posix.dirname(path)), posix.basename(path)),
  );
}

/** Where the word leads now, and what it named before any part of it became a link. */
async function pathsOf(word: string): Promise<Printable[]> {
  if (word === '') throw new Error('--path cannot be empty.');
  const typed = typedBytes(word).toString('latin1');
  const whole = typed.startsWith('/') ? typed : `${await realpath('.', 'latin1')}/${typed}`;
  const names = new Set([posix.resolve(whole), posix.resolve(await resolved(whole))]);
  return [...names].map((name) => printable(Buffer.from(name, 'latin1')));
}

export async function filterOf(options: FilterOptions, now = Date.now()): Promise<Filter> {
  const read = (name: 'since' | 'until', end: 0 | 1): number => {
    const words = options[name];
    try {
      return words === undefined ? EVERYTHING[name] : readTime(words, now)[end];
    } catch (error) {
      throw new Error(`--${name}: ${messageOf(error)}.`, { cause: error });
    }
  };
  const [since, until] = [read('since', 0), read('until', 1)];
  if (since > until) throw new Error('--since is later than --until.');
  return { since, until, paths: options.path === undefined ? null : await pathsOf(options.path) };
}
