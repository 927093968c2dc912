// The soak's files, and the processes of openers.c that open them.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { chownSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { eicar } from '../../src/demo/samples.js';
import { range } from '../support/long-run.js';
import { USER } from '../support/opener.js';
import type { Sandbox } from '../support/sandbox.js';
import type { Span } from './clock.js';

export const VOLUMES = 3;
/** A machine too slow for its quota of opens gets up to this many times as long. */
export const MAX_STRETCH = 4;
const FILES = 300;
/** As in openers.c. */
const INFECTED_FILES = 10;

export interface Pace {
  openers: number;
  opensPerSecond: number;
  quotaPerMinute: number;
}

export const FAIL_OPEN_PACE: Pace = { openers: 200, opensPerSecond: 5000, quotaPerMinute: 250_000 };
/** These wait out every absence of the daemon, so they have no quota. */
export const FAIL_CLOSED_PACE: Pace = { openers: 16, opensPerSecond: 400, quotaPerMinute: 0 };

/** What one opener did in one run. */
export interface Tally {
  opens: number;
  denied: number;
  fresh: number;
  onVolumes: number;
  slowestMs: number;
}

/** An open that did not get its content's answer. With `error` 0, an infected file opened. */
export interface WrongAnswer extends Span {
  pid: number;
  path: string;
  error: number;
}

/** A user owns these, so no ignore mark takes their opens away from the gate. */
export function writeUserFiles(directory: string, clean = INFECTED_FILES): void {
  const write = (name: string, content: string | Buffer) => {
    writeFileSync(join(directory, name), content, { mode: 0o644 });
    chownSync(join(directory, name), USER, USER);
  };
  for (const n of range(clean)) write(`clean-${n}`, `${directory} ${n}\n`);
  for (const n of range(INFECTED_FILES)) write(`infected-${n}`, eicar());
}

export class Load {
  readonly tallies: Tally[] = [];
  readonly wrong: WrongAnswer[] = [];
  /** Every open that took over a second. */
  readonly slow: Span[] = [];

  private constructor(
    private readonly box: Sandbox,
    private readonly program: string,
    private readonly directory: string,
    private readonly pace: Pace,
  ) {}

  static prepare(box: Sandbox, program: string, directory: string, pace: Pace): Load {
    writeUserFiles(box.mkdir(join(directory, 'user')), FILES);
    for (const n of range(FILES)) box.write(join(directory, `root/clean-${n}`), `root's ${n}\n`);
    box.mkdir(join(directory, 'fresh'));
    return new Load(box, program, directory, pace);
  }

  total(field: keyof Tally): number {
    return this.tallies.reduce((sum, tally) => sum + tally[field], 0);
  }

  get slowestMs(): number {
    return Math.max(...this.tallies.map((tally) => tally.slowestMs));
  }

  async run(seconds: number, seed: number): Promise<void> {
    const { openers, opensPerSecond, quotaPerMinute } = this.pace;
    const quota = Math.ceil((quotaPerMinute * seconds) / 60 / openers);
    const args = [this.directory, openers, opensPerSecond, seconds, seed, FILES, VOLUMES, quota];
    const child = spawn(this.program, args.map(String), {
      stdio: ['pipe', 'pipe', 'inherit'],
      timeout: Math.round((seconds * MAX_STRETCH + 10) * 1000),
      killSignal: 'SIGKILL',
    });
    const closed = once(child, 'close');
    this.box.defer(() => (child.kill('SIGKILL'), closed));
    child.stdin.end(eicar());
    for await (const line of createInterface({ input: child.stdout })) {
      const report = JSON.parse(line) as Tally | WrongAnswer | Span;
      if ('opens' in report) this.tallies.push(report);
      else if ('path' in report) this.wrong.push(report);
      else this.slow.push(report);
    }
    const [code, signal] = await closed;
    if (signal) throw new Error('The openers hung, or were too slow to make their quota.');
    if (code !== 0) throw new Error('An opener failed.');
  }
}
