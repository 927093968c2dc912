// `fangate demo`: checks that it can run, has src/demo/ run in a mount namespace of its own, and
// prints what that saw. This process never touches a watched file, so it can always end the rest.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { constants } from 'node:os';
import { text } from 'node:stream/consumers';
import { fileURLToPath } from 'node:url';
import { requireFanotify } from '../../sys/privileges.js';
import { VERSION } from '../../sys/version.js';
import type { DemoReport, Step } from '../../demo/steps.js';
import type { CommonOptions } from '../options.js';
import { type Cell, paint, plural, print, printJson, table } from '../output.js';

const INSIDE = fileURLToPath(new URL('../../demo/inside.js', import.meta.url));
const LIMIT_SECONDS = 90;

export async function run(_args: string[], { json }: CommonOptions): Promise<number> {
  requireFanotify();
  const isolated = ['--pdeathsig', 'KILL', 'unshare', '--mount', '--propagation', 'private'];
  // Detached, so that Ctrl-C reaches this process alone and the others stop in order.
  const child = spawn('setpriv', [...isolated, process.execPath, INSIDE], {
    detached: true,
    stdio: ['ignore', 'pipe', 'pipe'],
    timeout: LIMIT_SECONDS * 1000,
    killSignal: 'SIGKILL',
  });
  let interrupted = 0;
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'] as const) {
    process.on(signal, () => {
      interrupted = 128 + constants.signals[signal];
      child.kill('SIGTERM');
    });
  }
  await once(child, 'spawn').catch((cause: unknown) => {
    throw new Error('The demo needs setpriv and unshare: install util-linux.', { cause });
  });
  const [output, errors] = await Promise.all([
    text(child.stdout),
    text(child.stderr),
    once(child, 'close'),
  ]);
  if (interrupted) return interrupted;
  if (child.killed) throw new Error(`The demo did not finish within ${LIMIT_SECONDS} s.`);
  if (child.exitCode !== 0) {
    throw new Error(errors.trim().replaceAll('\n', ' ') || 'The demo was killed.');
  }

  const report = JSON.parse(output) as DemoReport;
  if (json) printJson(report);
  else printReport(report);
  return report.ok ? 0 : 1;
}

function printReport({ scanner, steps }: DemoReport): void {
  print(`fangate ${VERSION} and ${paint('bold', scanner)}, guarding a private tmpfs\n`);
  print(table(steps.map(rowOf), { indent: 2 }));
  const failed = steps.filter((step) => !step.ok).length;
  const ending = failed ? `${plural(failed, 'step')} went wrong.` : 'All as it should be.';
  print(`\n${ending} Nothing is left running or mounted.`);
}

function rowOf({ ok, title, result, reason, signature, ms }: Step): Cell[] {
  const why = reason === 'timeout' ? `fallback after ${(ms / 1000).toFixed(1)} s, logged` : reason;
  return [
    ok ? { text: '✓', style: 'green' } : { text: '✗', style: 'red' },
    title,
    { text: result, style: result === 'allowed' ? 'green' : 'red' },
    { text: signature ?? why ?? 'not as expected', style: 'dim' },
  ];
}
