// Daemons whose scanner has stopped giving verdicts. What they do then is tested under the
// sanitizers too; how soon they do it is tested on an idle machine.
import type { PrivateClamd } from '../../src/demo/private-clamd.js';
import type { Daemon } from './daemon.js';
import { FakeClamd } from './fake-clamd.js';
import { testSandbox } from './fixtures.js';
import { tcp } from './clamd.js';
import { crowd } from './opener.js';
import { until } from './project.js';
import { clean, numbered, protect, startClamd } from './protect.js';

export const STUCK_OPENERS = 30;
export const SILENCE_TIMEOUT_MS = 500;
const fallback = { timeout: 'deny', error: 'deny', overload: 'deny' };

/** Resolves once every opener waits for a frozen clamd, with the promise of their attempts. */
export async function stick(daemon: Daemon, files: string[]) {
  const attempts = crowd('open', files);
  await until('every opener to wait', async () => {
    const { queued, scanners } = (await daemon.status()).scanner;
    return queued + scanners[0]!.busy >= files.length;
  });
  return { attempts };
}

/** A daemon with deny fallbacks, whose openers wait for a frozen clamd. */
export async function withScansStuck(transport: 'the local socket' | 'TCP') {
  const box = testSandbox();
  const clamd = await startClamd(box, { tcp: true });
  const files = numbered(STUCK_OPENERS, (n) => box.write(`file-${n}`, clean()));
  const address = transport === 'TCP' ? tcp(clamd).text : clamd.socket;
  const daemon = await protect(box, clamd, { scanner: { address }, fallback });
  clamd.freeze();
  return { daemon, ...(await stick(daemon, files)) };
}

/** A daemon with deny fallbacks, and 100 unseen files. `clamd` only lends its settings. */
export async function withSilentClamd(clamd: PrivateClamd, answers: 'nothing' | 'PING alone') {
  const box = testSandbox();
  const fake = await FakeClamd.startApart(box);
  const files = numbered(100, (n) => box.write(`file-${n}`, clean()));
  const scanner = { address: fake.socket, timeout: `${SILENCE_TIMEOUT_MS}ms` };
  const daemon = await protect(box, clamd, { scanner, fallback });
  fake.mute = answers === 'nothing';
  return { box, fake, files, daemon };
}

export async function scannerOf(daemon: Daemon, index = 0) {
  return (await daemon.status()).scanner.scanners[index]!;
}

export async function untilState(daemon: Daemon, state: string, index = 0): Promise<void> {
  await until(
    `the scanner to be ${state}`,
    async () => (await scannerOf(daemon, index)).state === state,
  );
}
