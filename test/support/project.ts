// Where the project's files are, and the small tools that the other support files share.
import { execFileSync } from 'node:child_process';
import { existsSync, mkdirSync, readdirSync, readFileSync, renameSync, statSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';

function findRoot(directory: string): string {
  if (existsSync(join(directory, 'scripts/isolated'))) return directory;
  if (directory === '/') throw new Error('The test support files are outside the project.');
  return findRoot(dirname(directory));
}

/** Found by walking up, so that these files also work when compiled into out/. */
export const PROJECT = findRoot(dirname(fileURLToPath(import.meta.url)));

/** Runs a program to its end and gives its output. A failure throws, with the program's stderr. */
export function run(program: string, ...args: string[]): string {
  return execFileSync(program, args, { encoding: 'utf8', stdio: 'pipe', timeout: 60_000 });
}

/** Compiles test/support/NAME.c into out/, unless that is done, and gives the program's path. */
export function compiled(name: string, flags: string[] = []): string {
  const source = join(PROJECT, 'test/support', `${name}.c`);
  const program = join(PROJECT, 'out', name);
  if (existsSync(program) && statSync(program).mtimeMs >= statSync(source).mtimeMs) return program;
  mkdirSync(dirname(program), { recursive: true });
  const partial = `${program}.${process.pid}`;
  run('cc', '-O2', '-Wall', '-Wextra', '-o', partial, source, ...flags);
  renameSync(partial, program);
  return program;
}

/** A process's or thread's state letter, such as `T` for stopped. Undefined once it is gone. */
export function stateOf(id: number | string): string | undefined {
  try {
    return /^State:\s(\S)/m.exec(readFileSync(`/proc/${id}/status`, 'utf8'))?.[1];
  } catch {
    return undefined;
  }
}

export function threadsNamed(pid: number, name: string): string[] {
  return readdirSync(`/proc/${pid}/task`).filter((id) => {
    try {
      return readFileSync(`/proc/${pid}/task/${id}/comm`, 'utf8').trim() === name;
    } catch {
      return false; // It has just ended.
    }
  });
}

/** Waits until a SIGSTOP has reached every thread. */
export async function untilStopped(pid: number): Promise<void> {
  const threads = () => readdirSync(`/proc/${pid}/task`);
  await until(`process ${pid} to stop`, () => threads().every((id) => stateOf(id) === 'T'));
}

/** Polls until `probe` gives something truthy, and returns that. */
export async function until<T>(
  what: string,
  probe: () => T | Promise<T>,
  limitMs = 20_000,
): Promise<NonNullable<T>> {
  const deadline = performance.now() + limitMs;
  for (;;) {
    const value = await probe();
    if (value) return value;
    if (performance.now() > deadline) throw new Error(`Waited ${limitMs} ms for ${what}.`);
    await sleep(10);
  }
}
