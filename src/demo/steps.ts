// What the demo shows. A step counts only if the kernel's answer and the daemon's account agree.
import { execFile } from 'node:child_process';
import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import { codeOf, messageOf } from '../model/printable.js';
import { type PrivateClamd, SIGNATURES } from './private-clamd.js';
import type { LogLine, PrivateDaemon } from './private-daemon.js';
import { eicar, infectedProgram } from './samples.js';

export interface Step {
  title: string;
  ok: boolean;
  /** `allowed`, `denied`, or the name of another error. */
  result: string;
  /** As the daemon gave them. */
  reason: string | null;
  signature: string | null;
  /** How long the opener waited. */
  ms: number;
}

export interface DemoReport {
  ok: boolean;
  scanner: string;
  steps: Step[];
}

export async function writeSamples(directory: string): Promise<void> {
  await writeFile(join(directory, 'clean'), 'Nothing to find here.\n');
  await writeFile(join(directory, 'eicar'), eicar());
  await writeFile(join(directory, 'program'), infectedProgram(), { mode: 0o755 });
  await writeFile(join(directory, 'unseen'), 'Nobody will scan this in time.\n');
}

export async function* takeSteps(
  directory: string,
  daemon: PrivateDaemon,
  clamd: PrivateClamd,
): AsyncGenerator<Step> {
  const logged = (path: string): Promise<LogLine | undefined> => daemon.reportOf(path);
  // A clean file is counted, not logged.
  const counted = async (): Promise<LogLine> =>
    (await daemon.status()).counters.decisions.clean.allow > 0 ? { reason: 'clean' } : {};
  const execute = (path: string): Promise<unknown> => promisify(execFile)(path);

  yield step('open a clean file', join(directory, 'clean'), readFile, counted, {
    result: 'allowed',
    reason: 'clean',
  });
  yield step('open the EICAR test file', join(directory, 'eicar'), readFile, logged, {
    result: 'denied',
    reason: 'infected',
    signature: SIGNATURES.eicar,
  });
  yield step('run an infected program', join(directory, 'program'), execute, logged, {
    result: 'denied',
    reason: 'infected',
    signature: SIGNATURES.program,
  });
  clamd.freeze();
  while (!/^State:\s+T/m.test(await readFile(`/proc/${clamd.pid}/status`, 'utf8'))) await sleep(5);
  yield step('open with clamd frozen', join(directory, 'unseen'), readFile, logged, {
    result: 'allowed',
    reason: 'timeout',
  });
}

async function step(
  title: string,
  path: string,
  use: (path: string) => Promise<unknown>,
  account: (path: string) => Promise<LogLine | undefined>,
  expected: { result: string; reason: string; signature?: string },
): Promise<Step> {
  const started = performance.now();
  let result = 'allowed';
  try {
    await use(path);
  } catch (error) {
    result = codeOf(error) === 'EPERM' ? 'denied' : (codeOf(error) ?? messageOf(error));
  }
  const ms = Math.round(performance.now() - started);
  // After a wrong answer there may be no log line to wait for.
  const { reason, signature } = (result === expected.result ? await account(path) : null) ?? {};
  const ok =
    result === expected.result && reason === expected.reason && signature === expected.signature;
  return { title, ok, result, reason: reason ?? null, signature: signature ?? null, ms };
}
