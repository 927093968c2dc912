// Runs commands in the ways that `fangate()` cannot: under a wrapper, from a copy, or for a while.
import { spawn } from 'node:child_process';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { stringify } from 'yaml';
import type { PrivateClamd } from '../../src/demo/private-clamd.js';
import { collect, ENTRY, type TestPolicy } from './daemon.js';
import { USER } from './opener.js';
import { PROJECT } from './project.js';
import { policyFor } from './protect.js';
import type { Sandbox } from './sandbox.js';

export const FANGATE = [process.execPath, ENTRY];

const INHERITED = {
  ...process.env,
  NOTIFY_SOCKET: undefined,
  JOURNAL_STREAM: undefined,
  // An addon built with a sanitizer loads only where the sanitizer's runtime is preloaded.
  ...(process.env['FANGATE_TEST_PRELOAD'] && { FANGATE_ADDON: undefined }),
};

/** Starts a program with a time limit. `output` grows as it prints. */
export function launch(box: Sandbox, [program, ...args]: string[], env: NodeJS.ProcessEnv = {}) {
  const child = spawn('timeout', ['--foreground', '-s', 'KILL', '50', program!, ...args], {
    env: { ...INHERITED, ...env },
    cwd: box.aside,
  });
  const { output, ended } = collect(child);
  // It may be a daemon, which must be gone before the sandbox unmounts.
  const running = { stop: () => (child.kill(), ended) };
  box.daemons.add(running);
  child.on('close', () => box.daemons.delete(running));
  return { child, output, ended };
}

export function execute(box: Sandbox, command: string[], env?: NodeJS.ProcessEnv) {
  return launch(box, command, env).ended;
}

/** A command line that runs `script`, in which "$@" stands for `command`. */
export function inShell(script: string, ...command: string[]): string[] {
  return ['bash', '--norc', '-c', script, 'bash', ...command];
}

/** A policy for which no daemon runs. */
export function idlePolicy(box: Sandbox, clamd: PrivateClamd, policy?: Partial<TestPolicy>) {
  const home = box.scratch('policy');
  const whole = policyFor(box, clamd, policy);
  for (const { path } of whole.watch) box.checkWatch(path);
  const control = { socket: join(home, 'control.sock') };
  const quarantine = { directory: join(home, 'quarantine') };
  const file = join(home, 'policy.yaml');
  const state = { directory: join(home, 'state') };
  fs.writeFileSync(file, stringify({ version: 1, control, state, quarantine, ...whole }));
  return file;
}

/** Copies the built program and the packages that it needs into `directory`, and gives its entry. */
export function installCopy(directory: string): string {
  const lock = JSON.parse(fs.readFileSync(join(PROJECT, 'package-lock.json'), 'utf8'));
  const packages = Object.keys(lock.packages).filter((name) => name && !lock.packages[name].dev);
  const own = ['bin', 'dist', 'package.json', 'native/build/Release/fangate.node'];
  for (const name of [...own, ...packages].filter((name) => fs.existsSync(join(PROJECT, name)))) {
    fs.cpSync(join(PROJECT, name), join(directory, name), { recursive: true, dereference: true });
  }
  return join(directory, 'bin/fangate.js');
}

/** `FANGATE` for an ordinary user, who may be unable to reach the checkout or root's Node. */
export function fangateAsUser(box: Sandbox): string[] {
  const home = box.scratch('install');
  fs.copyFileSync(process.execPath, join(home, 'node'));
  const user = ['setpriv', `--reuid=${USER}`, `--regid=${USER}`, '--clear-groups'];
  return [...user, join(home, 'node'), installCopy(home)];
}
