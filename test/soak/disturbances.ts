// What goes wrong around the daemon during a soak, and the record of when it did.
import { rmdirSync, rmSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Status } from '../../src/model/results.js';
import type { PrivateClamd } from '../../src/demo/private-clamd.js';
import { messageOf } from '../../src/model/printable.js';
import { range } from '../support/long-run.js';
import { run, until } from '../support/project.js';
import type { Sandbox } from '../support/sandbox.js';
import { nowMs, type Span } from './clock.js';
import type { Dice } from './dice.js';
import { heldBy } from './handles.js';
import type { Lives, StopSignal } from './lives.js';
import { VOLUMES, writeUserFiles } from './load.js';

const VOLUME_TYPES = ['tmpfs', 'ext4', 'overlay'] as const;
const SIGNALS = ['SIGKILL', 'SIGTERM'] as const;
/** No freeze of clamd's lasts as long. */
const LONGEST_SCAN_MS = 8000;

export class Disturbances {
  readonly counts = { kills: 0, freezes: 0, reloads: 0, mounts: 0 };
  /** From clamd's failure until a daemon's status shows it up again. */
  readonly outages: Span[] = [];
  /** Volumes that stayed busy for that reason alone: see `unmount`. */
  keptByClamd = 0;
  private over = new AbortController();

  constructor(
    private readonly box: Sandbox,
    private readonly lives: Lives,
    private readonly clamd: PrivateClamd,
    private readonly directory: string,
    private readonly dice: Dice,
  ) {}

  /** Goes on until `load` has ended, and leaves a daemon and clamd up and every volume unmounted. */
  async during(load: Promise<unknown>, { restarts = false } = {}): Promise<void> {
    const over = (this.over = new AbortController());
    const repeat = async (step: () => Promise<void>) => {
      while (!over.signal.aborted) await step();
    };
    const troubleServers = async () => {
      // The first of each kind meets a sound clamd, so that no outage can excuse what it does.
      if (restarts) for (const signal of SIGNALS) await this.restartDaemon(signal, 3);
      await Promise.all([
        repeat(() => this.troubleClamd()),
        restarts && repeat(() => this.restartDaemon(this.dice.pick('daemon', SIGNALS), 12)),
      ]);
    };
    await Promise.all([
      load.finally(() => over.abort()),
      troubleServers(),
      ...range(VOLUMES).map((slot) => repeat(() => this.cycleVolume(slot))),
    ]);
  }

  /** Ends the daemon's idle connections, of which it may rightly hold any number up to its workers. */
  async restartClamd(): Promise<void> {
    await this.clamd.kill();
    await this.clamd.start();
    await this.waitForClamd();
  }

  /** A short life ends during its catch-up, and a long absence outlasts the openers' timeout. */
  private async restartDaemon(signal: StopSignal, longestLifeSeconds: number): Promise<void> {
    await this.pause('daemon', 0.5, longestLifeSeconds);
    if (this.over.signal.aborted) return;
    await this.lives.restart(signal, () => this.pause('daemon', 0, 2.5));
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
    const type = this.dice.pick(stream, VOLUME_TYPES);
    const [leftovers, mountedAt] = [this.mount(type, point), nowMs()];
    await this.waitFor(`${point} to be covered`, ({ watches }) =>
      watches[0]!.filesystems.some((each) => each.mount_point === point && each.covered),
    );
    // Openers know the volume by this link alone, so they cannot reach it before it is covered.
    const link = join(this.directory, stream);
    symlinkSync(point, link);
    await this.pause(stream, 3, 12);

    rmSync(link);
    await this.unmount(point, mountedAt);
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

  /** It is not lazy, so it succeeds only once the last open and scan there have ended. */
  private async unmount(point: string, mountedAt: number): Promise<void> {
    const since = nowMs();
    const unmounted = () => {
      if (this.tryUnmount(point)) return true;
      // clamd keeps what a daemon had passed it just before its end, until its own.
      const orphaned =
        nowMs() - since > LONGEST_SCAN_MS &&
        this.lives.absences.some(({ end }) => end > mountedAt) &&
        heldBy(this.clamd.pid ?? 0, point).length > 0;
      if (!orphaned) return sleep(200, false);
      run('umount', '--lazy', point);
      return ++this.keptByClamd;
    };
    await until(`${point} to stop being busy`, unmounted).catch((cause: unknown) => {
      const { daemon, guard } = this.lives;
      const holders = Object.entries({ daemon, guard, clamd: this.clamd }).map(
        ([name, { pid }]) => `${name}: ${heldBy(pid ?? 0, point).join(', ') || 'nothing'}`,
      );
      throw new Error(`${messageOf(cause)} Held by ${holders.join('; ')}.`, { cause });
    });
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

  /** Each daemon gets the whole time limit. */
  private async waitFor(what: string, test: (status: Status) => boolean): Promise<void> {
    const { lives } = this;
    for (;;) {
      await until('the next daemon', () => !lives.away, 60_000);
      const { daemon } = lives;
      const ended = () => lives.away || lives.daemon !== daemon;
      const seen = async () => test(await daemon.status()) || sleep(50, false);
      try {
        return void (await until(what, seen, 10_000));
      } catch (error) {
        if (!ended()) throw error;
      }
    }
  }

  /** Cut short when the load ends. */
  private async pause(stream: string, leastSeconds: number, mostSeconds: number): Promise<void> {
    const seconds = this.dice.between(stream, leastSeconds, mostSeconds);
    await sleep(seconds * 1000, null, { signal: this.over.signal }).catch(() => {});
  }
}
