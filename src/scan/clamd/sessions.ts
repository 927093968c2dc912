// Passes descriptors to a local clamd over connections that are used again. Each carries one scan at
// a time, since clamd discards every pending reply of a session in which one command fails.
import type { BorrowedFile } from '../borrowed-file.js';
import type { Availability } from './availability.js';
import { type Cancellation, notConnected, RawSocket, type Result } from './connection.js';
import { isComplete, parseReply } from './reply.js';

/** The descriptor travels with one byte more than the command. */
const SCAN = Buffer.from('zFILDES\0\0');
const BEGIN_AND_SCAN = Buffer.concat([Buffer.from('zIDSESSION\0'), SCAN]);
/** Busy or idle, a session takes one of clamd's MaxQueue places, for which others may be waiting. */
const LIFETIME_MS = 250;
const MAX_ABANDONED = 100;

class Session {
  scans = 0;
  expired = false;
  readonly socket: RawSocket;
  private received = '';
  private resolve: ((result: Result) => void) | undefined;

  constructor(
    path: string,
    private readonly onIdleEnd: () => void,
  ) {
    this.socket = RawSocket.connect(path, (text) => this.take(text));
  }

  scan(fd: number, cancellation: Cancellation): Promise<Result> {
    return new Promise((resolve) => {
      this.resolve = cancellation.onCancel = resolve;
      this.received = '';
      if (!this.socket.send(this.scans++ ? SCAN : BEGIN_AND_SCAN, fd)) this.take('');
    });
  }

  /** For a scan that has been given up. */
  whenAnswered(then: () => void): void {
    this.resolve = then;
  }

  private take(text: string): void {
    const { resolve } = this;
    if (!resolve) return this.onIdleEnd();
    this.received += text;
    if (text && !isComplete(this.received)) return;
    this.resolve = undefined;
    resolve(parseReply(this.received, this.scans));
  }
}

export class Sessions {
  private idle: Session[] = [];
  private readonly abandoned = new Set<Session>();
  private closed = false;

  constructor(
    private readonly path: string,
    private readonly availability: Availability,
  ) {}

  async scan(file: BorrowedFile, cancellation: Cancellation): Promise<Result> {
    let session = this.idle.pop();
    for (;;) {
      try {
        session ??= this.open();
      } catch (error) {
        return notConnected(error);
      }
      const result = await session.scan(file.job.fd, cancellation);
      const verdict = result.kind === 'clean' || result.kind === 'infected';
      if (verdict && session.scans === 1) this.availability.answeredBy(session.socket.pid);
      if (verdict && !session.expired && !this.closed) this.idle.push(session);
      else if (result === cancellation.result && !this.closed) this.abandon(session);
      else session.socket.close();

      // clamd may have closed a session just as we took it up again.
      const stale = result.kind === 'closed' && session.scans > 1;
      if (!stale || file.returned || cancellation.result) return result;
      session = undefined;
    }
  }

  close(): void {
    this.closed = true;
    for (const session of [...this.idle, ...this.abandoned]) this.forget(session);
  }

  /** clamd keeps a descriptor for good if it finds the connection closed when it comes to read it. */
  private abandon(session: Session): void {
    this.abandoned.add(session);
    session.whenAnswered(() => this.forget(session));
    const [oldest = session] = this.abandoned;
    if (this.abandoned.size > MAX_ABANDONED) this.forget(oldest);
  }

  private open(): Session {
    const session = new Session(this.path, () => {
      this.forget(session);
      // clamd may be gone.
      this.availability.probeWithin(0);
    });
    setTimeout(() => {
      session.expired = true;
      if (this.idle.includes(session)) this.forget(session);
    }, LIFETIME_MS).unref();
    return session;
  }

  private forget(session: Session): void {
    session.socket.close();
    this.abandoned.delete(session);
    this.idle = this.idle.filter((other) => other !== session);
  }
}
