// Where log lines go: the journal, a terminal, or a pipe or file. None makes the event loop wait.
import { existsSync, fstatSync, write } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { isatty } from 'node:tty';
import { promisify } from 'node:util';
import { addon } from '../sys/addon.js';
import { codeOf } from '../model/printable.js';
import { EVENTS, type LogRecord } from './log-events.js';

export interface Outlet {
  /** Turns one of pino's JSON lines into what this outlet takes. */
  encode(line: string): Buffer;
  /** Waits for as long as the reader does. Gives the number of entries that were lost. */
  deliver(entries: Buffer[]): Promise<number>;
}

const STDOUT = 1;
const JOURNAL_SOCKET = '/run/systemd/journal/socket';
/** Holds the longest path with every byte escaped, and keeps an entry within one datagram. */
const JOURNAL_VALUE_CHARACTERS = 20_000;
const NEWLINE = Buffer.from('\n');

/** By pino's number: the syslog priority, and a terminal's label and colour. */
const LEVELS: Record<number, { priority: number; label: string; colour: number } | undefined> = {
  20: { priority: 7, label: 'debug', colour: 2 },
  30: { priority: 6, label: 'info', colour: 32 },
  40: { priority: 4, label: 'warn', colour: 33 },
  50: { priority: 3, label: 'error', colour: 31 },
  60: { priority: 2, label: 'fatal', colour: 31 },
};

/** Retries come quickly at first, and once a second for a reader that has stopped. */
function backOff(attempt: number): Promise<void> {
  return sleep(Math.min(2 ** attempt, 1000), undefined, { ref: false });
}

/**
 * process.stdout writes synchronously to files and terminals. This writes from libuv's thread pool,
 * so a reader that stops holds one of those threads and nothing else.
 */
function streamOutlet(encode: (line: string) => string): Outlet {
  let endedMidLine = false;
  return {
    encode: (line) => Buffer.from(encode(line)),
    async deliver(entries) {
      let rest = Buffer.concat(endedMidLine ? [NEWLINE, ...entries] : entries);
      for (let attempt = 0; rest.length > 0;) {
        try {
          const { bytesWritten } = await promisify(write)(STDOUT, rest);
          endedMidLine = rest[bytesWritten - 1] !== NEWLINE[0];
          rest = rest.subarray(bytesWritten);
          attempt = 0;
        } catch (error) {
          if (codeOf(error) !== 'EAGAIN') {
            return Math.min(entries.length, rest.filter((byte) => byte === NEWLINE[0]).length);
          }
          await backOff(attempt++);
        }
      }
      return 0;
    },
  };
}

function terminalLine(line: string): string {
  const { level, time, msg } = JSON.parse(line) as LogRecord;
  const { label = '', colour = 0 } = LEVELS[level] ?? {};
  const plain = process.env['NO_COLOR'] || process.env['TERM'] === 'dumb';
  const tag = plain ? label.padEnd(5) : `\x1b[${colour}m${label.padEnd(5)}\x1b[0m`;
  return `${new Date(time).toTimeString().slice(0, 8)} ${tag} ${msg}\n`;
}

/** Values hold no newline, since Log escapes every string, so the protocol's text form is enough. */
function journalEntry(line: string): Buffer {
  const { level, msg, ...fields } = JSON.parse(line) as LogRecord;
  const entry: Record<string, unknown> = {
    MESSAGE: msg,
    MESSAGE_ID: EVENTS[fields.event].id,
    PRIORITY: LEVELS[level]?.priority,
    SYSLOG_IDENTIFIER: 'fangate',
  };
  for (const [name, value] of Object.entries(fields)) {
    if (name === 'time' || value === null) continue;
    entry[`FANGATE_${name.toUpperCase().replace(/\W/g, '_')}`] = value;
  }
  const lines = Object.entries(entry).map(([name, value]) => {
    const text = typeof value === 'string' ? value : JSON.stringify(value);
    return `${name}=${text.slice(0, JOURNAL_VALUE_CHARACTERS)}\n`;
  });
  return Buffer.from(lines.join(''));
}

const journalOutlet: Outlet = {
  encode: journalEntry,
  async deliver(entries) {
    let lost = 0;
    for (const entry of entries) {
      try {
        for (let attempt = 0; !addon().sendDatagram(JOURNAL_SOCKET, entry);) {
          await backOff(attempt++);
        }
      } catch {
        lost++;
      }
    }
    return lost;
  },
};

/** JOURNAL_STREAM is inherited, so it counts only while it still names our standard output. */
function journalIsListening(): boolean {
  const { dev, ino } = fstatSync(STDOUT, { bigint: true });
  if (process.env['JOURNAL_STREAM'] !== `${dev}:${ino}` || !existsSync(JOURNAL_SOCKET))
    return false;
  try {
    addon();
    return true;
  } catch {
    // The line that says why the addon is missing must still get out.
    return false;
  }
}

export function chooseOutlet(): Outlet {
  if (journalIsListening()) return journalOutlet;
  return streamOutlet(isatty(STDOUT) ? terminalLine : (line) => line);
}
