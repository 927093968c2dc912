// A real daemon in front of a real clamd, and ways to see what it did about an open.
import { randomBytes } from 'node:crypto';
import { beforeAll, vi } from 'vitest';
import { PrivateClamd, type PrivateClamdOptions } from '../../src/demo/private-clamd.js';
import { eicar, marker } from '../../src/demo/samples.js';
import { Daemon, type DaemonOptions, type TestPolicy } from './daemon.js';
import { suiteSandbox } from './fixtures.js';
import { type Opener, tryOpen } from './opener.js';
import { until } from './project.js';
import type { Sandbox } from './sandbox.js';

/** Clean content that no other file has, of the same size as the EICAR file. */
export function clean(): string {
  return randomBytes(eicar().length / 2).toString('hex');
}

/** The same, but infected, for a test that needs a scan of it. */
export function infected(): Buffer {
  return Buffer.concat([marker(), Buffer.from(clean())], eicar().length);
}

export function numbered<T>(count: number, make: (index: number) => T): T[] {
  return Array.from({ length: count }, (_, index) => make(index));
}

/** Not started yet. The sandbox stops it. */
export function idleClamd(box: Sandbox, options: Partial<PrivateClamdOptions> = {}) {
  const clamd = new PrivateClamd({ directory: box.scratch('clamd'), ...options });
  box.defer(() => clamd.stop());
  return clamd;
}

export async function startClamd(box: Sandbox, options?: Partial<PrivateClamdOptions>) {
  const clamd = idleClamd(box, options);
  await clamd.start();
  return clamd;
}

/** One clamd, also listening on TCP, for all the tests of a file. */
export function suiteClamd(): PrivateClamd {
  const clamd = idleClamd(suiteSandbox(), { tcp: true });
  beforeAll(() => clamd.start());
  return clamd;
}

/** By default: all of the sandbox, and a timeout that a loaded machine does not reach. */
export function policyFor(box: Sandbox, clamd: PrivateClamd, policy: Partial<TestPolicy> = {}) {
  const scanner = { clamd_conf: clamd.confFile, address: clamd.socket, timeout: '30s' };
  return { watch: [{ path: box.root }], ...policy, scanner: { ...scanner, ...policy.scanner } };
}

/** Starts a daemon and waits until its scanner has answered. */
export async function protect(
  box: Sandbox,
  clamd: PrivateClamd,
  policy?: Partial<TestPolicy>,
  options?: DaemonOptions,
): Promise<Daemon> {
  const daemon = await Daemon.start(box, policyFor(box, clamd, policy), options);
  await until('a scanner', async () => {
    return (await daemon.status()).scanner.scanners.some(({ version }) => version !== null);
  });
  return daemon;
}

/** How often the gate's table has lacked a verdict, whether or not that took a scan. */
export async function missesOf(daemon: Daemon): Promise<number> {
  const { scanner, verdicts } = await daemon.status();
  return Object.values({ ...verdicts.sources, scanner: scanner.scans }).reduce((a, b) => a + b);
}

export async function missesDuring(daemon: Daemon, work: () => Promise<unknown>): Promise<number> {
  const before = await missesOf(daemon);
  await work();
  return (await missesOf(daemon)) - before;
}

/** Opens a file until the gate's table has it, so that a test of staleness has something to go stale. */
export async function untilCached(daemon: Daemon, opener: Opener, file: string): Promise<void> {
  const cached = async () => (await missesDuring(daemon, () => opener.open(file))) === 0;
  await until(`a verdict on ${file} to be cached`, cached);
}

export async function untilDenied(file: string): Promise<void> {
  await until(`${file} to be denied`, async () => (await tryOpen(file)) === 'EPERM');
}

/** Every counter of decisions, by `REASON DECISION`. */
export async function allDecisions(daemon: Daemon): Promise<Record<string, number>> {
  const counts = Object.entries((await daemon.status()).counters.decisions).flatMap(
    ([reason, answers]) => Object.entries(answers).map(([answer, n]) => [`${reason} ${answer}`, n]),
  );
  return Object.fromEntries(counts);
}

/**
 * The counters of decisions that are not zero, such as `{ 'timeout deny': 2 }`. Opens of empty files
 * are left out, since every file that a test creates is one.
 */
export async function decisions(daemon: Daemon): Promise<Record<string, number>> {
  const counts = Object.entries(await allDecisions(daemon));
  return Object.fromEntries(
    counts.filter(([name, count]) => count !== 0 && name !== 'empty allow'),
  );
}

/** Whether opens of a file still come to the daemon. Ten, since the last may not be counted yet. */
export async function reachesDaemon(
  daemon: Daemon,
  opener: Opener,
  file: string,
): Promise<boolean> {
  const total = async () => Object.values(await decisions(daemon)).reduce((a, b) => a + b, 0);
  const before = await total();
  await opener.crowd('open', [file], 1, 10);
  return (await total()) - before >= 9;
}

export async function untilLeftToKernel(daemon: Daemon, opener: Opener, file: string) {
  await until('an ignore mark', async () => !(await reachesDaemon(daemon, opener, file)));
}

/** The daemon may have the file open for a moment, and then no lease is given. */
export async function lease(holder: Opener, file: string): Promise<void> {
  await holder.must('hold', file);
  await until('a lease', async () => (await holder.try('lease')).result === 'ok');
}

/** Waits until no background work is left. */
export async function untilIdle(daemon: Daemon): Promise<void> {
  await until('the background to be idle', async () => {
    const { background, counters } = await daemon.status();
    return background.backlog + counters.held_descriptors === 0;
  });
}

/** What `status` says of the filesystem mounted on `point`. */
export async function coverageOf(daemon: Daemon, point: string) {
  const all = (await daemon.status()).watches.flatMap((watch) => watch.filesystems);
  return all.find(({ mount_point }) => mount_point === point);
}

export async function untilCovered(daemon: Daemon, point: string): Promise<void> {
  await until(`${point} to be covered`, async () => (await coverageOf(daemon, point))?.covered);
}

/** A plain umount, which may meet the daemon still closing the last file, but nothing that it keeps. */
export async function umountWhenIdle(box: Sandbox, point: string): Promise<void> {
  await vi.waitFor(() => box.umount(point), { timeout: 3000 });
}

/** For `expect.poll`: a limit that only a fault reaches. */
export const PATIENTLY = { timeout: 20_000, interval: 10 };
