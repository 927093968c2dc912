// The daemon's log. It never waits for its reader, and no text that it is given can start a line.
import { pino, type Level, type Logger } from 'pino';
import { within } from '../sys/within.js';
import type { Decision } from '../model/decision.js';
import type { Policy } from '../policy/policy.js';
import { escapeControls } from '../model/printable.js';
import { Backlog } from './backlog.js';
import { detectionFields, sentence } from './describe.js';
import { EVENTS, type LogEvent, type LogRecord } from './log-events.js';
import { Repeats } from './repeats.js';

type LogLevel = Policy['log']['level'];
type Fields = Record<string, unknown>;

const NUMBERS = pino.levels.values as Record<Level, number>;
const FALLBACK_BURST = 200;
const DETECTION_BURST = 100;

function escaped(fields: Fields): Fields {
  const json = JSON.stringify(fields, (_name, value: unknown) =>
    typeof value === 'string' ? escapeControls(value) : value,
  );
  return JSON.parse(json) as Fields;
}

function levelOf(kind: LogEvent, fields: Fields): Level {
  return kind === 'coverage' && fields['covered'] === false ? 'warn' : EVENTS[kind].level;
}

export function lineOf(kind: LogEvent, message: string, fields: Fields): LogRecord {
  const [level, msg] = [NUMBERS[levelOf(kind, fields)], escapeControls(message)];
  return { level, time: Date.now(), ...escaped(fields), event: kind, msg };
}

export class Log {
  private readonly backlog = new Backlog((count) =>
    this.event('dropped', `Dropped ${count} log lines that could not be written in time.`, {
      count,
    }),
  );
  private readonly folded: { flush(): void }[] = [];
  private readonly fallbacks = this.repeats<Decision>(FALLBACK_BURST, this.summarise.bind(this));
  private readonly detections = this.repeats<Decision>(DETECTION_BURST, this.summarise.bind(this));
  private readonly logger: Logger;
  private readonly listeners: ((line: LogRecord) => void)[] = [];

  constructor(private level: LogLevel) {
    // No base fields: `pid` belongs to the opener.
    this.logger = pino({ level: 'trace', base: null, timestamp: false }, this.backlog);
  }

  setLevel(level: LogLevel): void {
    this.level = level;
  }

  /** `listener` gets every line, whatever the level and whether or not it can be written. */
  onLine(listener: (line: LogRecord) => void): void {
    this.listeners.push(listener);
  }

  /** Lines lost since the start. */
  get dropped(): number {
    return this.backlog.dropped;
  }

  event(kind: LogEvent, message: string, fields: Fields = {}): void {
    const line = lineOf(kind, message, fields);
    for (const listener of this.listeners) listener(line);
    const { level, msg, ...rest } = line;
    const audit = (this.backlog.essential = 'audit' in EVENTS[kind]);
    if (audit || level >= NUMBERS[this.level]) this.logger[levelOf(kind, fields)](rest, msg);
  }

  /** Logs a detection or a fallback. Other decisions are for `fangate trace` alone. */
  decision(d: Decision): void {
    if (d.event !== 'decision' && this.admit(d)) {
      this.event(d.event, sentence(d), detectionFields(d));
    }
  }

  /** What these fold is summarised by `flush` at the latest. */
  repeats<T>(burst: number, summarise: (last: T, count: number) => void): Repeats<T> {
    const repeats = new Repeats(burst, summarise);
    this.folded.push(repeats);
    return repeats;
  }

  /**
   * Writes what is folded or waiting, giving up after `limitMs`. A write that is still stuck holds
   * a thread for which process.exit() would wait, so the daemon ends with the addon's exitNow().
   */
  async flush(limitMs: number): Promise<void> {
    for (const repeats of this.folded) repeats.flush();
    await within(limitMs, this.backlog.drained());
  }

  private admit(d: Decision): boolean {
    if (d.event === 'fallback')
      return this.fallbacks.admit(`${d.reason} ${d.decision}`, d, d.count);
    // The path is in the key because a new file often gets a deleted one's inode number.
    const key = [d.file_id, d.signature, d.opener.uid, d.decision, d.path.toString('latin1')];
    return this.detections.admit(key.join('\0'), d, d.count);
  }

  private summarise(last: Decision, count: number): void {
    const kind = last.event === 'fallback' ? 'fallback' : 'detection';
    const message = `${count} more like this, the last of them: ${sentence(last)}`;
    this.event(kind, message, { ...detectionFields(last), count });
  }
}
