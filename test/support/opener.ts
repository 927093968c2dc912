// Other processes that use files, so that the test's own never waits for the gate.
//
//   await tryOpen(file);                                   // 'ok', or 'EPERM'
//   await attempt('exec', file, { uid: USER });            // { result: 'ok', ms: 1.2, value: 0 }
//   tally(await crowd('open', files, { processes: 50 }));  // { ok: 49, EPERM: 1 }
//
//   const user = Opener.start(box, { uid: USER });         // one process, until the sandbox closes
//   await user.must('hold', file);  await user.must('map');  await user.must('poke', eicar());
import { type ChildProcessWithoutNullStreams, spawn } from 'node:child_process';
import { createInterface } from 'node:readline';
import { getSystemErrorName } from 'node:util';
import { compiled } from './project.js';
import type { Sandbox } from './sandbox.js';

/** Two unprivileged users, who need no account. */
export const USER = 61001;
export const OTHER_USER = 61002;

type Bytes = string | Buffer;

/** Each action and its arguments. */
interface Actions {
  /** Open and close: read-only, write-only, and for both. */
  open: [path: Bytes];
  'open-write': [path: Bytes];
  'open-both': [path: Bytes];
  /** Open and read to the end. The value is the number of bytes. */
  read: [path: Bytes];
  /** The same with O_NOATIME. */
  'back-up': [path: Bytes];
  /** Run and wait. The value is the exit status. */
  exec: [path: Bytes];
  /** Through a write-only open: create or replace, write over the start, add at the end. */
  write: [path: Bytes, data: Bytes];
  overwrite: [path: Bytes, data: Bytes];
  append: [path: Bytes, data: Bytes];
  /** truncate(2), which opens nothing. */
  truncate: [path: Bytes, size: number];
  rename: [from: Bytes, to: Bytes];
  link: [from: Bytes, to: Bytes];
  unlink: [path: Bytes];
  mkdir: [path: Bytes];
  chdir: [path: Bytes];
  chmod: [path: Bytes, mode: number];
  'set-times': [path: Bytes, nanoseconds: bigint];
  /** Open and keep one descriptor: for both, read-only, or write-only (creating the file). */
  hold: [path: Bytes];
  'hold-read': [path: Bytes];
  'hold-write': [path: Bytes];
  'read-held': [];
  'write-held': [data: Bytes, offset?: number];
  close: [];
  /** Take a write lease on the held file. The value of `has-lease` is 0 once it is being broken. */
  lease: [];
  'has-lease': [];
  /** Map all of the held file, shared. The mapping outlives `close`. */
  map: [];
  poke: [data: Bytes, offset?: number];
  unmap: [];
}
type PathAction = 'open' | 'open-write' | 'open-both' | 'read' | 'exec';

export interface Attempt {
  /** `ok`, or the errno's name. */
  result: string;
  /** Measured in the opener, around the action alone. */
  ms: number;
  value: number;
}

export interface OpenerOptions {
  /** The default is root. */
  uid?: number;
  /** A command that ends by executing its arguments, such as `['unshare', '-m']`. */
  wrap?: string[];
  /** A copy of `openerProgram()` to run in its place. */
  program?: string;
}

export function openerProgram(): string {
  return compiled('opener');
}

export class Opener {
  private readonly waiting: { resolve(line: string): void; reject(error: Error): void }[] = [];
  private readonly ended: Promise<void>;
  private failure: Error | undefined;

  private constructor(private readonly child: ChildProcessWithoutNullStreams) {
    let stderr = '';
    child.stderr.on('data', (text) => (stderr += text));
    child.stdin.on('error', () => {}); // The exit is reported below.
    createInterface({ input: child.stdout }).on('line', (line) => {
      this.waiting.shift()?.resolve(line);
    });
    this.ended = new Promise((resolve) => {
      child.on('close', (code, signal) => {
        this.failure = new Error(`The opener ended with ${signal ?? code}. ${stderr}`);
        for (const request of this.waiting.splice(0)) request.reject(this.failure);
        resolve();
      });
    });
  }

  /** With no sandbox, the caller must stop it. */
  static start(box: Sandbox | null, options: OpenerOptions = {}): Opener {
    const { uid = 0, wrap = [], program = openerProgram() } = options;
    const [command, ...args] = [...wrap, program, String(uid)];
    const opener = new Opener(spawn(command!, args));
    box?.defer(() => opener.stop());
    return opener;
  }

  get pid(): number {
    return this.child.pid!;
  }

  /** Actions run in the order asked. Ask for several before awaiting, and no time lies between. */
  async try<A extends keyof Actions>(action: A, ...args: Actions[A]): Promise<Attempt> {
    return (await this.request(0, 1, action, args))[0]!;
  }

  /** Throws unless the action succeeds. */
  async must<A extends keyof Actions>(action: A, ...args: Actions[A]): Promise<Attempt> {
    const done = await this.try(action, ...args);
    if (done.result !== 'ok') throw new Error(`${action} ${args[0] ?? ''}: ${done.result}`);
    return done;
  }

  /** `ok`, or the errno's name. */
  async open(path: Bytes): Promise<string> {
    return (await this.try('open', path)).result;
  }

  /** Forks processes that start together. Attempt N, of `processes * repeat`, is on path N, cyclically. */
  crowd(action: PathAction, paths: Bytes[], processes: number, repeat = 1): Promise<Attempt[]> {
    return this.request(processes, repeat, action, paths);
  }

  stop(): Promise<void> {
    this.child.kill('SIGKILL');
    return this.ended;
  }

  private async request(processes: number, repeat: number, action: string, args: unknown[]) {
    if (this.failure) throw this.failure;
    const bytes = (arg: unknown) => (Buffer.isBuffer(arg) ? arg : Buffer.from(String(arg)));
    const words = args.map((arg) => `x${bytes(arg).toString('hex')}`);
    this.child.stdin.write(`${[processes, repeat, action, ...words].join(' ')}\n`);
    const line = await new Promise<string>((resolve, reject) => {
      this.waiting.push({ resolve, reject });
    });
    return (JSON.parse(line) as [number, number, number][]).map(([errno, ms, value]): Attempt => {
      return { result: errno ? getSystemErrorName(-errno) : 'ok', ms, value };
    });
  }
}

/** Many new processes at once: by default one for each path. */
export async function crowd(
  action: PathAction,
  paths: Bytes[],
  options: OpenerOptions & { processes?: number; repeat?: number } = {},
): Promise<Attempt[]> {
  const opener = Opener.start(null, options);
  const { processes = paths.length, repeat } = options;
  return opener.crowd(action, paths, processes, repeat).finally(() => opener.stop());
}

/** One action in one new process. */
export function attempt(
  action: PathAction,
  path: Bytes,
  options?: OpenerOptions,
): Promise<Attempt> {
  const opener = Opener.start(null, options);
  return opener.try(action, path).finally(() => opener.stop());
}

/** Opens a file for reading in a new process: `ok`, or the errno's name. */
export async function tryOpen(path: Bytes, options?: OpenerOptions): Promise<string> {
  return (await attempt('open', path, options)).result;
}

/** How many attempts had each result. */
export function tally(attempts: Attempt[]): Record<string, number> {
  const counts: Record<string, number> = {};
  for (const { result } of attempts) counts[result] = (counts[result] ?? 0) + 1;
  return counts;
}
