// What is measured of fangate alone, with a daemon of its own: its start, its rest, and crowds.
import * as fs from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { eicar } from '../../src/demo/samples.js';
import { range } from '../support/long-run.js';
import { Opener, USER } from '../support/opener.js';
import { until } from '../support/project.js';
import type { FigureName, Figures } from './figures.js';
import { spawnFangate, startFangate, startMonitor } from './gates.js';
import { output, type Rig } from './rig.js';

const REPEATS = 3;

/** From the spawn to the first denial, of a file in the directory that was made last. */
export async function start(rig: Rig, figures: Figures): Promise<void> {
  const tree = (figure: FigureName, directories: number) => {
    const watch = join(rig.disk, figure);
    const paths = range(directories).map((n) => join(watch, `${n % 250}`, `${n}`));
    for (const path of paths) fs.mkdirSync(path, { recursive: true });
    return { figure, watch, file: rig.box.write(join(paths.at(-1) ?? watch, 'infected'), eicar()) };
  };
  const trees = [tree('start-empty', 0), tree('start-large', rig.scaled(50_000))];
  const opener = Opener.start(rig.box);
  for (const { figure, watch, file } of range(REPEATS).flatMap(() => trees)) {
    await opener.must('open', file);
    const began = performance.now();
    const daemon = spawnFangate(rig, watch);
    await until('the first denial', async () => (await opener.open(file)) === 'EPERM');
    figures.add(figure, 'fangate', performance.now() - began);
    await daemon.waitForLog({ event: 'started' });
    await daemon.stop();
  }
}

/** schedstat counts nanoseconds, where stat's ticks would be coarser than the target. */
function cpuMs(pid: number): number {
  const onCpu = (task: string) =>
    parseInt(fs.readFileSync(`/proc/${pid}/task/${task}/schedstat`, 'utf8')) / 1e6;
  return fs.readdirSync(`/proc/${pid}/task`).reduce((sum, task) => sum + onCpu(task), 0);
}

export async function idle(rig: Rig, figures: Figures): Promise<void> {
  const { daemon, stop } = await startFangate(rig);
  await sleep(rig.scaled(12_000)); // V8 shrinks its heap once, some 8 s after the start.
  const [cpu, began] = [cpuMs(daemon.pid), performance.now()];
  await sleep(rig.scaled(20_000));
  figures.add('idle', 'fangate', (100 * (cpuMs(daemon.pid) - cpu)) / (performance.now() - began));
  await stop();
}

/** In monitor mode the opener does not wait to be looked up. */
export async function named(rig: Rig, figures: Figures): Promise<void> {
  const count = rig.scaled(200);
  for (const round of range(REPEATS)) {
    const files = range(count).map((n) =>
      rig.box.write(join(rig.watched, `named/${round}/${n}`), `${eicar()} ${n}`),
    );
    const { daemon, stop } = await startMonitor(rig);
    // With a pause the daemon's threads have gone to sleep, which is the harder case.
    await output('sh', [
      '-c',
      'for file; do cat "$file" >/dev/null; sleep 0.02; done',
      'sh',
      ...files,
    ]);
    const lines = () =>
      daemon.lines(({ event, path }) => event === 'detection' && files.includes(path as string));
    await until('every detection', () => lines().length >= count);
    const whole = lines().filter(
      ({ exe, uid, pid }) => String(exe).endsWith('/cat') && uid === 0 && pid,
    );
    figures.add('named', 'monitor', (100 * whole.length) / count);
    await stop();
  }
}

/** The crowd shares the daemon's scheduling group, which is the worse case. */
export async function throng(rig: Rig, figures: Figures): Promise<void> {
  const seen = range(100).map((n) =>
    rig.box.write(join(rig.watched, `throng/${n}`), `${n}`, { uid: USER }),
  );
  for (const round of range(REPEATS)) {
    const others = range(20).map((n) =>
      rig.box.write(join(rig.disk, `throng/${round}/${n}/a`), 'a'),
    );
    const { daemon, stop } = await startFangate(rig);
    const answered = async () => (await daemon.status()).counters.decisions.cached_clean.allow;
    const bystander = Opener.start(rig.box, { wrap: ['setsid'] });
    const busy = Opener.start(rig.box, { uid: USER });
    await bystander.crowd('open', seen, 1, seen.length);
    void busy.crowd('open', seen, rig.scaled(2000), 5000).catch(() => {});
    await until('the crowd', async () => (await answered()) > 20_000, 120_000);
    const [before, began] = [await answered(), performance.now()];
    const waits = await Promise.all(others.map((file) => bystander.must('open', file)));
    await sleep(1000);
    const rate = ((await answered()) - before) / (performance.now() - began);
    figures.add('throng-first', 'fangate', Math.max(...waits.map(({ ms }) => ms)));
    figures.add('throng-rate', 'fangate', 1000 * rate);
    await Promise.all([busy.stop(), bystander.stop()]);
    await stop();
  }
}
