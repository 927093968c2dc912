// Passes over 7,000 headers that were scanned before: on another host, before a restart, or under
// older signatures.
import { randomUUID } from 'node:crypto';
import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { range } from '../support/long-run.js';
import { tryOpen, USER } from '../support/opener.js';
import { until } from '../support/project.js';
import { headers } from './content.js';
import type { Figures } from './figures.js';
import { scansBy, startClamonacc, startFangate, startGate, withScans } from './gates.js';
import { output, type Rig } from './rig.js';
import { startSharedCache } from './shared-cache.js';

const FILES = 7000;
/** Of what is quick. A pass in which every file is scanned takes long enough to be done once. */
export const REPEATS = 3;
const LIMIT_MS = 600_000;

export async function timed(work: () => Promise<unknown>): Promise<number> {
  const began = performance.now();
  await work();
  return performance.now() - began;
}

export async function hostWithHeaders(rig: Rig) {
  const host = await rig.another();
  const contents = headers(rig.scaled(FILES));
  const tree = host.lay(join(host.watched, 'headers'), contents, USER);
  return {
    host,
    tree,
    files: contents.length,
    distinct: new Set(contents.map((content) => content.toString('latin1'))).size,
    state: { directory: join(host.disk, 'state') },
    pass: () => host.time('read', tree, { files: contents.length }),
  };
}

async function scanEverything(rig: Rig) {
  const first = await hostWithHeaders(rig);
  const { cache } = await startSharedCache(rig);
  const { daemon, stop } = await startFangate(first.host, { state: first.state, cache });
  const ms = await timed(first.pass);
  const scans = await scansBy(daemon);
  if (scans < first.distinct) throw new Error(`${first.distinct} new files cost ${scans} scans.`);
  await stop();
  return { ...first, cache, ms, scans };
}

let scanned: ReturnType<typeof scanEverything> | undefined;

/** The host that has scanned the headers, which it does once for all the studies of this file. */
function firstHost(rig: Rig): ReturnType<typeof scanEverything> {
  return (scanned ??= scanEverything(rig));
}

export async function fleet(rig: Rig, figures: Figures): Promise<void> {
  const { cache, ms, scans } = await firstHost(rig);
  figures.add('fleet', 'fangate', ms);
  figures.add('fleet-scans', 'fangate', scans);
  const { host, state, pass } = await hostWithHeaders(rig);
  for (let turn = 0; turn < REPEATS; turn++) {
    const { daemon, stop } = await startFangate(host, { state, cache });
    figures.add('fleet', 'second', await timed(pass));
    figures.add('fleet-scans', 'second', await scansBy(daemon));
    await stop();
    rmSync(state.directory, { recursive: true });
    await host.restartClamd();
  }
  await host.clamd.stop();
}

/** There is no shared cache from here on: what is known comes from the state directory. */
export async function restart(rig: Rig, figures: Figures): Promise<void> {
  const { host, state, pass } = await firstHost(rig);
  for (const name of [...range(REPEATS).map(() => 'fangate' as const), 'clamonacc' as const]) {
    await host.restartClamd();
    const began = performance.now();
    const gate = await (name === 'fangate' ? startFangate(host, { state }) : startClamonacc(host));
    await pass();
    figures.add('restart', name, performance.now() - began);
    if (gate.daemon) figures.add('restart-scans', name, await scansBy(gate.daemon));
    await gate.stop();
  }
}

export async function copy(rig: Rig, figures: Figures): Promise<void> {
  const { host, state, tree } = await firstHost(rig);
  for (const name of range(REPEATS).flatMap(() => ['none', 'fangate'] as const)) {
    // ext4 is slow to give out inodes that were just freed, so the copies stay until the end.
    const target = join(host.box.mkdir(join(host.watched, 'copies')), randomUUID());
    if (name === 'fangate') await host.restartClamd();
    const gate = await (name === 'none' ? startGate(host, name) : startFangate(host, { state }));
    figures.add('copy', name, await timed(() => output('cp', ['-a', tree, target])));
    await gate.stop();
  }
  rmSync(join(host.watched, 'copies'), { recursive: true });
}

/** A clean file, and an update after which it is not. */
function prepareUpdate(host: Rig) {
  const marker = randomUUID();
  return {
    marked: host.box.write(join(host.watched, marker), marker, { uid: USER }),
    async apply() {
      await host.clamd.addSignature(`Bench.${marker}`, Buffer.from(marker));
      await host.clamd.reload();
    },
  };
}

/** It changes the first host's signatures, so it must be the last to use that host. */
export async function update(rig: Rig, figures: Figures): Promise<void> {
  const { host, state, pass, distinct } = await firstHost(rig);
  const [ours, theirs] = [prepareUpdate(host), prepareUpdate(host)];

  const { daemon, stop } = await startFangate(host, { state, recheck: 'background' });
  await pass();
  await withScans(daemon, 1, () => tryOpen(ours.marked));
  const before = await scansBy(daemon);
  await ours.apply();
  await daemon.waitForLog({ event: 'signatures_changed' }, { limitMs: LIMIT_MS });
  const began = performance.now();
  figures.add('update', 'background', await timed(pass));
  // Going ahead counts only if the scans follow.
  const rescanned = async () => (await sleep(200), (await scansBy(daemon)) - before >= distinct);
  await until('every file to be rescanned', rescanned, LIMIT_MS);
  figures.add('update-done', 'background', performance.now() - began);
  await until('the new signature', async () => (await tryOpen(ours.marked)) === 'EPERM');
  await stop();

  const clamonacc = await startClamonacc(host);
  await theirs.apply();
  await until('the reload', async () => (await tryOpen(theirs.marked)) === 'EPERM', LIMIT_MS);
  figures.add('update', 'clamonacc', await timed(pass));
  await clamonacc.stop();
  await host.clamd.stop();
}
