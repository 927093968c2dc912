// Mounts fuse-server.c in a test's sandbox.
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, openSync } from 'node:fs';
import { onTestFinished } from 'vitest';
import { compiled, until, untilStopped } from './project.js';
import type { Sandbox } from './sandbox.js';

/**
 * Shows the files of `backing`. The server opens `opensFirst` after the mount, before it serves.
 * With `checksAccess`, even a mark asks the server, as on NFS, unless it has answered within a second.
 */
export function mountFuse(
  box: Sandbox,
  name: string,
  backing: string,
  { opensFirst = '', checksAccess = false } = {},
) {
  const program = compiled('fuse-server', ['-I/usr/include/fuse3', '-lfuse3', '-pthread']);
  const device = openSync('/dev/fuse', 'r+');
  const options = `fd=3,rootmode=40000,user_id=0,group_id=0,allow_other${checksAccess ? ',default_permissions' : ''}`;
  const point = box.mountWith(name, (target) => {
    const args = ['--internal-only', '--no-canonicalize', '-t', 'fuse.test', '-o', options];
    execFileSync('mount', [...args, 'test', target], { stdio: ['ignore', 'pipe', 'pipe', device] });
  });
  const server = spawn(program, opensFirst ? [backing, opensFirst] : [backing], {
    stdio: ['ignore', 'pipe', 'inherit', device],
  });
  closeSync(device);
  let hanging = false;
  server.stdout!.on('data', () => (hanging = true));
  const ended = once(server, 'exit');
  const kill = async () => void (server.kill('SIGKILL'), await ended);
  // Runs before the sandbox closes: no process can end while the server holds a request of its.
  onTestFinished(kill);
  const freeze = () => (server.kill('SIGSTOP'), untilStopped(server.pid!));
  return {
    point,
    kill,
    freeze,
    thaw: () => void server.kill('SIGCONT'),
    untilHanging: () => until('the FUSE server to hang', () => hanging),
  };
}
