// Runs the policy's notify command for detections: with no shell, and bounded in time and number.
import type { Decision } from '../model/decision.js';
import type { Events } from '../model/events.js';
import { detectionFields } from '../report/describe.js';
import type { Log } from '../report/log.js';
import { Repeats } from '../report/repeats.js';
import { runProgram } from '../sys/program.js';
import { type Notice, Notices } from './notices.js';

const LIMITS = { running: 4, waiting: 10_000, timeMs: 60_000 };
const STDERR_CHARACTERS = 500;
/** With these, a command could speak to systemd in the daemon's name. */
const SERVICE_VARIABLES = ['NOTIFY_SOCKET', 'WATCHDOG_PID', 'WATCHDOG_USEC', 'JOURNAL_STREAM'];

function environment({ path, signature }: Notice['fields']): NodeJS.ProcessEnv {
  const kept = Object.entries(process.env).filter(([name]) => !SERVICE_VARIABLES.includes(name));
  return {
    ...Object.fromEntries(kept),
    CLAM_VIRUSEVENT_FILENAME: typeof path === 'string' ? path : '',
    CLAM_VIRUSEVENT_VIRUSNAME: typeof signature === 'string' ? signature : '',
  };
}

/** Detections repeat as they do in the log. A file that cannot be scanned does, whoever opens it. */
function keyOf(d: Decision, quarantineId: string | undefined): string {
  const how = d.event === 'fallback' ? [] : [d.signature, d.opener.uid, d.decision];
  return [d.file_id, quarantineId, ...how, d.path.toString('latin1')].join('\0');
}

export class Notifier {
  private readonly running = new Map<Notice, AbortController>();
  private readonly news: Notices;
  private readonly summaries: Notices;
  private readonly repeats = new Repeats<[key: string, notice: Notice]>(1, ([key, last], count) =>
    this.queue(this.summaries, key, { ...last, count, fields: { ...last.fields, count } }),
  );
  /** Summaries run one at a time, which leaves the other places to news. */
  private summary: Notice | undefined;
  private skipped = 0;
  private stopped = false;

  constructor(
    private readonly log: Pick<Log, 'event'>,
    private readonly limits = LIMITS,
  ) {
    this.news = new Notices(limits.waiting);
    this.summaries = new Notices(limits.waiting);
  }

  /** Sends each threat once the quarantine has dealt with it, so that the command learns the id. */
  subscribe(events: Events, command: () => string[]): void {
    events.on('threat_handled', (decision, id) => {
      const fields = { ...detectionFields(decision), quarantine_id: id };
      this.send(command(), fields, keyOf(decision, id), decision.count);
    });
  }

  /** Notices with one `key` are folded. Does nothing when `command` is empty. */
  send(command: string[], fields: Notice['fields'], key: string, count = 1): void {
    if (command.length === 0 || this.stopped) return;
    const notice = { command, fields, count };
    if (this.repeats.admit(key, [key, notice], count)) this.queue(this.news, key, notice);
  }

  stop(): void {
    this.stopped = true;
    this.repeats.flush();
    this.skipped += this.news.clear() + this.summaries.clear();
    for (const [{ count }, ending] of this.running) {
      this.skipped += count;
      ending.abort();
    }
    this.running.clear();
    this.reportSkipped('fangate is stopping');
  }

  private queue(line: Notices, key: string, notice: Notice): void {
    if (!line.add(key, notice)) this.skipped += notice.count;
    this.startWaiting();
  }

  private startWaiting(): void {
    while (!this.stopped && this.running.size < this.limits.running) {
      const notice =
        this.news.take() ?? (this.summary ? undefined : (this.summary = this.summaries.take()));
      if (!notice) return;
      void this.run(notice);
    }
  }

  private async run(notice: Notice): Promise<void> {
    const { command, fields, count } = notice;
    const ending = new AbortController();
    this.running.set(notice, ending);
    const { problem, output } = await runProgram(command, {
      limitMs: this.limits.timeMs,
      keep: 'stderr',
      env: environment(fields),
      input: `${JSON.stringify(count > 1 ? { ...fields, count } : fields)}\n`,
      signal: ending.signal,
    });
    if (!this.running.delete(notice)) return;
    if (this.summary === notice) this.summary = undefined;
    if (problem) {
      const stderr = output.toString().slice(-STDERR_CHARACTERS).trim();
      const detail = problem + (stderr && `: ${stderr}`);
      const message = `The notify command ${command[0]} ${detail}.`;
      this.log.event('notify_failed', message, { path: fields['path'], detail });
    }
    this.reportSkipped('too many were waiting');
    this.startWaiting();
  }

  private reportSkipped(detail: string): void {
    const count = this.skipped;
    if (count === 0) return;
    this.skipped = 0;
    const message = `The notify command missed ${count} of the detections: ${detail}.`;
    this.log.event('notify_failed', message, { count, detail });
  }
}
