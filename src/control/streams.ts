// The replies that go on after their first line. A client that stops reading misses lines.
import type { Socket } from 'node:net';
import type { SweepReport } from '../model/sweep.js';
import type { ControlHandlers, ControlResponse, Streams } from './protocol.js';
import { askerOn } from './requests.js';

const STREAM_BUFFER_BYTES = 256 * 1024;

export function toLine(message: ControlResponse | Streams[keyof Streams]): string {
  return `${JSON.stringify(message)}\n`;
}

export function streamTrace(client: Socket, handlers: ControlHandlers, path: Buffer | null): void {
  let dropped = 0;
  client.write(toLine({ result: null }));
  const stop = handlers.trace(path, (line) => {
    if (dropped > 0 || client.writableLength > STREAM_BUFFER_BYTES) {
      dropped += line.what === 'dropped' ? (line.count ?? 1) : 1;
    } else if (client.writable) client.write(toLine(line));
  });
  client.once('close', stop).on('drain', () => {
    if (dropped === 0) return;
    client.write(toLine({ time: new Date().toISOString(), what: 'dropped', count: dropped }));
    dropped = 0;
  });
}

/** Throws before its first line if the sweep is refused. The last report is never left out. */
export async function streamSweep(
  client: Socket,
  handlers: ControlHandlers,
  paths: Buffer[],
): Promise<void> {
  let begun = false;
  const begin = (): void => {
    if (!begun && client.writable) client.write(toLine({ result: null }));
    begun = true;
  };
  const send = (sweep: SweepReport): void => {
    begin();
    if (!client.writable) return;
    if (sweep.state !== 'running') client.end(toLine(sweep));
    else if (client.writableLength <= STREAM_BUFFER_BYTES) client.write(toLine(sweep));
  };
  const stop = await handlers.sweep(paths, askerOn(client), send);
  begin();
  if (client.destroyed) stop();
  else client.once('close', stop);
}

export function streamSelftest(client: Socket, handlers: ControlHandlers): void {
  const { trials, stop } = handlers.selftest((outcome) => {
    if (client.writable && client.writableLength <= STREAM_BUFFER_BYTES)
      client.write(toLine(outcome));
  });
  client.once('close', stop).write(toLine({ result: trials }));
}
