// A connection held open to a clamd whose process id we cannot see. Its end is the only sign of a
// restart that is over before the next probe.
import type { Socket } from 'node:net';
import type { ScannerAddress } from '../../policy/policy.js';
import { connectTo } from './connection.js';
import { IDLE_NOTICE } from './reply.js';

export class RestartWatch {
  private socket: Socket | undefined;

  constructor(
    private readonly address: ScannerAddress,
    private readonly onRestart: () => void,
  ) {}

  /** Connects if need be, and keeps clamd from closing the connection as idle. */
  keepOpen(): void {
    this.socket ??= this.connect();
    if (this.socket.writableLength < 1024) this.socket.write('zPING\0');
  }

  release(): void {
    this.socket?.destroy();
    this.socket = undefined;
  }

  private connect(): Socket {
    let tail = '';
    const socket = connectTo(this.address)
      .setEncoding('latin1')
      .on('data', (text: string) => (tail = (tail + text).slice(-IDLE_NOTICE.length)))
      .on('error', () => undefined)
      .on('close', () => {
        if (this.socket !== socket) return;
        this.socket = undefined;
        // Neither a session that never began nor one closed as idle speaks of a restart.
        if (tail.endsWith(': PONG\0')) this.onRestart();
      });
    socket.write('zIDSESSION\0');
    return socket;
  }
}
