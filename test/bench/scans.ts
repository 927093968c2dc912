// What one scan costs, and how many an update causes.
import { randomUUID } from 'node:crypto';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { range } from '../support/long-run.js';
import { Opener, USER } from '../support/opener.js';
import { unseenText } from './content.js';
import type { Figures, Subject } from './figures.js';
import { scansBy, spawnFangate, startFangate, withScans } from './gates.js';
import type { Rig, Timing } from './rig.js';

const SIZES = [
  { figure: 'scan-1k', bytes: 2 ** 10, count: 100 },
  { figure: 'scan-20k', bytes: 20 * 2 ** 10, count: 100 },
  { figure: 'scan-1m', bytes: 2 ** 20, count: 10 },
] as const;

/** A copy is new to the gate's table, but its content has a stored verdict. */
export async function scanCost(rig: Rig, figures: Figures): Promise<void> {
  const sets = range(3).flatMap((round) =>
    SIZES.map(({ figure, bytes, count }) => {
      const files = rig.scaled(count);
      const place = (name: string) => join(rig.watched, figure, `${name}-${round}`);
      const contents = range(files).map(() => unseenText(bytes));
      return {
        figure,
        files,
        originals: rig.lay(place('originals'), contents, USER),
        copies: rig.lay(place('copies'), contents, USER),
        ungated: rig.fill(rig.box.scratch(), files, bytes, USER),
      };
    }),
  );
  const warmUp = rig.prepareWarmUp();
  const { daemon, stop } = await startFangate(rig);
  await warmUp();
  for (const { figure, files, originals, copies, ungated } of sets) {
    const add = (subject: Subject, { medianUs }: Timing) =>
      figures.add(figure, subject, medianUs / 1000);
    add('ask', await rig.time('ask', ungated, { files }));
    add('fangate', await withScans(daemon, files, () => rig.time('open', originals, { files })));
    add('stored', await withScans(daemon, 0, () => rig.time('open', copies, { files })));
  }
  await stop();
}

/** The watch has one file in use, so every scan is of that file. */
async function countRescans(rig: Rig, recheck: 'wait' | 'background'): Promise<number> {
  const host = await rig.another();
  const marker = Buffer.from(randomUUID());
  const file = join(host.fill(host.watched, 1, 20 * 2 ** 10, USER), '0');
  const marked = host.box.write(join(host.watched, 'marked'), marker, { uid: USER });
  const daemon = spawnFangate(host, host.watched, { recheck });
  await daemon.waitForLog({ event: 'started' });
  await daemon.waitForScanner();
  const opener = Opener.start(host.box);
  const keepOpening = async (ms: number) => {
    for (const end = performance.now() + ms; performance.now() < end; await sleep(50)) {
      await opener.must('open', file);
    }
  };
  await withScans(daemon, 1, () => opener.must('open', file));

  const before = await scansBy(daemon);
  await host.clamd.addSignature('Bench.Update', marker);
  await keepOpening(6000);
  await host.clamd.reload();
  await Promise.all([
    keepOpening(1000),
    daemon.waitForLog({ event: 'signatures_changed' }, { limitMs: 120_000 }),
  ]);
  await keepOpening(15_000);
  const scans = (await scansBy(daemon)) - before;
  if (scans === 0) throw new Error('The file was never scanned under the new signatures.');
  if ((await opener.open(marked)) !== 'EPERM') throw new Error('The update is not in force.');
  await Promise.all([opener.stop(), daemon.stop()]);
  await host.clamd.stop();
  return scans;
}

/** Nothing is timed, so the two hosts can run side by side. */
export async function rescans(rig: Rig, figures: Figures): Promise<void> {
  const [wait, background] = await Promise.all([
    countRescans(rig, 'wait'),
    countRescans(rig, 'background'),
  ]);
  figures.add('rescans', 'fangate', wait);
  figures.add('rescans', 'background', background);
}
