// For tests of verdicts by content: hosts that restart, and signatures that change.
import { createHash } from 'node:crypto';
import type { PrivateClamd } from '../../src/demo/private-clamd.js';
import type { Daemon, TestPolicy } from './daemon.js';
import { until } from './project.js';
import { protect } from './protect.js';
import type { Sandbox } from './sandbox.js';

export function sha256(content: string | Buffer): string {
  return createHash('sha256').update(content).digest('hex');
}

/** Starts a daemon, and waits until it knows its scanner's signatures and has its stores. */
export async function protectKnowing(
  box: Sandbox,
  clamd: PrivateClamd,
  policy?: Partial<TestPolicy>,
) {
  const daemon = await protect(box, clamd, policy);
  await untilKnowing(daemon);
  return daemon;
}

export async function untilKnowing(daemon: Daemon): Promise<void> {
  await until('the signatures and the stores', async () => {
    const { state, signatures, verdicts } = await daemon.status();
    const known = signatures.length > 0 && signatures.every(({ loading }) => !loading);
    return state === 'protecting' && known && verdicts.shared.state !== 'set_aside';
  });
}

/** The policy of a daemon that is to find what `daemon` has stored. */
export function successorOf(daemon: Daemon): TestPolicy {
  return { state: { directory: daemon.stateDirectory }, ...daemon.policy };
}

let updates = 0;

/** Has clamd call `bytes` infected, and waits until each daemon has acted on that. */
export async function update(clamd: PrivateClamd, bytes: string | Buffer, ...daemons: Daemon[]) {
  const since = daemons.map(({ log }) => log.length);
  await clamd.addSignature(`Update${++updates}`, Buffer.from(bytes));
  await clamd.reload();
  for (const [at, daemon] of daemons.entries()) {
    await daemon.waitForLog({ event: 'signatures_changed' }, { since: since[at] });
    // A round trip through the gate, behind its order to forget.
    await daemon.status();
  }
}

export async function scansOf(daemon: Daemon): Promise<number> {
  return (await daemon.status()).scanner.scans;
}

export async function scansDuring(daemon: Daemon, work: () => Promise<unknown>): Promise<number> {
  const before = await scansOf(daemon);
  await work();
  return (await scansOf(daemon)) - before;
}
