// Puts a listening socket at the control path, for one daemon only. A socket that refuses
// connections has lost its process; any other is held, even if that process is frozen.
//
// Replacing a stale socket takes two steps, so rivals take turns under a lock. It is not held for
// the daemon's life: the socket is the better proof, and release 0.1 knows of no lock.
import { once } from 'node:events';
import { lstat, mkdir, rm } from 'node:fs/promises';
import { connect, type Server } from 'node:net';
import { dirname } from 'node:path';
import { MAX_SOCKET_PATH_BYTES } from '../policy/values.js';
import { codeOf } from '../model/printable.js';
import { withLock } from '../sys/lock.js';

const PATIENCE_MS = 3000;

async function occupant(path: string): Promise<'none' | 'stale' | 'live' | 'not a socket'> {
  try {
    if (!(await lstat(path)).isSocket()) return 'not a socket';
    const probe = connect(path);
    await once(probe, 'connect');
    probe.destroy();
    return 'live';
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return 'none';
    if (codeOf(error) === 'ECONNREFUSED') return 'stale';
    // A full backlog, or a listener that closed just after it took the connection.
    if (codeOf(error) === 'EAGAIN' || codeOf(error) === 'ECONNRESET') return 'live';
    throw error;
  }
}

async function listenPrivately(server: Server, path: string): Promise<void> {
  // listen() binds before it returns, so the socket never exists with a wider mode.
  const umask = process.umask(0o177);
  try {
    server.listen({ path, exclusive: true });
  } finally {
    process.umask(umask);
  }
  await once(server, 'listening');
}

async function refuseIfHeld(path: string): Promise<void> {
  const state = await occupant(path);
  if (state === 'live') {
    throw new Error('another fangate is already running there; stop it, or set control.socket');
  }
  if (state === 'not a socket') {
    throw new Error('that is not a socket; move it away, or set control.socket');
  }
}

export async function claimSocket(server: Server, path: string): Promise<void> {
  if (Buffer.byteLength(path) > MAX_SOCKET_PATH_BYTES) {
    throw new Error('the path is too long for a socket; set a shorter control.socket');
  }
  await mkdir(dirname(path), { recursive: true, mode: 0o755 });
  // Once before the lock too: a frozen daemon that gates this directory would hold its open.
  await refuseIfHeld(path);
  const claimed = await withLock(`${path}.lock`, PATIENCE_MS, async () => {
    await refuseIfHeld(path);
    await rm(path, { force: true });
    await listenPrivately(server, path);
  });
  if (!claimed) {
    throw new Error('another fangate is already starting there; stop it, or set control.socket');
  }
}
