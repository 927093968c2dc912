// Finds the clamd on this host that listens at a loopback address.
import { open, readdir, readlink } from 'node:fs/promises';
import { setImmediate as nextTurn } from 'node:timers/promises';
import type { ScannerAddress } from '../../../policy/policy.js';
import { processIds } from '../../../sys/processes.js';
import { ClamdProcess } from './process.js';

const LOOPBACK = /^(localhost|127(\.\d+){3}|::1)$/;
const LISTENING = '0A';
const PROCESSES_PER_TURN = 100;

/** As the links in /proc/PID/fd name them. */
async function socketsOn(port: number, table: string): Promise<string[]> {
  const sockets: string[] = [];
  const file = await open(table).catch(() => undefined);
  try {
    for await (const line of file?.readLines({ highWaterMark: 4096 }) ?? []) {
      const [slot, local = '', , state, , , , , , inode] = line.trim().split(/\s+/);
      if (slot === 'sl') continue;
      // Listeners come first, and a busy server has very many of the others.
      if (state !== LISTENING) break;
      if (parseInt(local.slice(-4), 16) === port) sockets.push(`socket:[${inode}]`);
    }
  } finally {
    await file?.close();
  }
  return sockets;
}

async function holdsAll(pid: number, sockets: string[]): Promise<boolean> {
  const missing = new Set(sockets);
  for (const fd of await readdir(`/proc/${pid}/fd`).catch(() => [])) {
    missing.delete(await readlink(`/proc/${pid}/fd/${fd}`).catch(() => ''));
    if (missing.size === 0) return true;
  }
  return false;
}

/** It must hold every listening socket with that port, whatever their addresses. */
export async function clamdListeningAt(address: ScannerAddress): Promise<ClamdProcess | undefined> {
  if (address.kind !== 'tcp' || !LOOPBACK.test(address.host)) return undefined;
  const sockets = [
    ...(await socketsOn(address.port, '/proc/net/tcp')),
    ...(await socketsOn(address.port, '/proc/net/tcp6')),
  ];
  // Oldest first: a child that clamd has forked for VirusEvent has its name and its sockets.
  let oldest: ClamdProcess | undefined;
  for (const [index, pid] of (sockets.length > 0 ? await processIds() : []).entries()) {
    if (index % PROCESSES_PER_TURN === 0) await nextTurn();
    const clamd = ClamdProcess.at(Number(pid));
    if (!clamd || (oldest && oldest.startedAt <= clamd.startedAt)) continue;
    if (await holdsAll(clamd.pid, sockets)) oldest = clamd;
  }
  return oldest;
}
