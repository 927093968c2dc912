// The real daemon as a child process, kept inside a sandbox. The sandbox stops it at close.
//
//   const daemon = await Daemon.start(box, {
//     watch: [{ path: box.root }],
//     scanner: { clamd_conf: clamd.confFile },  // left out: a scanner that is never up
//   });
//   await daemon.waitForScanner();
//   await daemon.waitForLog({ event: 'detection', path: file });
//   (await daemon.status()).counters;  await daemon.cli('explain', file);
//   await daemon.reload({ ...daemon.policy, mode: 'monitor' });
//
// With FANGATE_TEST_PRELOAD set, that library is preloaded into the daemon alone.
import { type ChildProcess, type ChildProcessWithoutNullStreams, spawn } from 'node:child_process';
import { mkdirSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { stringify } from 'yaml';
import { ControlClient } from '../../src/control/client.js';
import type { Status } from '../../src/model/results.js';
import { PROJECT, until, untilStopped } from './project.js';
import type { Sandbox } from './sandbox.js';

type Section = Record<string, unknown>;

/** A policy as it is written in the file. `version` and the private paths are filled in. */
export interface TestPolicy extends Section {
  watch: ({ path: string } & Section)[];
  scanner?: Section;
  control?: Section;
  state?: Section;
  quarantine?: Section;
}

export interface DaemonOptions {
  env?: Record<string, string>;
  /** The soft and hard limit on open files. */
  descriptors?: number;
  /** A descriptor for the log. Nothing is collected then, and the start is seen through `status`. */
  stdout?: number;
  /** SIGKILL comes after this long, from a process of its own. */
  limitSeconds?: number;
  /** A command that ends by executing its arguments, such as `['unshare', '-m']`. */
  wrap?: string[];
  /** For a policy, or a copy of bin/fangate.js, that is to lie on a watched filesystem. */
  policyFile?: string;
  entry?: string;
  /** A copy of Node. */
  node?: string;
  /** What to run in place of `run`. */
  command?: string[];
}

export type LogLine = Record<string, unknown>;
/** Fields that a line must have, or a test of the line. */
export type LogMatch = LogLine | ((line: LogLine) => boolean);

export interface Exit {
  code: number | null;
  signal: NodeJS.Signals | null;
}

export interface CliResult {
  code: number | null;
  stdout: string;
  stderr: string;
}

export const ENTRY = join(PROJECT, 'bin/fangate.js');
const PRELOAD = process.env['FANGATE_TEST_PRELOAD'];
const SANITIZER_REPORT = /(ERROR|WARNING|FATAL|SUMMARY): \w+Sanitizer|runtime error: /;

/** Runs any command but `run` and `guard`, which only Daemon may start. */
export function fangate(...args: string[]): Promise<CliResult> {
  if (args[0] === 'run' || args[0] === 'guard')
    throw new Error('Refused: start a daemon with Daemon.start.');
  // An addon built with a sanitizer loads only where the sanitizer's runtime is preloaded.
  const env = { ...process.env, NO_COLOR: '1', ...(PRELOAD && { FANGATE_ADDON: undefined }) };
  const limit = { timeout: 50_000, killSignal: 'SIGKILL' } as const;
  return collect(spawn(process.execPath, [ENTRY, ...args], { env, ...limit })).ended;
}

/** `output` grows as the child prints. */
export function collect(child: ChildProcessWithoutNullStreams) {
  const output = { stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr'] as const) {
    child[name].setEncoding('utf8').on('data', (text) => (output[name] += text));
  }
  const ended = new Promise<CliResult>((resolve, reject) => {
    child.on('error', reject).on('close', (code) => resolve({ code, ...output }));
  });
  return { output, ended };
}

export class Daemon {
  /** Every line so far. One that is not JSON appears as `{ unparsed: TEXT }`. */
  readonly log: LogLine[] = [];
  stderr = '';
  /** As last written, without what was filled in. */
  policy!: TestPolicy;
  /** Set once the process has ended. */
  exit: Exit | undefined;
  child!: ChildProcess;
  readonly policyFile: string;
  readonly controlSocket: string;
  readonly stateDirectory: string;
  readonly quarantineDirectory: string;
  private endExpected = false;
  private drained = false;

  private constructor(
    private readonly box: Sandbox,
    private readonly options: DaemonOptions,
    private readonly home = box.scratch('daemon'),
  ) {
    this.policyFile = options.policyFile ?? join(this.home, 'policy.yaml');
    this.controlSocket = join(this.home, 'control.sock');
    this.stateDirectory = join(this.home, 'state');
    this.quarantineDirectory = join(this.home, 'quarantine');
  }

  /** Returns once the marks are placed. The scanner may not have answered yet. */
  static async start(box: Sandbox, policy: TestPolicy, options?: DaemonOptions): Promise<Daemon> {
    const daemon = Daemon.spawn(box, policy, options);
    if (options?.stdout === undefined) await daemon.waitForLog({ event: 'started' });
    else await until('the daemon', () => daemon.status().catch(() => null));
    return daemon;
  }

  /** Returns at once, for a test of the start itself. */
  static spawn(box: Sandbox, policy: TestPolicy, options: DaemonOptions = {}): Daemon {
    const daemon = Daemon.prepare(box, policy, options);
    daemon.launch();
    return daemon;
  }

  /** Only writes its files. `again` and `guard` start processes on them. */
  static prepare(box: Sandbox, policy: TestPolicy, options: DaemonOptions = {}): Daemon {
    const daemon = new Daemon(box, options);
    const database = join(daemon.home, 'database');
    mkdirSync(database);
    const conf = `LocalSocket ${daemon.home}/no-clamd.sock\nDatabaseDirectory ${database}\n`;
    writeFileSync(join(daemon.home, 'clamd.conf'), conf);
    daemon.writePolicy(policy);
    return daemon;
  }

  /** The next daemon on this one's policy file, socket and directories. This one must have ended. */
  async again(options = this.options): Promise<Daemon> {
    const next = this.spawnAgain(options);
    await next.waitForLog({ event: 'started' });
    return next;
  }

  /** The same, but returns at once. */
  spawnAgain(options = this.options): Daemon {
    const next = new Daemon(this.box, options, this.home);
    next.policy = this.policy;
    next.launch();
    return next;
  }

  /** A guard on this daemon's policy file. A file server's mark may come after it returns. */
  async guard(options: DaemonOptions = {}): Promise<Daemon> {
    const { policyFile } = this;
    const guard = new Daemon(this.box, { command: ['guard'], policyFile, ...options }, this.home);
    guard.launch();
    await guard.waitForLog({ event: 'guard' });
    return guard;
  }

  get pid(): number {
    return this.child.pid!;
  }

  /** Replaces the policy file and tells the daemon nothing. Refuses a watch outside the sandbox. */
  writePolicy(policy: TestPolicy): void {
    for (const watch of policy.watch) this.box.checkWatch(watch.path);
    const { scanner, control, state, quarantine } = policy;
    const text = stringify({
      version: 1,
      ...policy,
      scanner: { ...scanner, clamd_conf: scanner?.['clamd_conf'] ?? join(this.home, 'clamd.conf') },
      control: { ...control, socket: control?.['socket'] ?? this.controlSocket },
      state: { ...state, directory: state?.['directory'] ?? this.stateDirectory },
      quarantine: {
        ...quarantine,
        directory: quarantine?.['directory'] ?? this.quarantineDirectory,
      },
    });
    writeFileSync(`${this.policyFile}.new`, text);
    renameSync(`${this.policyFile}.new`, this.policyFile);
    this.policy = policy;
  }

  /** Writes the policy and runs `fangate reload`, which must succeed. */
  async reload(policy = this.policy): Promise<void> {
    this.writePolicy(policy);
    const { code, stdout, stderr } = await this.cli('reload');
    if (code !== 0) throw new Error(`reload exited with ${code}: ${stdout}${stderr}`);
  }

  /** Runs a command with this daemon's `--config`. */
  cli(...args: string[]): Promise<CliResult> {
    return fangate(...args, '--config', this.policyFile);
  }

  /** What a command prints with `--json`. */
  async json<T>(...args: string[]): Promise<T> {
    const { code, stdout, stderr } = await this.cli(...args, '--json');
    if (code === 3 || !stdout) throw this.failure(`${args[0]} exited with ${code}: ${stderr}`);
    return JSON.parse(stdout) as T;
  }

  /** What `status --json` prints, without the cost of starting a process. */
  async status(limitMs = 20_000): Promise<Status> {
    const socket = String(this.policy.control?.['socket'] ?? this.controlSocket);
    return new ControlClient(socket).ask({ command: 'status' }, limitMs).catch((error) => {
      throw this.failure(String(error));
    });
  }

  /** Matching lines, from index `since` of `log` on. */
  lines(match: LogMatch, since = 0): LogLine[] {
    const has = (line: LogLine) => Object.entries(match).every(([key, is]) => line[key] === is);
    return this.log.slice(since).filter(typeof match === 'function' ? match : has);
  }

  async waitForLog(match: LogMatch, { since = 0, limitMs = 20_000 } = {}): Promise<LogLine> {
    const what = `a log line ${typeof match === 'function' ? match : JSON.stringify(match)}`;
    const found = () => this.lines(match, since)[0];
    await until(what, () => found() ?? this.drained, limitMs).catch(() => {});
    const line = found();
    if (!line) throw this.failure(`Waited in vain for ${what}.`);
    return line;
  }

  /** Waits until `status` says that every watch is marked and a scanner answers. */
  async waitForScanner(): Promise<void> {
    await until('a scanner', async () => (await this.status()).state === 'protecting');
  }

  /** Runs `work` with every thread of the daemon stopped. It must open no gated file. */
  async whileStopped(work: () => void): Promise<void> {
    this.child.kill('SIGSTOP');
    try {
      await untilStopped(this.pid);
      work();
    } finally {
      this.child.kill('SIGCONT');
    }
  }

  /** Waits for an end that the test has brought about or expects. */
  async waitForExit(limitMs?: number): Promise<Exit> {
    this.endExpected = true;
    return until('the daemon to end', () => this.exit, limitMs);
  }

  /** Throws if the daemon had died unasked, needed SIGKILL, or drew a sanitizer's report. */
  async stop(signal: NodeJS.Signals = 'SIGTERM'): Promise<Exit> {
    let fault = this.exit && !this.endExpected ? 'The daemon died unasked.' : undefined;
    const asked = !this.exit;
    this.child.kill(signal);
    this.child.kill('SIGCONT');
    const exit = await this.waitForExit(15_000).catch(() => {
      fault = `The daemon outlived ${signal} by 15 s.`;
      this.child.kill('SIGKILL');
      return this.waitForExit();
    });
    this.box.daemons.delete(this);
    // A child of the daemon may keep its output open for longer.
    await until('the last output', () => this.drained, 1000).catch(() => {});
    if (asked && signal === 'SIGTERM' && exit.code !== 0 && exit.signal !== signal) {
      fault ??= 'The daemon did not end cleanly.';
    }
    if (SANITIZER_REPORT.test(this.stderr)) fault = 'A sanitizer reported a fault in the daemon.';
    if (fault) throw this.failure(fault);
    return exit;
  }

  private launch(): void {
    const {
      env,
      descriptors,
      stdout = 'pipe',
      limitSeconds = 300,
      entry = ENTRY,
      node = process.execPath,
      command: words = ['run'],
      wrap = [],
    } = this.options;
    // Each wrapper replaces itself with the next, so the child's pid is the daemon's.
    const command = [
      ...['--pdeathsig', 'KILL'],
      ...wrap,
      ...(descriptors ? ['prlimit', `--nofile=${descriptors}`] : []),
      ...(PRELOAD ? ['env', `LD_PRELOAD=${PRELOAD}`] : []),
      ...[node, entry, ...words, '--config', this.policyFile],
    ];
    // The machine's service manager and journal are not this daemon's.
    const unmanaged = { NOTIFY_SOCKET: undefined, JOURNAL_STREAM: undefined };
    this.child = spawn('setpriv', command, {
      env: { ...process.env, ...unmanaged, ...env },
      stdio: ['ignore', stdout, 'pipe'],
    });
    this.box.daemons.add(this);
    // Not a timer of ours: this process may itself be waiting for the daemon's answer.
    const script = `read -t ${limitSeconds} || kill -KILL ${this.pid}`;
    const limit = spawn('bash', ['--norc', '-c', script], { stdio: ['pipe', 'ignore', 'ignore'] });
    this.child.on('exit', (code, signal) => {
      limit.kill('SIGKILL');
      this.exit = { code, signal };
    });
    this.child.on('close', () => (this.drained = true));
    this.child.stderr!.setEncoding('utf8').on('data', (text) => (this.stderr += text));
    if (!this.child.stdout) return;
    createInterface({ input: this.child.stdout }).on('line', (text) => {
      try {
        this.log.push(JSON.parse(text));
      } catch {
        this.log.push({ unparsed: text });
      }
    });
  }

  private failure(message: string): Error {
    const state = this.exit ? `ended with ${this.exit.signal ?? this.exit.code}` : 'running';
    const tail = this.log.slice(-15).map((line) => JSON.stringify(line).slice(0, 500));
    return new Error([message, `Daemon: ${state}.`, ...tail, this.stderr].join('\n'));
  }
}
