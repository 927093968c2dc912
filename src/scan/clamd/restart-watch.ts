// A connection held open to a clamd whose process id we cannot see. Its end is the only sign of a
// restart that is over before the next probe.
//
// clamd accepts nothing while MaxQueue connections are open, idle ones included, and does not tell
// how many are. So the connection is given up for good at the first sign that it is in the way.
// One that is never accepted may only have met a stall, and is tried again, ever more rarely.
import type { Socket } from 'node:net';
import type { ScannerAddress } from '../../policy/policy.js';
import { connectTo } from './connection.js';
import { IDLE_NOTICE } from './reply.js';

const PONG = ': PONG\0';

// Waits are counted in ticks, so that a pause of our own is not taken for one of clamd's.
const TICK_MS = 50;
/** How long a new connection may go unanswered after the held one was answered. */
const BEHIND_TICKS = 4;
/** How long the held one may wait to be accepted. */
const ACCEPT_TICKS = 10;
export const FIRST_RETRY_MS = 10_000;

export class RestartWatch {
  /** clamd was found crowded, and has answered on no held connection since. */
  gaveWay = false;
  private retryAt = 0;
  private retryMs = FIRST_RETRY_MS;
  private socket: Socket | undefined;
  /** On `socket`. */
  private pings = 0;
  private pongs = 0;

  constructor(
    private readonly address: ScannerAddress,
    private readonly onRestart: () => void,
  ) {}

  keepOpen(): void {
    if (performance.now() >= this.retryAt) this.socket ??= this.connect();
  }

  /**
   * Sends a PING beside `question`, which is on a new connection. A clamd that is slow is so for
   * both; one that is full answers only this. It also keeps clamd from closing the connection as idle.
   */
  makeWayFor<T>(question: Promise<T>): Promise<T> {
    const { socket } = this;
    if (!socket) return question;
    if (this.pings === this.pongs) {
      this.pings++;
      socket.write('zPING\0');
    }
    let ticks = 0;
    let behind = 0;
    const ticker = setInterval(() => {
      if (this.socket !== socket) return;
      if (this.pings === this.pongs) behind++;
      if (behind <= BEHIND_TICKS && (this.pongs > 0 || ++ticks <= ACCEPT_TICKS)) return;
      this.gaveWay = true;
      this.retryAt = this.pongs > 0 ? Infinity : performance.now() + this.retryMs;
      this.retryMs *= 2;
      this.release();
    }, TICK_MS);
    return question.finally(() => clearInterval(ticker));
  }

  release(): void {
    this.socket?.destroy();
    this.socket = undefined;
  }

  private connect(): Socket {
    let tail = '';
    this.pings = this.pongs = 0;
    const socket = connectTo(this.address)
      .setEncoding('latin1')
      .on('data', (text: string) => {
        tail = (tail + text).slice(-IDLE_NOTICE.length);
        if (!tail.endsWith(PONG)) return;
        this.pongs = this.pings;
        this.gaveWay = false;
      })
      .on('error', () => undefined)
      .on('close', () => {
        if (this.socket !== socket) return;
        this.socket = undefined;
        // Neither a session that never began nor one closed as idle speaks of a restart.
        if (tail.endsWith(PONG)) this.onRestart();
      });
    socket.write('zIDSESSION\0');
    return socket;
  }
}
