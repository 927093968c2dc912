// The real daemon as a child of the demo, with a policy, a control socket and a log of its own.
import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { ControlClient } from '../control/client.js';
import type { Status } from '../model/results.js';

const ENTRY = fileURLToPath(new URL('../../bin/fangate.js', import.meta.url));
const LIFETIME_MS = 60_000;
const START_LIMIT_MS = 30_000;
const LOG_LIMIT_MS = 5000;

export interface LogLine {
  event?: string;
  path?: string;
  reason?: string;
  signature?: string;
  msg?: string;
}

export class PrivateDaemon {
  private readonly control: ControlClient;
  private readonly log: LogLine[] = [];
  private child: ChildProcess | undefined;

  constructor(
    private readonly home: string,
    private readonly interrupted: AbortSignal,
  ) {
    this.control = new ControlClient(join(home, 'control.sock'));
  }

  /** Resolves once the watch is marked and clamd has answered. */
  async start(watched: string, clamdConf: string): Promise<void> {
    const file = join(this.home, 'policy.yaml');
    const policy = {
      version: 1,
      watch: [{ path: watched }],
      scanner: { clamd_conf: clamdConf, timeout: '2s' },
      control: { socket: this.control.socketPath },
      state: { directory: join(this.home, 'state') },
      quarantine: { directory: join(this.home, 'quarantine') },
    };
    await writeFile(file, JSON.stringify(policy));
    const command = [process.execPath, ENTRY, 'run', '--config', file];
    const child = spawn('setpriv', ['--pdeathsig', 'KILL', ...command], {
      // The machine's service manager and journal are not this daemon's.
      env: { ...process.env, NOTIFY_SOCKET: undefined, JOURNAL_STREAM: undefined },
      stdio: ['ignore', 'pipe', 'pipe'],
      timeout: LIFETIME_MS,
      killSignal: 'SIGKILL',
    });
    this.child = child.once('close', () => (this.child = undefined));
    let errors = '';
    child.stderr.on('data', (data: Buffer) => (errors += data.toString()));
    createInterface({ input: child.stdout }).on('line', (line) => {
      if (line.startsWith('{')) this.log.push(JSON.parse(line) as LogLine);
    });

    const protecting = async (): Promise<boolean> =>
      (await this.status().catch(() => null))?.state === 'protecting';
    if (!(await this.poll(protecting, START_LIMIT_MS))) {
      throw new Error(`The daemon did not start: ${errors || this.log.at(-1)?.msg}`);
    }
  }

  status(): Promise<Status> {
    return this.control.ask({ command: 'status' });
  }

  /** The answer comes before the log line, so this waits for it. */
  reportOf(path: string): Promise<LogLine | undefined> {
    return this.poll(() => this.log.find((line) => line.path === path), LOG_LIMIT_MS);
  }

  async stop(): Promise<void> {
    if (this.child?.kill('SIGTERM')) await once(this.child, 'close');
  }

  private async poll<T>(probe: () => T | Promise<T>, limitMs: number): Promise<T> {
    for (const limit = performance.now() + limitMs; ; await sleep(20)) {
      this.interrupted.throwIfAborted();
      const found = await probe();
      if (found || !this.child || performance.now() > limit) return found;
    }
  }
}
