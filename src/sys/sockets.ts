// What Node keeps to itself of a socket.
import type { Socket } from 'node:net';

/** -1 once it is closed. */
export function descriptorOf(socket: Socket): number {
  return (socket as unknown as { _handle: { fd: number } | null })._handle?.fd ?? -1;
}
