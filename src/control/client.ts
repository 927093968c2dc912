// The commands' end of the control socket. Every wait for an answer has a time limit, and every
// failure is one sentence.
import { connect, type Socket } from 'node:net';
import { codeOf, messageOf } from '../model/printable.js';
import type { ControlResponse, Request, Results, Streams } from './protocol.js';

const MAX_REPLY_CHARACTERS = 64 * 1024 * 1024;
const ANSWER_MS = 5000;
/** A reload may wait for a slow filesystem, and a scan waits behind every opener. */
const SLOW_ANSWER_MS: Partial<Record<Request['command'], number>> = {
  reload: 60_000,
  pause: 60_000,
  resume: 60_000,
  sweep: 60_000,
  scan: 600_000,
};

/** No answer came from a daemon. An error that the daemon sent is a plain Error. */
export class ControlError extends Error {
  constructor(
    readonly kind: 'not_running' | 'forbidden' | 'unresponsive',
    message: string,
  ) {
    super(message);
  }
}

function describe(error: unknown, path: string): ControlError {
  switch (codeOf(error)) {
    case 'ENOENT':
    case 'ENOTDIR':
    case 'ECONNREFUSED':
      return new ControlError('not_running', `The daemon is not running (no listener on ${path}).`);
    case 'EACCES':
    case 'EPERM':
      return new ControlError('forbidden', `Only root may use ${path}: run this with sudo.`);
    default:
      return new ControlError(
        'unresponsive',
        `The daemon on ${path} did not answer: ${messageOf(error)}.`,
      );
  }
}

export class ControlClient {
  constructor(readonly socketPath: string) {}

  async ask<R extends Request>(request: R, limitMs?: number): Promise<Results[R['command']]> {
    const { socket, result } = await this.open(request, limitMs);
    socket.destroy();
    return result as Results[R['command']];
  }

  /** Resolves once tracing has begun. The lines end when the daemon stops. */
  trace(path: Buffer | null): Promise<AsyncIterable<Streams['trace']>> {
    return this.stream({ command: 'trace', path: path?.toString('base64') ?? null });
  }

  /** Resolves once the daemon has accepted the request. Leaving the loop closes the connection. */
  async stream<R extends Extract<Request, { command: keyof Streams }>>(
    request: R,
  ): Promise<AsyncIterable<Streams[R['command']]> & { result: Results[R['command']] }> {
    const { socket, lines, result } = await this.open(request);
    const items = (async function* () {
      try {
        for await (const line of lines) yield JSON.parse(line) as Streams[R['command']];
      } finally {
        socket.destroy();
      }
    })();
    return Object.assign(items, { result: result as Results[R['command']] });
  }

  private async open(
    request: Request,
    limitMs = SLOW_ANSWER_MS[request.command] ?? ANSWER_MS,
  ): Promise<{ socket: Socket; result: unknown; lines: AsyncIterable<string> }> {
    const socket = connect({ path: this.socketPath });
    const timer = setTimeout(
      () => socket.destroy(new Error(`nothing came within ${limitMs / 1000} s`)),
      limitMs,
    );
    socket.write(`${JSON.stringify(request)}\n`);
    const lines = readLines(socket);
    let reply: ControlResponse;
    try {
      const first = await lines.next();
      if (first.done) throw new Error('it closed the connection');
      reply = parseResponse(first.value);
    } catch (error) {
      socket.destroy();
      throw describe(error, this.socketPath);
    } finally {
      clearTimeout(timer);
    }
    if ('result' in reply) return { socket, result: reply.result, lines };
    socket.destroy();
    throw new Error(reply.error);
  }
}

/** Whole lines only, and no faster than they are taken. */
async function* readLines(socket: Socket): AsyncGenerator<string, void> {
  let rest = '';
  for await (const chunk of socket.setEncoding('utf8') as AsyncIterable<string>) {
    const lines = chunk.split('\n');
    lines[0] = rest + lines[0];
    rest = lines.pop() ?? '';
    if (rest.length > MAX_REPLY_CHARACTERS) throw new Error('its reply has no end');
    yield* lines;
  }
}

function parseResponse(line: string): ControlResponse {
  if (!/^\{"(result|error)":/.test(line)) throw new Error("the reply is not fangate's");
  return JSON.parse(line) as ControlResponse;
}
