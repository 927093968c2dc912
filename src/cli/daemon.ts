// Finds the running daemon. Only control.socket is read from the policy, and leniently: the daemon
// may well be running on an older version of a file that is broken now.
import { posix, resolve } from 'node:path';
import { ControlClient } from '../control/client.js';
import { DEFAULT_CONTROL_SOCKET, DEFAULT_POLICY_FILE } from '../policy/defaults.js';
import { PolicyDocument } from '../policy/document.js';
import { readDropIns } from '../policy/drop-ins.js';
import { readText } from '../policy/read-text.js';
import { codeOf } from '../model/printable.js';
import type { CommonOptions } from './options.js';

export interface DaemonOptions extends CommonOptions {
  socket?: string;
}

/** No other key of the policy is called `socket`. */
const SOCKET_LINE = /^[^#\n]*?\bsocket["']?[ \t]*:\s*(?:"(.*?)"|'(.*?)'|([^\s,}]+))/m;

/** The socket that a policy's text names, whatever else is wrong with it. */
export function socketNamedIn(text: string): string | undefined {
  const candidates = [
    PolicyDocument.parse(text).valueAt(['control', 'socket']),
    ...(SOCKET_LINE.exec(text)?.slice(1) ?? []),
  ];
  const path = candidates.find((value) => typeof value === 'string' && value.startsWith('/'));
  return typeof path === 'string' ? posix.normalize(path) : undefined;
}

export async function daemonClient({ config, socket }: DaemonOptions): Promise<ControlClient> {
  if (socket !== undefined) return new ControlClient(resolve(socket));
  const file = config ?? DEFAULT_POLICY_FILE;
  const main = await readText(file).then(
    (text) => ({ file, text }),
    (error: unknown) => ({ file, code: codeOf(error) }),
  );
  for (const part of [main, ...(await readDropIns(file))].reverse()) {
    // Guessing the socket could report a daemon that runs as one that does not.
    if ('code' in part && part.code === 'EACCES') {
      throw new Error(`Cannot read ${part.file}: run this with sudo.`);
    }
    const named = 'text' in part ? socketNamedIn(part.text) : undefined;
    if (named) return new ControlClient(named);
  }
  return new ControlClient(DEFAULT_CONTROL_SOCKET);
}
