// The bench's fixed equipment: one ext4 filesystem, one clamd, and the native programs.
import { execFile } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { PrivateClamd } from '../../src/demo/private-clamd.js';
import { eicar } from '../../src/demo/samples.js';
import { compile, range } from '../support/long-run.js';
import type { Sandbox } from '../support/sandbox.js';

/** clamd's default, which becomes fangate's. clamonacc is given as many. */
export const WORKERS = 10;
/** Nothing that the bench starts lives longer. */
export const LIMIT_SECONDS = 1800;
/** Sparse. Its size gives it inodes for a million files. */
const DISK_BYTES = 20 * 2 ** 30;

export interface Timing {
  count: number;
  seconds: number;
  medianUs: number;
  p99Us: number;
}

/** timer.c describes these. */
export type Operation = 'open' | 'append' | 'spawn' | 'ask' | 'session';
export interface TimerOptions {
  first?: number;
  files?: number;
  processes?: number;
  passes?: number;
  seconds?: number;
  uid?: number;
  change?: boolean;
}

/** Runs a program to its end and gives its output. A failure throws. */
export async function output(program: string, args: string[], env = process.env): Promise<string> {
  const limit = { timeout: LIMIT_SECONDS * 1000, killSignal: 'SIGKILL' } as const;
  return (await promisify(execFile)(program, args, { env, ...limit })).stdout;
}

export class Rig {
  readonly watched: string;
  readonly excluded: string;
  readonly infected: string;

  private constructor(
    readonly box: Sandbox,
    readonly quick: boolean,
    readonly disk: string,
    readonly clamd: PrivateClamd,
    readonly floorProgram: string,
    private readonly timerProgram: string,
  ) {
    this.watched = join(disk, 'watched');
    this.excluded = join(this.watched, 'excluded');
    this.infected = join(this.watched, 'infected');
  }

  static async start(box: Sandbox, quick: boolean): Promise<Rig> {
    const disk = box.mountImage(box.image('ext4', DISK_BYTES), 'disk');
    const clamd = new PrivateClamd({ directory: box.scratch(), lifetimeSeconds: LIMIT_SECONDS });
    box.defer(() => clamd.stop());
    await clamd.start();
    const [floor, timer] = [compile(box, 'test/bench/floor.c'), compile(box, 'test/bench/timer.c')];
    const rig = new Rig(box, quick, disk, clamd, floor, timer);
    box.mkdir(rig.excluded);
    box.write(rig.infected, eicar());
    return rig;
  }

  /** An amount of work or time, or a tenth of it in a quick run. */
  scaled(amount: number): number {
    return this.quick ? amount / 10 : amount;
  }

  /** Writes files 0, 1, … of about `bytes` of text, which no scanner has seen before. */
  fill(directory: string, files: number, bytes: number, uid: number): string {
    const line = 'A line of plain text, such as a log or a source file holds.\n';
    const text = line.repeat(bytes / line.length);
    for (const n of range(files)) {
      this.box.write(join(directory, `${n}`), `${randomUUID()}\n${text}`, { uid, mode: 0o644 });
    }
    return directory;
  }

  async time(operation: Operation, directory: string, options: TimerOptions = {}): Promise<Timing> {
    const { first = 0, files = 1, processes = 1, passes = 1, seconds = 0, uid, change } = options;
    const flags = { f: first, n: files, p: processes, r: passes, t: seconds, s: this.clamd.socket };
    const args = Object.entries(flags).map(([flag, value]) => `-${flag}${value}`);
    if (uid) args.push(`-u${uid}`);
    if (change) args.push('-c');
    return JSON.parse(await output(this.timerProgram, [...args, operation, directory]));
  }
}
