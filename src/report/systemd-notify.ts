// Loads the systemd-notify package so that it starts its program as the daemon starts any other.
import childProcess from 'node:child_process';
import { EventEmitter } from 'node:events';
import { createRequire } from 'node:module';
import { runProgram } from '../sys/program.js';

const LIMIT_MS = 2000;

/** Runs the systemd-notify program, and rejects if that is missing, fails or hangs. */
export type Notify = (options: { ready?: boolean; status?: string }) => Promise<object>;

/** As much of Node's spawn as the package uses. */
function spawn(program: string, args: string[]): EventEmitter {
  const child = new EventEmitter();
  void runProgram([program, ...args], { limitMs: LIMIT_MS, keep: 'stderr' }).then(({ problem }) =>
    problem ? child.emit('error', new Error(problem)) : child.emit('close', 0),
  );
  return Object.assign(child, { stdout: new EventEmitter(), stderr: new EventEmitter() });
}

export function loadNotify(): Notify {
  // The package has no option for this. It takes its spawn from the module while it loads.
  const original = childProcess.spawn;
  Object.assign(childProcess, { spawn });
  try {
    return createRequire(import.meta.url)('systemd-notify') as Notify;
  } finally {
    childProcess.spawn = original;
  }
}
