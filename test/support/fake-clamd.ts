// Speaks clamd's protocol on a socket and a loopback port, for faults that the real one cannot be
// made to show. It has no verdicts of its own: a test says what each scan gets.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';
import { join } from 'node:path';
import type { Sandbox } from './sandbox.js';

export interface Request {
  kind: 'fd' | 'stream';
  /** What a true reply would begin with, such as `3: fd[9]: `. */
  prefix: string;
  /** A stream's bytes as they came, with the command and the framing. */
  raw: Buffer;
  socket: Socket;
  /** Sends bytes as they are. Outside a session, the connection then ends. */
  reply(text: string): void;
}

/** Has a real clamd answer a stream. */
export function relayTo(clamd: { socket: string }, { raw, socket }: Request): void {
  const upstream = connect(clamd.socket).on('error', () => socket.destroy());
  upstream.write(raw);
  upstream.pipe(socket);
}

/** The length of the INSTREAM command at the start of `bytes`, or 0 while it is incomplete. */
function streamLength(bytes: Buffer): number {
  for (let at = 'zINSTREAM\0'.length; at + 4 <= bytes.length;) {
    const length = bytes.readUInt32BE(at);
    at += 4 + length;
    if (length === 0) return at;
  }
  return 0;
}

const FORWARDER = `
  const net = require('node:net');
  const [, from, to] = process.argv;
  net.createServer({ allowHalfOpen: true }, (client) => {
    const server = net.connect({ path: to, allowHalfOpen: true });
    client.on('error', () => server.destroy()).pipe(server);
    server.on('error', () => client.destroy()).pipe(client);
  }).listen(from, () => console.log('listening'));`;

export class FakeClamd {
  socket = '';
  port = 0;
  version = 'ClamAV 1.0.0';
  /** Reads and answers nothing at all. */
  mute = false;
  /** Turns mute when it has answered so many. */
  muteAfterPings = Infinity;
  readonly requests: Request[] = [];
  readonly connections = new Set<Socket>();
  /** By default a scan is never answered. */
  onScan: (request: Request) => unknown = () => {};

  static async start(box: Sandbox): Promise<FakeClamd> {
    const fake = new FakeClamd();
    fake.socket = join(box.scratch('fake'), 'clamd.sock');
    for (const where of [{ path: fake.socket }, { host: '127.0.0.1', port: 0 }]) {
      const server = createServer({ allowHalfOpen: true, noDelay: true }, (client) =>
        fake.serve(client),
      );
      await once(server.listen(where), 'listening');
      if (!where.path) fake.port = (server.address() as AddressInfo).port;
      box.defer(() => server.close());
    }
    box.defer(() => fake.connections.forEach((socket) => socket.destroy()));
    return fake;
  }

  /** For a daemon. It exempts whoever answers on the socket, which must not be the test's process. */
  static async startApart(box: Sandbox): Promise<FakeClamd> {
    const fake = await FakeClamd.start(box);
    const front = `${fake.socket}.front`;
    const command = [process.execPath, '-e', FORWARDER, front, fake.socket];
    const forwarder = spawn('setpriv', ['--pdeathsig', 'KILL', ...command]);
    box.defer(() => forwarder.kill('SIGKILL'));
    await once(forwarder.stdout, 'data');
    fake.socket = front;
    return fake;
  }

  private serve(socket: Socket): void {
    let pending = Buffer.alloc(0);
    let id: number | undefined;
    let streamed = false;
    const reply = (text: string) => socket[id === undefined ? 'end' : 'write'](text, 'latin1');
    this.connections.add(socket);
    socket.on('close', () => this.connections.delete(socket)).on('error', () => {});
    // A client that streams may close its own side and still wait for the reply.
    socket.on('end', () => streamed || this.mute || socket.destroy());
    socket.on('data', (data) => {
      pending = Buffer.concat([pending, data]);
      while (!this.mute && pending.includes(0)) {
        const command = pending.toString('latin1', 1, pending.indexOf(0));
        streamed = command === 'INSTREAM';
        const length = streamed
          ? streamLength(pending)
          : command.length + (command === 'FILDES' ? 3 : 2);
        if (length === 0) return;
        const raw = pending.subarray(0, length);
        pending = pending.subarray(length);

        const number = id === undefined ? '' : `${++id}: `;
        if (command === 'IDSESSION') id = 0;
        else if (command === 'PING') {
          reply(`${number}PONG\0`);
          this.mute = --this.muteAfterPings === 0;
        } else if (command === 'VERSION') reply(`${number}${this.version}\0`);
        else {
          const prefix = `${number}${streamed ? 'stream' : 'fd[9]'}: `;
          this.requests.push({ kind: streamed ? 'stream' : 'fd', prefix, raw, socket, reply });
          this.onScan(this.requests.at(-1)!);
        }
      }
    });
  }
}

/** Replies that must never pass for clean. Each is followed by the end of the connection. */
export const BAD_REPLIES: [name: string, text: (prefix: string) => string][] = [
  ['cut short', (prefix) => `${prefix}OK`],
  ['split in two', (prefix) => `${prefix}\0OK\0`],
  ['oversized', (prefix) => `${prefix}${'x'.repeat(100_000)}: OK\0`],
  ['unknown', (prefix) => `${prefix}LOOKS OK\0`],
  ['out of turn', () => '77: fd[9]: OK\0'],
  ['doubled', (prefix) => `${prefix}OK\0${prefix}Evil FOUND\0`],
  ['an error that holds the word OK', (prefix) => `${prefix}OK ERROR\0`],
  ['empty', () => ''],
];
