// What every way of talking to clamd shares: how a connection is made, fails and is given up.
import { closeSync } from 'node:fs';
import { connect, type Socket } from 'node:net';
import { addon } from '../../sys/addon.js';
import type { ScannerAddress } from '../../policy/policy.js';
import { codeOf, messageOf } from '../../model/printable.js';
import { isComplete, type ClamdReply } from './reply.js';

/** Why no connection was made. `backlog` passes by itself; `overload` is our own want. */
export interface NotConnected {
  kind: 'unreachable' | 'backlog' | 'overload';
  detail: string;
}

export type Result = ClamdReply | NotConnected;

export function notConnected(error: unknown): NotConnected {
  const code = codeOf(error) ?? messageOf(error);
  const detail = `cannot connect (${code})`;
  if (code === 'EAGAIN') return { kind: 'backlog', detail };
  const ours = ['EMFILE', 'ENFILE', 'ENOMEM', 'ENOBUFS', 'EADDRINUSE'].includes(code);
  return { kind: ours ? 'overload' : 'unreachable', detail };
}

/** Ends a wait early. An AbortController for each scan would cost more than the rest of the pool. */
export class Cancellation {
  result: Result | undefined;
  /** Set by whichever step is waiting now. */
  onCancel: ((result: Result) => void) | undefined;

  cancel(result: Result): void {
    if (this.result) return;
    this.result = result;
    this.onCancel?.(result);
  }
}

export function connectTo(address: ScannerAddress): Socket {
  return address.kind === 'unix'
    ? connect(address.path)
    : connect({ host: address.host, port: address.port, noDelay: true });
}

/** A Unix socket that can pass descriptors and learn who answers, which a net.Socket cannot. */
export class RawSocket {
  /** The process that wrote last, or 0 if unknown. */
  pid = 0;
  private open = true;
  private readonly unwatch: () => void;

  /** `onData` gets latin1 text, and an empty string when the connection has ended. */
  private constructor(
    private readonly fd: number,
    private readonly onData: (text: string) => void,
  ) {
    this.unwatch = addon().whenReadable(fd, () => this.read());
  }

  static connect(path: string, onData: (text: string) => void): RawSocket {
    return new RawSocket(addon().connectUnix(path), onData);
  }

  /** False when the connection is of no more use. */
  send(data: Buffer, passFd = -1): boolean {
    try {
      return this.open && addon().send(this.fd, data, passFd) === data.length;
    } catch {
      return false;
    }
  }

  close(): void {
    if (!this.open) return;
    this.open = false;
    this.unwatch();
    closeSync(this.fd);
  }

  private read(): void {
    let text = '';
    try {
      const received = addon().receive(this.fd);
      if (!received) return;
      const [data, fd, pid] = received;
      if (fd >= 0) addon().closeInBackground(fd);
      text = data;
      if (text) this.pid = pid;
    } catch {
      // A reset ends the connection as a close does.
    }
    this.onData(text);
  }
}

export type Answer =
  { kind: 'answer'; text: string; pid: number } | { kind: 'silent'; detail: string } | NotConnected;

/** Sends a short request on a new connection. `text` is whatever came, which may be nothing. */
export function ask(
  address: ScannerAddress,
  request: string,
  limitMs: number,
  stopped: AbortSignal,
): Promise<Answer> {
  return new Promise((resolve) => {
    let text = '';
    let raw: RawSocket | undefined;
    let socket: Socket | undefined;
    const finish = (answer: Answer): void => {
      clearTimeout(timer);
      stopped.removeEventListener('abort', giveUp);
      raw?.close();
      socket?.destroy();
      resolve(answer);
    };
    const giveUp = (): void => finish({ kind: 'silent', detail: 'does not answer' });
    const take = (more: string): void => {
      text += more;
      if (!more || isComplete(text)) finish({ kind: 'answer', text, pid: raw?.pid ?? 0 });
    };

    // A timer that fires late shows that we were held up, perhaps with the answer unread.
    let armedAt = performance.now();
    const timer = setTimeout(() => {
      if (performance.now() - armedAt < limitMs + 100) return giveUp();
      armedAt = performance.now();
      timer.refresh();
    }, limitMs);
    if (stopped.aborted) return giveUp();
    stopped.addEventListener('abort', giveUp);

    const bytes = Buffer.from(request, 'latin1');
    try {
      if (address.kind === 'unix') {
        raw = RawSocket.connect(address.path, take);
        if (!raw.send(bytes)) take('');
      } else {
        socket = connectTo(address).setEncoding('latin1').on('data', take);
        socket.on('end', () => take('')).on('error', (error) => finish(notConnected(error)));
        socket.write(bytes);
      }
    } catch (error) {
      finish(notConnected(error));
    }
  });
}
