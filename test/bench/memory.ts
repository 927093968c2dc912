// The daemon's memory with its table and its store both full, and what an open costs by then.
import { cpSync } from 'node:fs';
import { join } from 'node:path';
import { residentMiB } from '../support/long-run.js';
import { until } from '../support/project.js';
import { fillStore } from '../support/stored.js';
import { writeTiny } from './content.js';
import type { FigureName, Figures } from './figures.js';
import { startFangate, withScans } from './gates.js';
import { FOR_TINY_FILES, type Rig } from './rig.js';
import { startSharedCache } from './shared-cache.js';

const REPEATS = 5;

async function prepare(rig: Rig) {
  const few = rig.quick ? 400 : 20_000;
  const [full, all] = [10 * few, 50 * few];
  const host = await rig.another(FOR_TINY_FILES);
  const directory = host.box.mkdir(join(host.watched, 'memory'));
  for (let n = 0; n < full; n++) writeTiny(`${directory}/${n}`, n);
  const filled = host.box.scratch('state');
  fillStore(filled, all);
  return { host, directory, filled, few, full, all };
}

let prepared: ReturnType<typeof prepare> | undefined;

/** A daemon whose store is full of other content, so that it has yet to scan every file. */
async function startFull(rig: Rig, cache = {}) {
  const setting = await (prepared ??= prepare(rig));
  const { host, directory, filled, full, all } = setting;
  const state = { directory: host.box.scratch('state') };
  cpSync(filled, state.directory, { recursive: true });
  const limits = rig.quick ? { entries: full, stored: all } : {};
  const { daemon, stop } = await startFangate(host, { state, cache: { ...cache, ...limits } });
  let opened = 0;
  const openUpTo = async (end: number) => {
    const files = end - opened;
    const work = () => host.time('open', directory, { first: opened, files, processes: 8 });
    await (end <= full ? withScans(daemon, files, work) : work());
    opened = end;
    const { counters, verdicts } = await daemon.status();
    const [cached, stored] = [counters.cache_entries, verdicts.stored.entries];
    if (cached < 0.9 * Math.min(end, full) || stored < 0.9 * all) {
      throw new Error(`After ${end} files, ${cached} are cached and ${stored} stored.`);
    }
  };
  return { ...setting, daemon, stop, openUpTo };
}

export async function memory(rig: Rig, figures: Figures): Promise<void> {
  const { host, directory, few, full, daemon, stop, openUpTo } = await startFull(rig);
  const reopen = async (figure: FigureName, files: number) => {
    for (let turn = 0; turn < REPEATS; turn++) {
      const timing = await host.time('open', directory, { files, seconds: rig.scaled(0.4) });
      figures.add(figure, 'fangate', timing.medianUs, timing.p99Us);
    }
  };
  await openUpTo(few);
  await reopen('cached-few', few);
  await openUpTo(full);
  figures.add('memory-full', 'fangate', residentMiB(daemon.pid));
  await reopen('cached-many', full);
  await stop();
}

/** Whether memory stays flat while the table turns over four times. */
export async function memoryMillion(rig: Rig, figures: Figures): Promise<void> {
  const { directory, full, all } = await (prepared ??= prepare(rig));
  // To take less time, these repeat the first ones.
  for (let n = full; n < all; n++) writeTiny(`${directory}/${n}`, n % full);
  const { daemon, stop, openUpTo } = await startFull(rig);
  await openUpTo(full);
  figures.add('memory-full', 'fangate', residentMiB(daemon.pid));
  await openUpTo(all);
  figures.add('memory-end', 'fangate', residentMiB(daemon.pid));
  await stop();
}

export async function memoryShared(rig: Rig, figures: Figures): Promise<void> {
  const { redis, cache } = await startSharedCache(rig);
  const { daemon, stop, openUpTo, full } = await startFull(rig, cache);
  await openUpTo(full);
  figures.add('memory-shared', 'fangate', residentMiB(daemon.pid));
  await until('the verdicts to be shared', async () => (await redis.admin.dbsize()) > 0.9 * full);
  await stop();
}
