// Sends a file's content to clamd with INSTREAM: over TCP through clamdjs, and over the local socket
// where the descriptor itself cannot be passed.
import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import type { Socket } from 'node:net';
import { Readable } from 'node:stream';
import clamdjs from 'clamdjs';
import type { ScannerAddress } from '../../policy/policy.js';
import { type BorrowedFile, unreadable } from '../borrowed-file.js';
import { type Cancellation, connectTo, notConnected, type Result } from './connection.js';
import { MAX_REPLY_BYTES, parseReply } from './reply.js';

/** The longest delay that a timer takes. The pool sets the real limit, by cancelling. */
const NO_TIMEOUT_MS = 2 ** 31 - 1;

export function streamScan(
  address: ScannerAddress,
  file: BorrowedFile,
  limitBytes: number,
  cancellation: Cancellation,
): Promise<Result> {
  const oversize: Result = {
    kind: 'oversize',
    detail: `larger than the ${limitBytes} bytes that can be streamed to clamd`,
  };
  if (file.job.sizeBytes > limitBytes) return Promise.resolve(oversize);

  return new Promise((resolve) => {
    let connected = false;
    let sentAll = false;
    let received = '';

    async function* content(): AsyncGenerator<Buffer> {
      let bytes = 0;
      try {
        for await (const chunk of file.chunks()) {
          if ((bytes += chunk.length) > limitBytes) return finish(oversize);
          yield chunk;
        }
        sentAll = true;
      } catch (error) {
        finish(unreadable(error));
      }
    }

    function finish(result: Result): void {
      resolve(result);
      // In this order: a source that ended first would tell clamd that the file is complete.
      socket.destroy();
      source.destroy();
    }

    function judge(): void {
      const reply = parseReply(received, 'stream');
      const early = reply.kind === 'clean' && !sentAll;
      finish(
        early ? { kind: 'error', detail: 'clamd answered before it had the whole file' } : reply,
      );
    }

    const source = Readable.from(address.kind === 'tcp' ? content() : framed(content()), {
      objectMode: false,
    });
    const socket = address.kind === 'tcp' ? throughClamdjs(address, source) : connectTo(address);
    if (address.kind === 'unix') socket.once('connect', () => source.pipe(socket, { end: false }));
    readOnAfterFailedWrite(socket);
    cancellation.onCancel = finish;
    socket
      .on('connect', () => (connected = true))
      .on('data', (data: Buffer) => {
        received += data.toString('latin1');
        if (received.length > MAX_REPLY_BYTES) judge();
      })
      .on('end', judge)
      .on('error', (error) => (connected ? judge() : finish(notConnected(error))));
  });
}

async function* framed(chunks: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  yield Buffer.from('zINSTREAM\0');
  for await (const chunk of chunks) {
    const length = Buffer.allocUnsafe(4);
    length.writeUInt32BE(chunk.length);
    yield Buffer.concat([length, chunk]);
  }
  yield Buffer.alloc(4);
}

/**
 * clamdjs cannot be cancelled, keeps a reply of any length, and leaves its timer running after a
 * failure. So we take hold of the socket that it opens, and read the reply from that.
 */
function throughClamdjs({ host, port }: { host: string; port: number }, source: Readable): Socket {
  const opened: Socket[] = [];
  const note = (message: unknown): unknown => opened.push((message as { socket: Socket }).socket);
  subscribe('net.client.socket', note);
  try {
    const scanner = clamdjs.createScanner(host, port);
    scanner.scanStream(source, NO_TIMEOUT_MS).catch(() => undefined);
  } finally {
    unsubscribe('net.client.socket', note);
  }
  const [socket] = opened;
  if (!socket) throw new Error('clamdjs opened no connection');
  // Only data or an orderly end clears its timer.
  return socket.setNoDelay().once('close', () => socket.emit('data', Buffer.alloc(0)));
}

/**
 * clamd says why it refuses a stream and closes at once. Node would destroy the socket at the next
 * write, with that reason unread. The reading side meets the same end, after the reason.
 */
function readOnAfterFailedWrite(socket: Socket): void {
  const write = socket._write.bind(socket);
  socket._write = (chunk, encoding, done) => write(chunk, encoding, () => done());
  socket._writev = undefined;
}
