// Ways to see what the background queue has found, and to have it wait.
import { statSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect } from 'vitest';
import type { PrivateClamd } from '../../src/demo/private-clamd.js';
import type { Daemon } from './daemon.js';
import { run, until } from './project.js';
import { checkpointOf, queueFile } from './queue-files.js';

export { checkpointOf, queueFile } from './queue-files.js';

export const LONG = { timeout: 200_000, interval: 100 };

/** The path of each detection's line, in the order of the alphabet. */
export function detected(...daemons: Daemon[]): string[] {
  return daemons
    .flatMap((each) => each.lines({ event: 'detection' }).map(({ path }) => String(path)))
    .sort();
}

/** Waits until all of `paths` have been found and nothing is left, and fails on any other line. */
export async function expectFoundOnce(daemon: Daemon, paths: string[]): Promise<void> {
  await expect
    .poll(() => new Set(detected(daemon)).size, { ...LONG, timeout: 20_000 + paths.length * 900 })
    .toBeGreaterThanOrEqual(paths.length);
  await expect.poll(async () => (await daemon.status()).background.backlog, LONG).toBe(0);
  expect(detected(daemon)).toEqual(paths.toSorted());
}

/** Kills clamd, and waits until the daemon knows. It may be degraded for another cause before. */
export async function withoutClamd(daemon: Daemon, clamd: PrivateClamd): Promise<void> {
  await clamd.kill();
  await until('the outage', async () =>
    (await daemon.status()).scanner.scanners.every(({ state }) => state === 'down'),
  );
}

/** The descriptors that its event loop has of a directory, or of what is in it. */
export function heldBelow({ pid }: Daemon, directory: string): string[] {
  const links = run('find', `/proc/${pid}/fd`, '-ignore_readdir_race', '-lname', `${directory}*`);
  return links.split('\n').filter(Boolean);
}

/** Waits for a checkpoint that is too new for any walk to come upon `file` by its time. */
export async function untilCheckpointAfter(daemon: Daemon, file: string): Promise<void> {
  const { ctimeMs } = statSync(file);
  await until('a checkpoint', () => {
    // None comes without a change, and the last may have been just too early.
    writeFileSync(join(dirname(file), 'empty'), '');
    return checkpointOf(daemon).areas.every(({ since }) => since > ctimeMs + 100);
  });
}

/** Waits until no checkpoint is due, so that the next comes a full second after a change. */
export async function untilLeftAlone(daemon: Daemon, restMs = 1500): Promise<void> {
  const changed = () => statSync(queueFile(daemon, '.')).ctimeMs;
  await until('the disk to be left alone', () => Date.now() - changed() > restMs);
}
