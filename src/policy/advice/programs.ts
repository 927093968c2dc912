// Notes on excluded programs that no process runs, and on a notify command that cannot run.
import { createReadStream, type Stats } from 'node:fs';
import { realpath } from 'node:fs/promises';
import { basename } from 'node:path';
import { text } from 'node:stream/consumers';
import type { Inspection } from '../load.js';
import { quote } from '../suggest.js';
import { hasWildcard } from './globs.js';
import { lookAt } from './host.js';

/** What systemd gives a service. */
const SERVICE_PATH = '/usr/local/sbin /usr/local/bin /usr/sbin /usr/bin /sbin /bin'.split(' ');
/** One program under many names. */
const MULTI_CALL = ['busybox', 'toybox', 'coreutils', 'snap'];
const SHELL_SYNTAX = /^(\||\|\||&&|>>?|2>&1)$|\$\{?CLAM_VIRUSEVENT|%[vf](?!\w)/;

async function interpreterOf(program: string): Promise<string | undefined> {
  const start = await text(createReadStream(program, { end: 255 })).catch(() => '');
  return /^#![ \t]*([^ \t\n]+)/.exec(start)?.[1];
}

function whyNotRunnable(program: string, stats: Stats): string | undefined {
  if (stats.isDirectory()) return `${quote(program)} is a directory; name a program`;
  if (stats.isFile() && stats.mode & 0o111) return undefined;
  return `${quote(program)} is not executable; name a program, or run chmod +x on it`;
}

async function whyNeverExcluded(program: string): Promise<string | undefined> {
  const stats = await lookAt(program);
  if (stats === null) return undefined;
  if (typeof stats === 'string') {
    if (hasWildcard(program)) return 'a program takes no wildcards; list each one';
    const hint = /\s/.test(program) ? '; name the program without arguments' : '';
    return `${quote(program)} does not exist${hint}`;
  }
  if (stats.isDirectory()) {
    return `${quote(program)} is a directory; list each program in it, or put it under exclude.paths to leave its files unscanned`;
  }
  const interpreter = stats.isFile() && (await interpreterOf(program));
  if (interpreter) {
    return `${quote(program)} is a script, and what runs is its interpreter; run it as a user of its own, and list that under exclude.users`;
  }
  const real = await realpath(program).catch(() => program);
  if (basename(real) !== basename(program) && MULTI_CALL.includes(basename(real))) {
    return `${quote(program)} is a link to ${real}, which stands for many programs; exclude a user instead`;
  }
  return whyNotRunnable(program, stats);
}

async function whyNeverRun(program: string): Promise<string | undefined> {
  const hint = /\s/.test(program) ? '; make each argument an item of its own' : '';
  if (!program.startsWith('/')) {
    if (hint) return `${quote(program)} does not exist${hint}`;
    const remedy = 'write its path from /';
    if (program.includes('/')) return `this depends on where the daemon was started; ${remedy}`;
    for (const directory of SERVICE_PATH) {
      const path = `${directory}/${program}`;
      if (typeof (await lookAt(path)) !== 'string') return whyNeverRun(path);
    }
    return `${quote(program)} is not on a service's PATH; ${remedy}`;
  }
  const stats = await lookAt(program);
  if (stats === null) return undefined;
  if (typeof stats === 'string') return `${quote(program)} does not exist${hint}`;
  const interpreter = stats.isFile() && (await interpreterOf(program));
  if (interpreter && typeof (await lookAt(interpreter)) === 'string') {
    return interpreter.endsWith('\r')
      ? `${quote(program)} has Windows line ends; save it with Unix ones`
      : `${quote(program)} needs ${quote(interpreter)}, which does not exist`;
  }
  return whyNotRunnable(program, stats);
}

export async function notePrograms({ policy, findings }: Inspection): Promise<void> {
  for (const [index, { exclude }] of [policy, ...policy.watch].entries()) {
    const list = [...(index > 0 ? ['watch', index - 1] : []), 'exclude', 'executables'];
    for (const [at, program] of exclude.executables.entries()) {
      const why = await whyNeverExcluded(program);
      if (why) findings.note([...list, at], why);
    }
  }
  const { command } = policy.notify;
  const why = command[0] && (await whyNeverRun(command[0]));
  if (why) findings.note(['notify', 'command', 0], why);
  const at = command.findIndex((word) => SHELL_SYNTAX.test(word));
  if (at > 0 && !command.slice(0, at).some((word) => /^-\w*c$/.test(word))) {
    findings.note(
      ['notify', 'command', at],
      `this is passed as it is written, since no shell runs it; write [/bin/sh, -c, '...'], with "$CLAM_VIRUSEVENT_VIRUSNAME" for the signature`,
    );
  }
}
