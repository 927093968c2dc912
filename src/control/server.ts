// The daemon's end of the control socket. It owns the clients, and bounds all that they can cost:
// their number, the length of a request, the time to send it and the output that waits for them.
import { lstat } from 'node:fs/promises';
import { createServer, type Server, type Socket } from 'node:net';
import { messageOf } from '../model/printable.js';
import { claimSocket } from './claim.js';
import type { ControlHandlers, ControlResponse, Results } from './protocol.js';
import { askerOn, changesIn, type Fields, parseRequest, pathIn, pathsIn } from './requests.js';
import { streamSelftest, streamSweep, streamTrace, toLine } from './streams.js';
import { fileView } from './view.js';

export const LIMITS = {
  clients: 48,
  /** Scans can take long, and must leave room for `status` and `reload`. */
  scans: 32,
  requestBytes: 64 * 1024,
  /** To send a request, and again to take its reply. */
  clientMs: 5000,
};

/** The client's first line, or null if it left without one. */
function readRequest(client: Socket): Promise<string | null> {
  return new Promise((resolve, reject) => {
    let text = '';
    const timer = setTimeout(() => reject(new Error('No request came in time.')), LIMITS.clientMs);
    const collect = (chunk: Buffer): void => {
      const end = chunk.indexOf('\n');
      text += chunk.toString('latin1', 0, end < 0 ? chunk.length : end);
      if (end < 0 && text.length <= LIMITS.requestBytes) return;
      clearTimeout(timer);
      client.off('data', collect);
      // A stream that is read to its end shows when the client leaves; one that babbles is not read.
      client.once('data', () => client.pause());
      if (text.length > LIMITS.requestBytes) reject(new Error('The request is too long.'));
      else resolve(text);
    };
    client.on('data', collect).once('close', () => {
      clearTimeout(timer);
      resolve(null);
    });
  });
}

function finish(client: Socket, reply: ControlResponse): void {
  if (client.destroyed) return;
  const timer = setTimeout(() => client.destroy(), LIMITS.clientMs);
  client.once('close', () => clearTimeout(timer));
  client.end(toLine(reply), () => client.destroy());
}

export class ControlServer {
  private server: Server | undefined;
  private inode: bigint | undefined;
  private handlers: ControlHandlers | undefined;
  private readonly clients = new Set<Socket>();
  /** Requests that came before `serve`. */
  private readonly early = new Map<Socket, () => void>();
  /** Handlers at work. They count against the limits even after their client has left. */
  private readonly running = { all: 0, scans: 0 };

  constructor(private readonly socketPath: string) {}

  /** Takes the socket, or throws if another daemon has it. */
  async claim(): Promise<void> {
    const server = createServer((client) => void this.accept(client));
    // A failed accept, for want of descriptors say, costs that one client.
    server.on('error', () => undefined);
    server.maxConnections = LIMITS.clients;
    try {
      await claimSocket(server, this.socketPath);
    } catch (error) {
      throw new Error(`Cannot use the control socket ${this.socketPath}: ${messageOf(error)}.`, {
        cause: error,
      });
    }
    this.server = server;
    this.inode = (await lstat(this.socketPath, { bigint: true })).ino;
  }

  serve(handlers: ControlHandlers): void {
    this.handlers = handlers;
    for (const resume of this.early.values()) resume();
    this.early.clear();
  }

  /** Drops every client, and waits for no handler. */
  async stop(): Promise<void> {
    const { server } = this;
    if (!server) return;
    this.server = undefined;
    // close() removes whatever has the socket's name, which by now may be another daemon's socket.
    const there = await lstat(this.socketPath, { bigint: true }).catch(() => null);
    if (there?.ino === this.inode) server.close();
    else server.unref();
    for (const client of this.clients) client.destroy();
  }

  private async accept(client: Socket): Promise<void> {
    this.clients.add(client);
    client.on('error', () => client.destroy());
    client.once('close', () => {
      this.clients.delete(client);
      this.early.delete(client);
    });
    try {
      const line = await readRequest(client);
      if (line === null || client.destroyed) return;
      const request = parseRequest(line);
      if (!this.handlers) await new Promise<void>((resume) => this.early.set(client, resume));
      const { handlers } = this;
      if (!handlers || client.destroyed) return;
      const { command, path, paths } = request;
      if (command === 'trace') streamTrace(client, handlers, path == null ? null : pathIn(path));
      else if (command === 'sweep') await streamSweep(client, handlers, pathsIn(paths));
      else if (command === 'selftest') streamSelftest(client, handlers);
      else finish(client, { result: await this.run(handlers, request, client) });
    } catch (error) {
      finish(client, { error: messageOf(error) });
    }
  }

  private async run(
    handlers: ControlHandlers,
    { command, path, ms, changes, id }: Fields,
    client: Socket,
  ): Promise<Results[keyof Results]> {
    const scans = command === 'scan' ? 1 : 0;
    if (this.running.all >= LIMITS.clients || this.running.scans + scans > LIMITS.scans) {
      throw new Error('The daemon is busy with other requests: try again.');
    }
    this.running.all++;
    this.running.scans += scans;
    try {
      switch (command) {
        case 'status':
        case 'top':
          return await handlers[command]();
        case 'reload':
        case 'resume':
          return await handlers[command](askerOn(client));
        case 'pause':
          return await handlers.pause(Number(ms), askerOn(client));
        case 'record':
          return await handlers.record(changesIn(changes), askerOn(client));
        case 'stop_sweep':
          return await handlers.stopSweep(typeof id === 'string' ? id : null, askerOn(client));
        case 'explain':
        case 'scan':
          return await handlers[command](pathIn(path));
        case 'view':
          return await fileView();
        default:
          throw new Error('The daemon does not know this request: restart it after an upgrade.');
      }
    } finally {
      this.running.all--;
      this.running.scans -= scans;
    }
  }
}
