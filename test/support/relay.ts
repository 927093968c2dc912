// Stands between the daemon and a real clamd's TCP port, and can hold verdicts back. That makes the
// moment after clamd has read a file, and before the daemon knows the result, as long as a test needs.
import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Socket } from 'node:net';
import { until } from './project.js';
import type { Sandbox } from './sandbox.js';

export class Relay {
  address = '';
  /** Calling one delivers that verdict. */
  readonly held: (() => void)[] = [];
  private holding = false;

  static async start(box: Sandbox, clamdPort: number): Promise<Relay> {
    const relay = new Relay();
    const server = createServer({ allowHalfOpen: true }, (client) => relay.join(client, clamdPort));
    await once(server.listen(0, '127.0.0.1'), 'listening');
    box.defer(() => server.close());
    relay.address = `tcp://127.0.0.1:${(server.address() as AddressInfo).port}`;
    return relay;
  }

  hold(): void {
    this.holding = true;
  }

  async untilHeld(): Promise<void> {
    await until('a verdict to hold back', () => this.held.length > 0);
  }

  /** Delivers what is held, and holds no more. */
  release(): void {
    this.holding = false;
    for (const deliver of this.held.splice(0)) deliver();
  }

  private join(client: Socket, clamdPort: number): void {
    const clamd = connect(clamdPort, '127.0.0.1');
    client.on('error', () => clamd.destroy()).pipe(clamd);
    let reply = '';
    clamd.on('error', () => client.destroy()).on('data', (data) => (reply += data));
    clamd.on('end', () => {
      if (this.holding && reply.startsWith('stream:')) this.held.push(() => client.end(reply));
      else client.end(reply);
    });
  }
}
