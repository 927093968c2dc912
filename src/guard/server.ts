// The guard's socket: it hears each daemon's state and end, and takes its gates into safe keeping.
import { once } from 'node:events';
import { createServer, type Socket } from 'node:net';
import { createInterface } from 'node:readline';
import { claimSocket } from '../control/claim.js';
import type { Events } from '../model/events.js';
import { messageOf } from '../model/printable.js';
import { descriptorOf } from '../sys/sockets.js';
import { type Envelope, GUARD_PROTOCOL } from './protocol.js';
import type { StandIn } from './stand-in.js';

export class GuardServer {
  private readonly server = createServer((socket) => void this.serve(socket));
  private open: () => void = () => undefined;
  private readonly opened = new Promise<void>((resolve) => (this.open = resolve));

  constructor(
    private readonly events: Events,
    private readonly standIn: StandIn,
  ) {}

  /** A daemon that connects from now on waits for `start`. */
  async claim(path: string): Promise<void> {
    await claimSocket(this.server, path).catch((cause: unknown) => {
      throw new Error(`Cannot listen on ${path}: ${messageOf(cause)}.`, { cause });
    });
    this.server.on('error', () => undefined);
  }

  start(): void {
    this.open();
  }

  /** Removes the socket. */
  stop(): void {
    this.server.close();
  }

  private async serve(socket: Socket): Promise<void> {
    let daemon: string | undefined;
    const closed = once(socket, 'close').catch(() => undefined);
    socket.on('error', () => undefined);
    await this.opened;
    createInterface({ input: socket })
      .on('error', () => undefined)
      .on('line', (line) => {
        try {
          daemon = this.take(socket, JSON.parse(line) as Envelope) ?? daemon;
        } catch (error) {
          const sentence = `The guard has refused a daemon's message: ${messageOf(error)}.`;
          this.events.emit('trouble', 'guard', sentence);
          // The end of a connection that has given a state would be taken for that daemon's end.
          if (daemon === undefined) socket.destroy();
        }
      });
    await closed;
    if (daemon !== undefined) await this.standIn.gone(daemon);
  }

  /** Gives the daemon, if this connection lasts for as long as it does. */
  private take(socket: Socket, message: Envelope): string | undefined {
    if (message.version !== GUARD_PROTOCOL)
      throw new Error('it is of another release; restart the guard');
    if ('park' in message) {
      this.standIn.park(message.daemon, message.park, descriptorOf(socket));
      socket.destroy();
      return undefined;
    }
    void this.standIn.heard(message.daemon, message).then(() => socket.write('\n'));
    return message.daemon;
  }
}
