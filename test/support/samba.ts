// A real smbd with one share, and a client that holds a file open. They have a network namespace
// to themselves, with nothing but loopback.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, statSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { collect } from './daemon.js';
import { PROJECT, run, until } from './project.js';
import type { Sandbox } from './sandbox.js';

const CLIENT = join(PROJECT, 'test/support/smb-client.py');
const LIMIT = ['timeout', '--signal=KILL', '120'];
const DIRECTORIES = ['private dir', 'ncalrpc dir', 'binddns dir'].concat(
  ['lock', 'state', 'cache', 'pid'].map((kind) => `${kind} directory`),
);

/** The program that holds a write lease on `file`, if any does. */
export function leaseHolder(file: string): string | undefined {
  const { dev, ino } = statSync(file);
  const hex = (number: number) => number.toString(16).padStart(2, '0');
  const id = `${hex((dev >> 8) & 0xfff)}:${hex((dev & 0xff) | ((dev >> 12) & 0xfff00))}:${ino}`;
  const lease = new RegExp(`LEASE +ACTIVE +WRITE (\\d+) ${id} `);
  const pid = lease.exec(readFileSync('/proc/locks', 'utf8'))?.[1];
  return pid && readFileSync(`/proc/${pid}/comm`, 'utf8').trim();
}

/** Shares `directory` as [files]. `settings` are more lines for that section. */
export async function startSamba(box: Sandbox, directory: string, ...settings: string[]) {
  const home = box.scratch('samba');
  const conf = join(home, 'smb.conf');
  const lines = [
    ...['[global]', 'server role = standalone server', 'map to guest = bad user'],
    ...['interfaces = 127.0.0.1', 'bind interfaces only = yes', 'smb ports = 445'],
    ...['disable netbios = yes', 'load printers = no', 'disable spoolss = yes'],
    ...['netbios name = test', 'usershare max shares = 0', `log file = ${home}/log`],
    ...DIRECTORIES.map((name) => `${name} = ${box.scratch('samba')}`),
    ...['[files]', `path = ${directory}`, 'guest ok = yes', 'read only = no', ...settings],
  ];
  writeFileSync(conf, `${lines.join('\n')}\n`);

  // The first process of a PID namespace takes all the others with it.
  const apart = ['unshare', '--net', '--pid', '--fork', '--kill-child'];
  const script = 'ip link set lo up && exec smbd -F --no-process-group --debug-stdout "$@"';
  const smbd = ['sh', '-c', script, 'sh', '--configfile', conf, '--log-basename', home];
  // smbd takes a socket on its standard input for a client.
  const server = spawn('setpriv', ['--pdeathsig', 'KILL', ...apart, ...LIMIT, ...smbd], {
    stdio: ['ignore', 'pipe', 'pipe'],
  });
  let said = '';
  for (const stream of [server.stdout, server.stderr]) stream.on('data', (text) => (said += text));
  const ended = once(server, 'close');
  box.defer(() => (server.kill('SIGKILL'), ended));
  await until('smbd to listen', () => {
    if (server.exitCode !== null) throw new Error(`smbd ended: ${said}`);
    const own = run('readlink', `/proc/${server.pid}/ns/net`, '/proc/self/ns/net').split('\n');
    const sockets = readFileSync(`/proc/${server.pid}/net/tcp`, 'utf8');
    return own[0] !== own[1] && sockets.includes('0100007F:01BD 00000000:0000 0A');
  });

  /** Returns once a new client has `file` open. The function that it gives closes the file. */
  async function hold(file: string): Promise<() => Promise<unknown>> {
    // Debian's own Python is the one that has Samba's modules.
    const command = [...LIMIT, '/usr/bin/python3', CLIENT, conf, basename(file)];
    const client = spawn('nsenter', [`--net=/proc/${server.pid}/ns/net`, ...command]);
    const { output, ended } = collect(client);
    const close = () => (client.stdin.destroy(), ended);
    box.defer(close);
    await until('the client', () => output.stdout || client.exitCode !== null);
    if (!output.stdout) throw new Error(`The client did not open it: ${output.stderr}${said}`);
    return close;
  }
  return { conf, hold };
}
