// What goes wrong around the daemon during a soak, and the record of when it did.
import { createHash } from 'node:crypto';
import { rmdirSync, rmSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Status } from '../../src/model/results.js';
import type { PrivateClamd } from '../../src/demo/private-clamd.js';
import { messageOf } from '../../src/model/printable.js';
import type { Daemon } from '../support/daemon.js';
import { range } from '../support/long-run.js';
import { until } from '../support/project.js';
import type { Sandbox } from '../support/sandbox.js';
import { nowMs, VOLUMES, writeUserFiles } from './load.js';

const VOLUME_TYPES = ['tmpfs', 'ext4', 'overlay'] as const;

/** From clamd's failure until the daemon's status shows it up again. */
export interface Outage {
  start: number;
  end: number;
}

export class Disturbances {
  readonly counts = { kills: 0, freezes: 0, reloads: 0, mounts: 0 };
  readonly outages: Outage[] = [];
  private readonly draws = new Map<string, number>();
  private over = new AbortController();

  constructor(
    private readonly box: Sandbox,
    private readonly daemon: Daemon,
    private readonly clamd: PrivateClamd,
    private readonly directory: string,
    private readonly seed: number,
  ) {}

  /** Goes on until `load` has ended, and leaves clamd up and every volume unmounted. */
  async during(load: Promise<void>): Promise<void> {
    const over = (this.over = new AbortController());
    const repeat = async (step: () => Promise<void>) => {
      while (!over.signal.aborted) await step();
    };
    await Promise.all([
      load.finally(() => over.abort()),
      repeat(() => this.troubleClamd()),
      ...range(VOLUMES).map((slot) => repeat(() => this.cycleVolume(slot))),
    ]);
  }

  /** Ends the daemon's idle connections, of which it may rightly hold any number up to its workers. */
  async restartClamd(): Promise<void> {
    await this.clamd.kill();
    await this.clamd.start();
    await this.waitForClamd();
  }

  private async troubleClamd(): Promise<void> {
    await this.pause('clamd', 1, 2);
    const start = nowMs();
    if (this.counts.freezes <= this.counts.kills) {
      this.counts.freezes++;
      this.clamd.freeze();
      await this.pause('clamd', 2.5, 5);
      this.clamd.thaw();
    } else {
      this.counts.kills++;
      await this.clamd.kill();
      await this.pause('clamd', 0, 3);
      await this.clamd.start();
    }
    await this.waitForClamd();
    this.outages.push({ start, end: nowMs() });

    await this.pause('clamd', 3, 5);
    await this.clamd.addSignature('Soak', Buffer.from(`in no file: ${this.counts.reloads++}`));
    await this.clamd.reload();
    await this.pause('clamd', 2, 4);
  }

  private async cycleVolume(slot: number): Promise<void> {
    const stream = `volume-${slot}`;
    const point = join(this.directory, `mount-${this.counts.mounts++}`);
    const type = VOLUME_TYPES[Math.floor(this.random(stream) * VOLUME_TYPES.length)]!;
    const leftovers = this.mount(type, point);
    await this.waitFor(`${point} to be covered`, ({ watches }) =>
      watches[0]!.filesystems.some((each) => each.mount_point === point && each.covered),
    );
    // Openers know the volume by this link alone, so they cannot reach it before it is covered.
    const link = join(this.directory, stream);
    symlinkSync(point, link);
    await this.pause(stream, 3, 12);

    // The unmount is not lazy, so it succeeds only once the last open and scan there have ended.
    rmSync(link);
    await until(`${point} to stop being busy`, () => this.tryUnmount(point) || sleep(200, false));
    rmdirSync(point);
    for (const path of leftovers) rmSync(path, { recursive: true });
    await this.pause(stream, 0, 2);
  }

  /** Mounts a volume with its files, and gives what there is to delete after the unmount. */
  private mount(type: (typeof VOLUME_TYPES)[number], point: string): string[] {
    if (type === 'overlay') {
      const lower = this.box.scratch('lower');
      writeUserFiles(lower);
      return [lower, this.box.overlay(point, lower).upper];
    }
    if (type === 'tmpfs') {
      writeUserFiles(this.box.mount(type, point));
      return [];
    }
    const image = this.box.image(type, 8 * 2 ** 20);
    writeUserFiles(this.box.mountImage(image, point));
    return [image];
  }

  private tryUnmount(point: string): boolean {
    try {
      this.box.umount(point);
      return true;
    } catch (error) {
      if (!messageOf(error).includes('busy')) throw error;
      return false;
    }
  }

  private waitForClamd(): Promise<void> {
    return this.waitFor('clamd to be taken back', ({ scanner: { scanners } }) =>
      scanners.every(({ state, pid }) => state === 'up' && pid === this.clamd.pid),
    );
  }

  private async waitFor(what: string, test: (status: Status) => boolean): Promise<void> {
    await until(what, async () => test(await this.daemon.status()) || sleep(50, false), 10_000);
  }

  /** Cut short when the load ends. */
  private async pause(stream: string, leastSeconds: number, mostSeconds: number): Promise<void> {
    const seconds = leastSeconds + this.random(stream) * (mostSeconds - leastSeconds);
    await sleep(seconds * 1000, null, { signal: this.over.signal }).catch(() => {});
  }

  /** Each loop has its own sequence, so that the seed decides it however the loops interleave. */
  private random(stream: string): number {
    const draw = this.draws.get(stream) ?? 0;
    this.draws.set(stream, draw + 1);
    const digest = createHash('sha256').update(`${this.seed} ${stream} ${draw}`).digest();
    return digest.readUInt32BE() / 2 ** 32;
  }
}
