// Runs a program for the daemon, which must never use Node's spawn: see native/threads/child.h.
import { once } from 'node:events';
import { Socket } from 'node:net';
import { constants } from 'node:os';
import { getSystemErrorName } from 'node:util';
import { messageOf } from '../model/printable.js';
import { addon } from './addon.js';

const OUTPUT_BYTES = 32 * 1024;

export interface ProgramCalls {
  /** Gives two pipes to read and close. `end` must be called, and kills what still runs. */
  startProgram(program: {
    command: Buffer[];
    environment: Buffer[];
    input: Buffer;
    keepErrors: boolean;
    lent: number | null;
  }): { output: number; ending: number; end(): void };
}

export interface ProgramOptions {
  limitMs: number;
  /** The other output is discarded. */
  keep: 'stdout' | 'stderr';
  env?: NodeJS.ProcessEnv;
  input?: string;
  /** The program's descriptor 3. Borrowed only until `runProgram` returns its promise. */
  lent?: number;
  /** Kills the program, as the time limit does. */
  signal?: AbortSignal;
}

export interface Outcome {
  /** Continues a sentence that begins with the program's name. Null if it exited with 0. */
  problem: string | null;
  overstayed: boolean;
  /** The last 32 KiB. */
  output: Buffer;
}

function problemOf(ending: { status: number } | { signal: number } | { errno: number }): string {
  if ('errno' in ending) return `could not be started: ${getSystemErrorName(-ending.errno)}`;
  if ('status' in ending) return ending.status === 0 ? '' : `exited with status ${ending.status}`;
  const known = Object.entries(constants.signals).find(([, number]) => number === ending.signal);
  return `was killed by ${known?.[0] ?? `signal ${ending.signal}`}`;
}

function start(
  command: string[],
  { env = process.env, input = '', keep, lent }: ProgramOptions,
): ReturnType<ProgramCalls['startProgram']> {
  return (addon() as unknown as ProgramCalls).startProgram({
    command: command.map((word) => Buffer.from(word)),
    environment: Object.entries(env).flatMap(([name, value]) =>
      value === undefined ? [] : [Buffer.from(`${name}=${value}`)],
    ),
    input: Buffer.from(input),
    keepErrors: keep === 'stderr',
    lent: lent ?? null,
  });
}

/** Never rejects, and resolves by the time limit even if the program is stuck in the kernel. */
export function runProgram(command: string[], options: ProgramOptions): Promise<Outcome> {
  const { limitMs, signal } = options;
  let output = Buffer.alloc(0);
  return new Promise<Outcome>((resolve) => {
    const child = start(command, options);
    const kept = new Socket({ fd: child.output, writable: false });
    const ending = new Socket({ fd: child.ending, writable: false });
    const finish = (problem: string, overstayed = false): void => {
      clearTimeout(timer);
      signal?.removeEventListener('abort', abort);
      child.end();
      kept.destroy();
      ending.destroy();
      resolve({ problem: problem || null, overstayed, output });
    };
    const abort = (): void => finish('was ended');
    const timer = setTimeout(() => finish(`was ended after ${limitMs / 1000} s`, true), limitMs);
    signal?.addEventListener('abort', abort);
    kept.on('data', (data: Buffer) => {
      output = Buffer.concat([output, data]).subarray(-OUTPUT_BYTES);
    });
    Promise.all([once(ending, 'data'), once(kept, 'end')]).then(
      ([[line]]) => finish(problemOf(JSON.parse(String(line)) as Parameters<typeof problemOf>[0])),
      (error: unknown) => finish(`could not be followed: ${messageOf(error)}`),
    );
  }).catch((error: unknown) => {
    return { problem: `could not be started: ${messageOf(error)}`, overstayed: false, output };
  });
}
