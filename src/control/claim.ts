// Puts a listening socket at the control path, for one daemon only. A socket that refuses
// connections has lost its process; any other is held, even if that process is frozen.
//
// Replacing a stale socket takes two steps, so rivals must take turns. Each listens on a ticket, a
// socket with a name of its own, and then looks for other live tickets. Of two rivals the later
// always sees the earlier. Whoever sees none renames its ticket to the control path.
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { lstat, mkdir, readdir, rename, rm } from 'node:fs/promises';
import { connect, type Server } from 'node:net';
import { dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { MAX_SOCKET_PATH_BYTES } from '../policy/values.js';
import { codeOf } from '../model/printable.js';

const TICKET = /^\.fg[0-9a-f]{8}$/;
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

async function hasRival(ticket: string): Promise<boolean> {
  const directory = dirname(ticket);
  for (const name of await readdir(directory)) {
    const other = join(directory, name);
    if (!TICKET.test(name) || other === ticket) continue;
    const state = await occupant(other);
    if (state === 'live') return true;
    if (state === 'stale') await rm(other, { force: true });
  }
  return false;
}

async function takeTurn(ticket: string, path: string): Promise<boolean> {
  // Rivals first: one that is no longer among the tickets is at the control path by now.
  const contested = await hasRival(ticket);
  const state = await occupant(path);
  if (state === 'live') {
    throw new Error('another fangate is already running there; stop it, or set control.socket');
  }
  if (state === 'not a socket') {
    throw new Error('that is not a socket; move it away, or set control.socket');
  }
  if (contested) return false;
  try {
    await rename(ticket, path);
    return true;
  } catch (error) {
    // Between its bind and its listen, a rival took this ticket for stale.
    if (codeOf(error) === 'ENOENT') return false;
    throw error;
  }
}

export async function claimSocket(server: Server, path: string): Promise<void> {
  const giveUpAt = performance.now() + PATIENCE_MS;
  do {
    const ticket = join(dirname(path), `.fg${randomBytes(4).toString('hex')}`);
    if ([path, ticket].some((name) => Buffer.byteLength(name) > MAX_SOCKET_PATH_BYTES)) {
      throw new Error('the path is too long for a socket; set a shorter control.socket');
    }
    await mkdir(dirname(path), { recursive: true, mode: 0o755 });
    await listenPrivately(server, ticket);
    let won = false;
    try {
      won = await takeTurn(ticket, path);
    } finally {
      if (!won) server.close();
    }
    if (won) return;
    await sleep(Math.random() * 100);
  } while (performance.now() < giveUpAt);
  throw new Error('another fangate is already starting there; stop it, or set control.socket');
}
