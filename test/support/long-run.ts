// What the benchmark and the soak share. They are programs of their own, outside vitest.
import { readFileSync } from 'node:fs';
import { constants } from 'node:os';
import { basename, join } from 'node:path';
import { messageOf } from '../../src/model/printable.js';
import { PROJECT, run } from './project.js';
import { Sandbox } from './sandbox.js';

/** Exits with what `main` returns, or 2 if it throws. Closes the sandbox first, on a signal too. */
export async function runInSandbox(main: (box: Sandbox) => Promise<number>): Promise<never> {
  const fail = (error: unknown) => (console.error(messageOf(error)), 2);
  const cutShort = new Promise<number>((resolve) => {
    for (const name of ['SIGINT', 'SIGTERM'] as const) {
      process.on(name, () => resolve(128 + constants.signals[name]));
    }
  });
  let box: Sandbox | undefined;
  let status = await Promise.race([(async () => main((box = Sandbox.create())))(), cutShort]).catch(
    fail,
  );
  await box?.close().catch((error) => (status = fail(error)));
  process.exit(status);
}

/** Compiles a C file, named from the project's root, onto the filesystem that is never watched. */
export function compile(box: Sandbox, source: string): string {
  const program = join(box.aside, basename(source, '.c'));
  run('cc', '-O2', '-Wall', '-Wextra', '-o', program, join(PROJECT, source));
  return program;
}

export function residentMiB(pid: number): number {
  return Number(/^VmRSS:\s*(\d+)/m.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))![1]) / 1024;
}

export function range(count: number): number[] {
  return Array.from({ length: count }, (_, index) => index);
}
