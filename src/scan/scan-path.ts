// Scans one file by its path, for `fangate scan`, with or without a daemon.
import type { Outcome } from '../gate/protocol.js';
import { codeOf, messageOf } from '../model/printable.js';
import { toRaw } from '../model/raw.js';
import type { ScanResult } from '../model/results.js';
import { addon } from '../sys/addon.js';
import { closeFd, openBehind, placeOf, type RegularFile } from '../sys/regular-file.js';
import { Serial } from '../sys/serial.js';
import type { Verdicts } from './verdicts/verdicts.js';

/** A call that a dead server holds keeps a thread of libuv's, so each filesystem gets one. */
const opening = new Map<string, Serial>();

function openFile(path: Buffer, server: string | null): Promise<RegularFile> {
  const open = (): Promise<RegularFile> => placeOf(path).then(openBehind);
  if (server === null) return open();
  const line = opening.get(server) ?? new Serial();
  opening.set(server, line);
  return line.run(open);
}

async function outcomeOf(
  path: Buffer,
  server: string | null,
  verdicts: Verdicts,
): Promise<Outcome> {
  const file = await openFile(path, server);
  const remote = server !== null;
  const job = { ...file, uid: 0, priority: 'background', remote } as const;
  try {
    return await verdicts.afresh({ job, device: server ?? 'local', name: toRaw(path) });
  } finally {
    if (remote) addon().closeInBackground(file.fd);
    else await closeFd(file.fd);
  }
}

/** `server` is the device of a filesystem on which calls can hang, or null for any other. */
export async function scanPath(
  path: Buffer,
  server: string | null,
  verdicts: Verdicts,
): Promise<ScanResult> {
  const { reason, text } = await outcomeOf(path, server, verdicts).catch(
    (error: unknown): Outcome => ({
      reason: 'error',
      text: codeOf(error) ?? messageOf(error),
    }),
  );
  if (reason === 'clean') return { verdict: reason, signature: null, detail: null };
  if (reason === 'blocklisted') return { verdict: 'infected', signature: text, detail: null };
  if (reason === 'infected' || reason === 'allowlisted')
    return { verdict: reason, signature: text, detail: null };
  return {
    verdict: 'error',
    signature: null,
    detail: reason === 'error' ? text : `${reason}: ${text}`,
  };
}
