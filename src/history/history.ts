// Keeps the lines of the log that an auditor asks about, and says so when it cannot.
import type { Events } from '../model/events.js';
import { escapeControls } from '../model/printable.js';
import type { Policy } from '../policy/policy.js';
import type { LogRecord } from '../report/log-events.js';
import type { Log } from '../report/log.js';
import { causeOf } from '../sys/directory.js';
import { Serial } from '../sys/serial.js';
import { within } from '../sys/within.js';
import { Appender } from './appender.js';
import { accountOf, AUDIT, entryOf, isKept } from './entry.js';
import { Filer } from './filer.js';
import { exists, historyPath } from './files.js';

const FIRST_RETRY_MS = 250;
const LAST_RETRY_MS = 30_000;
/** Less than a command waits for its answer. */
const WRITTEN_MS = 3000;
const HUNG_MS = 5000;

export class History {
  private readonly appender: Appender;
  private readonly filer: Filer;
  private readonly writes = new Serial();
  /** Apart from the writes, so that a slow flush holds back no entry. */
  private readonly syncs = new Serial();
  private problem: string | null = null;
  /** Stands until a reload. */
  private damage: string | null = null;
  private said: string | null = null;
  /** Since the last entry that counted them. */
  private lost = 0;
  private retryMs = FIRST_RETRY_MS;
  private retryTimer: NodeJS.Timeout | undefined;

  constructor(
    private readonly events: Events,
    private readonly log: Log,
    private readonly policy: () => Policy,
  ) {
    const damage = (sentence: string): void => {
      this.damage = sentence;
      this.say();
    };
    this.appender = new Appender(historyPath(policy().state.directory), damage);
    this.filer = new Filer(this.appender, () => policy().history, {
      damage,
      ended: () => void this.write(),
    });
    log.onLine((line) => this.keep(line));
    events.on('reloaded', () => {
      this.damage = null;
      this.filer.retrySoon();
      void this.write();
    });
  }

  /** Never rejects, and waits for no disk. */
  start(): Promise<void> {
    void this.write();
    return Promise.resolve();
  }

  /** Resolves once the lines so far are on disk, or that has taken too long. */
  async written(): Promise<void> {
    await within(WRITTEN_MS, this.flush());
  }

  async stop(): Promise<void> {
    this.filer.stop();
    await this.flush();
    this.lost += this.appender.unwritten;
    this.appender.discard();
    this.countLost();
  }

  private get isOff(): boolean {
    return this.policy().history.maxEntries === 0;
  }

  private keep(line: LogRecord): void {
    if (this.isOff || !isKept(line)) return;
    const entry = entryOf(line);
    if (!this.appender.add(entry)) this.lost++;
    if (!this.retryTimer || accountOf(entry) === AUDIT) void this.write();
  }

  private async flush(): Promise<void> {
    await this.write();
    await this.syncs.run(() => Promise.resolve());
  }

  private write(): Promise<void> {
    return this.writes.runOnce(async () => {
      clearTimeout(this.retryTimer);
      this.retryTimer = undefined;
      const hung = setTimeout(() => this.fail('its disk does not answer'), HUNG_MS).unref();
      try {
        await this.append();
        this.problem = null;
        this.retryMs = FIRST_RETRY_MS;
        this.countLost();
        this.say();
      } catch (error) {
        this.fail(causeOf(error));
        this.retryTimer = setTimeout(() => void this.write(), this.retryMs).unref();
        this.retryMs = Math.min(2 * this.retryMs, LAST_RETRY_MS);
      } finally {
        clearTimeout(hung);
      }
    });
  }

  private async append(): Promise<void> {
    const { appender } = this;
    if (this.isOff) {
      appender.discard();
      if (!(await exists(appender.path))) return;
    }
    const { tally } = appender;
    const before = tally.entries;
    try {
      await appender.write();
    } finally {
      // Also after a failure: pruning may be what makes room.
      if (appender.tally !== tally || tally.entries !== before) this.sync();
      this.filer.consider();
    }
  }

  private sync(): void {
    void this.syncs.runOnce(() =>
      this.appender.sync().catch((error: unknown) => {
        this.fail(causeOf(error));
        this.retryTimer ??= setTimeout(() => void this.write(), LAST_RETRY_MS).unref();
      }),
    );
  }

  private fail(problem: string): void {
    this.problem = problem;
    this.say();
  }

  private countLost(): void {
    const count = this.lost;
    if (count === 0) return;
    this.lost = 0;
    const message = `The history lacks ${count} entries that could not be written in time.`;
    this.log.event('dropped', message, { count, cause: 'history' });
  }

  private say(): void {
    const { path } = this.appender;
    const lost = this.lost > 0 ? ` ${this.lost} entries are lost so far.` : '';
    const sentences = [
      this.problem &&
        !this.isOff &&
        `The history cannot be kept in ${path}: ${this.problem}.${lost}`,
      this.filer.problem &&
        `The history in ${path} cannot be filed or pruned: ${this.filer.problem}.`,
      this.damage && `The history in ${path} is incomplete: ${this.damage}.`,
    ];
    const sentence = escapeControls(sentences.filter(Boolean).join(' ')) || null;
    if (sentence !== this.said) this.events.emit('trouble', 'history', (this.said = sentence));
  }
}
