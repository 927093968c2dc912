// Ways to break a daemon on purpose. None of them is in what is shipped.
import { spawn } from 'node:child_process';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { TEST_ADDON } from './addons.js';
import { collect, type Daemon } from './daemon.js';
import { PROJECT, threadsNamed, until } from './project.js';

/** The environment of a daemon with one of the faults of native/sys/faults.h. */
export function nativeFault(
  name:
    | 'ignore_writers'
    | 'ignore_stamps'
    | 'stall_gate'
    | 'ignore_closes'
    | 'keep_directory_marks'
    | 'no_tree_group'
    | 'no_target_handles',
) {
  return { FANGATE_ADDON: TEST_ADDON, FANGATE_FAULT: name };
}

/** The environment of a daemon whose event loop meets the fault at SIGUSR2. */
export function loopFault(name: 'block' | 'throw' | 'unreadable_mounts') {
  const preload = `--require "${join(PROJECT, 'test/support/loop-faults.cjs')}"`;
  return {
    FANGATE_TEST_LOOP_FAULT: name,
    NODE_OPTIONS: `${process.env['NODE_OPTIONS'] ?? ''} ${preload}`,
  };
}

/** For a daemon with `loopFault('block')`. */
export async function blockEventLoop(daemon: Daemon): Promise<void> {
  daemon.child.kill('SIGUSR2');
  const silent = () => daemon.status(300).then(() => false, Boolean);
  await until('the event loop to block', silent);
}

/**
 * Has strace tamper with the local lane's system calls, such as `write:error=EIO`. Reads and writes
 * are touched only on the fanotify group: the thread makes others at moments that no test controls.
 */
export async function tamperWithGate(daemon: Daemon, injection: string): Promise<void> {
  const [lane] = threadsNamed(daemon.pid, 'fangate-gate');
  const [call] = injection.split(':');
  const calls = ['-e', `trace=${call}`, '-e', `inject=${injection}`];
  if (call === 'read' || call === 'write') calls.push('-P', 'anon_inode:[fanotify]');
  const strace = spawn('strace', ['-p', lane!, ...calls], { timeout: 50_000 });
  onTestFinished(() => void strace.kill());
  const { output } = collect(strace);
  await until('strace to attach', () => output.stderr.includes('attached'));
}
