// Runs the policy's notify command for detections: with no shell, and bounded in time and number.
import { spawn, type ChildProcess } from 'node:child_process';
import { writeFile } from 'node:fs/promises';
import { getPriority, setPriority } from 'node:os';
import { messageOf } from '../model/printable.js';
import type { Events } from '../model/events.js';
import { detectionFields } from '../report/describe.js';
import type { Log } from '../report/log.js';
import { addon } from '../sys/addon.js';

const LIMITS = { running: 4, waiting: 256, timeMs: 60_000 };
const STDERR_CHARACTERS = 500;
/** With these, a command could speak to systemd in the daemon's name. */
const SERVICE_VARIABLES = ['NOTIFY_SOCKET', 'WATCHDOG_PID', 'WATCHDOG_USEC', 'JOURNAL_STREAM'];

interface Notice {
  command: string[];
  fields: Record<string, unknown>;
}

function environment({ path, signature }: Notice['fields']): NodeJS.ProcessEnv {
  const kept = Object.entries(process.env).filter(([name]) => !SERVICE_VARIABLES.includes(name));
  return {
    ...Object.fromEntries(kept),
    CLAM_VIRUSEVENT_FILENAME: typeof path === 'string' ? path : '',
    CLAM_VIRUSEVENT_VIRUSNAME: typeof signature === 'string' ? signature : '',
  };
}

/** Takes back the daemon's priority and its shield from the OOM killer, which a child inherits. */
async function makeOrdinary(pid: number): Promise<void> {
  if (getPriority(pid) < 0) setPriority(pid, 0);
  await writeFile(`/proc/${pid}/oom_score_adj`, '0');
}

/** Ends a command with all that it started. */
function end(child: ChildProcess): void {
  child.stderr?.destroy();
  // Once it has been reaped, its number may belong to another process.
  if (child.pid === undefined || child.exitCode !== null || child.signalCode !== null) return;
  try {
    process.kill(-child.pid, 'SIGKILL');
  } catch {
    // It has left its process group.
    child.kill('SIGKILL');
  }
}

export class Notifier {
  private readonly running = new Set<ChildProcess>();
  private readonly waiting: Notice[] = [];
  private skipped = 0;
  private stopped = false;

  constructor(
    private readonly log: Pick<Log, 'event'>,
    private readonly limits = LIMITS,
  ) {}

  /** Sends each threat once the quarantine has dealt with it, so that the command learns the id. */
  subscribe(events: Events, command: () => string[]): void {
    events.on('threat_handled', (decision, id) => {
      this.send(command(), { ...detectionFields(decision), quarantine_id: id });
    });
  }

  /** Does nothing when `command` is empty. */
  send(command: string[], fields: Notice['fields']): void {
    if (command.length === 0 || this.stopped) return;
    if (this.waiting.length < this.limits.waiting) this.waiting.push({ command, fields });
    else this.skipped++;
    this.startWaiting();
  }

  stop(): void {
    this.stopped = true;
    this.skipped += this.waiting.splice(0).length + this.running.size;
    this.running.forEach(end);
    this.running.clear();
    this.reportSkipped('fangate is stopping');
  }

  private startWaiting(): void {
    while (this.running.size < this.limits.running) {
      const notice = this.waiting.shift();
      if (!notice) return;
      try {
        this.start(notice);
      } catch (error) {
        this.reportFailure(notice, `could not be started: ${messageOf(error)}`);
      }
    }
  }

  private start(notice: Notice): void {
    const [program = '', ...args] = notice.command;
    if (addon().closesAreStuck()) throw new Error('a file server is not answering');
    // spawn() waits for the child's execve. The gate thread allows that by itself.
    const child: ChildProcess = spawn(program, args, {
      env: environment(notice.fields),
      stdio: ['pipe', 'ignore', 'pipe'],
      detached: true,
    });
    this.running.add(child);
    if (child.pid !== undefined) makeOrdinary(child.pid).catch(() => undefined);
    let problem: string | undefined;
    let stderr = '';
    const timer = setTimeout(() => {
      problem = `was ended after ${this.limits.timeMs / 1000} s`;
      end(child);
    }, this.limits.timeMs).unref();
    child.on('error', (error) => (problem = `could not be started: ${error.message}`));
    child.on('close', (status, signal) => {
      clearTimeout(timer);
      if (!this.running.delete(child)) return;
      if (status !== 0) {
        problem ??= signal ? `was killed by ${signal}` : `exited with status ${status}`;
        this.reportFailure(notice, problem + (stderr.trim() && `: ${stderr.trim()}`));
      }
      this.reportSkipped('too many were waiting');
      this.startWaiting();
    });
    child.stderr?.on('data', (data: Buffer) => {
      stderr = (stderr + data.toString()).slice(-STDERR_CHARACTERS);
    });
    // A command is free to leave its input unread.
    child.stdin?.on('error', () => undefined).end(`${JSON.stringify(notice.fields)}\n`);
  }

  private reportFailure({ command, fields }: Notice, detail: string): void {
    const message = `The notify command ${command[0]} ${detail}.`;
    this.log.event('notify_failed', message, { path: fields['path'], detail });
  }

  private reportSkipped(detail: string): void {
    const count = this.skipped;
    if (count === 0) return;
    this.skipped = 0;
    const message = `The notify command missed ${count} of the detections: ${detail}.`;
    this.log.event('notify_failed', message, { count, detail });
  }
}
