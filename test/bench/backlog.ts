// Fills the background queue while no scanner answers, kills the daemon, and starts the next on it.
import * as fs from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Daemon } from '../support/daemon.js';
import { until } from '../support/project.js';
import { writeTiny } from './content.js';
import type { Figures } from './figures.js';
import { spawnFangate } from './gates.js';
import { FOR_TINY_FILES, output, type Rig } from './rig.js';

/** Fewer than the kernel's queue holds, so that every file comes by its own event. */
const BURST = 5000;

function peakMiB({ pid }: Daemon): number {
  return Number(/^VmHWM:\s*(\d+)/m.exec(fs.readFileSync(`/proc/${pid}/status`, 'utf8'))![1]) / 1024;
}

export async function backlog(rig: Rig, figures: Figures): Promise<void> {
  const wanted = rig.scaled(1_000_000);
  const disk = rig.box.mountImage(
    rig.box.image('ext4', 20 * 2 ** 30, ...FOR_TINY_FILES),
    'backlog',
  );
  const watch = [{ path: rig.box.mkdir(join(disk, 'uploads')), events: ['write'] }];
  const state = { directory: join(disk, 'state') };
  const first = spawnFangate(rig, undefined, { watch, state, scanner: {} });
  await first.waitForLog({ event: 'started' });
  const waiting = async (daemon: Daemon) => (await daemon.status()).background.backlog;
  for (let made = 0; made < wanted;) {
    const directory = rig.box.mkdir(join(disk, `uploads/${made}`));
    for (const end = made + BURST; made < end; made++) {
      writeTiny(`${directory}/upload-${made}.dat`, made);
    }
    await until('the burst', async () => (await waiting(first)) >= Math.min(made, wanted), 120_000);
  }
  await sleep(3000);
  figures.add('backlog-memory', 'fangate', peakMiB(first));
  figures.add(
    'backlog-disk',
    'fangate',
    parseInt(await output('du', ['-sk', state.directory])) / 1024,
  );
  await first.stop('SIGKILL');

  first.writePolicy({ ...first.policy, scanner: { clamd_conf: rig.clamd.confFile } });
  const began = performance.now();
  const second = await first.again();
  await until('the backlog', async () => (await waiting(second)) > 0.99 * wanted);
  figures.add('backlog-reopen', 'fangate', performance.now() - began);
  await sleep(rig.scaled(30_000));
  figures.add('backlog-draining', 'fangate', peakMiB(second));
  const { background, scanner, verdicts } = await second.status();
  const [left, scans] = [background.backlog, scanner.scans];
  // On disk, the two entries that a new file can get are not merged. The second costs no scan.
  if (scans === 0 || 2 * scans < 0.9 * (wanted - left)) {
    const rest = JSON.stringify({ ...verdicts.sources, ...background.unscanned });
    throw new Error(`${wanted - left} entries left the queue, but ${scans} were scanned: ${rest}`);
  }
  await second.stop();
}
