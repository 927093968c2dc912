// One host of the bench: an ext4 filesystem, a clamd with the synthetic database, and the timer.
import { execFile } from 'node:child_process';
import { cpSync, mkdtempSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { PrivateClamd } from '../../src/demo/private-clamd.js';
import { eicar } from '../../src/demo/samples.js';
import { compile, range } from '../support/long-run.js';
import type { Sandbox } from '../support/sandbox.js';
import { unseenText, writeTiny } from './content.js';
import { type Database, writeDatabase } from './database.js';

/** clamd's default, which becomes fangate's. clamonacc is given as many. */
export const WORKERS = 10;
/** Nothing that the bench starts lives longer. */
export const LIMIT_SECONDS = 3600;
/** Sparse. Its size gives it inodes for a million files. */
const DISK_BYTES = 20 * 2 ** 30;
/** For mkfs: tiny files lie in their inodes, where a million would take 4 GiB of blocks. */
export const FOR_TINY_FILES = ['-O', 'inline_data'];
/** V8 takes about this many scans to compile fangate's path for them. */
const WARM_UP_FILES = 3000;

export interface Timing {
  count: number;
  seconds: number;
  medianUs: number;
  p99Us: number;
}

/** timer.c describes these. */
export type Operation = 'open' | 'read' | 'append' | 'spawn' | 'ask' | 'session';
export interface TimerOptions {
  first?: number;
  files?: number;
  processes?: number;
  passes?: number;
  seconds?: number;
  uid?: number;
  change?: boolean;
}

/** Runs a program to its end and gives its output. A failure throws. */
export async function output(program: string, args: string[], env = process.env): Promise<string> {
  const limit = { timeout: LIMIT_SECONDS * 1000, killSignal: 'SIGKILL' } as const;
  return (await promisify(execFile)(program, args, { env, ...limit })).stdout;
}

/** What every host of a run has in common. */
interface Kit {
  quick: boolean;
  signatures: string;
  floor: string;
  timer: string;
}

export class Rig {
  readonly quick: boolean;
  readonly floorProgram: string;
  readonly watched: string;
  readonly excluded: string;
  readonly infected: string;

  private constructor(
    readonly box: Sandbox,
    private readonly kit: Kit,
    readonly disk: string,
    readonly clamd: PrivateClamd,
  ) {
    this.quick = kit.quick;
    this.floorProgram = kit.floor;
    this.watched = join(disk, 'watched');
    this.excluded = join(this.watched, 'excluded');
    this.infected = join(this.watched, 'infected');
  }

  static start(box: Sandbox, database: Database, quick: boolean): Promise<Rig> {
    const signatures = box.scratch('signatures');
    writeDatabase(signatures, database);
    const [floor, timer] = [compile(box, 'test/bench/floor.c'), compile(box, 'test/bench/timer.c')];
    return Rig.assemble(box, { quick, signatures, floor, timer }, []);
  }

  private static async assemble(box: Sandbox, kit: Kit, mkfs: string[]): Promise<Rig> {
    const image = box.image('ext4', DISK_BYTES, ...mkfs);
    const disk = box.mountImage(image, mkdtempSync(box.path('disk-')));
    const clamd = new PrivateClamd({
      directory: box.scratch(),
      conf: { SelfCheck: '3600' }, // Debian's
      lifetimeSeconds: LIMIT_SECONDS,
    });
    box.defer(() => clamd.stop());
    cpSync(kit.signatures, clamd.databaseDirectory, { recursive: true });
    await clamd.start();
    const rig = new Rig(box, kit, disk, clamd);
    box.mkdir(rig.excluded);
    box.write(rig.infected, eicar());
    return rig;
  }

  /** A host with a filesystem and a clamd of its own, and the signatures that this one began with. */
  another(mkfs: string[] = []): Promise<Rig> {
    return Rig.assemble(this.box, this.kit, mkfs);
  }

  /** This also empties clamd's own cache of clean files. */
  async restartClamd(): Promise<void> {
    await this.clamd.stop();
    await this.clamd.start();
  }

  /** An amount of work or time, or a tenth of it in a quick run. */
  scaled(amount: number): number {
    return this.quick ? amount / 10 : amount;
  }

  /** Writes files 0, 1, … */
  lay(directory: string, contents: Buffer[], uid: number): string {
    for (const [n, content] of contents.entries()) {
      this.box.write(join(directory, `${n}`), content, { uid, mode: 0o644 });
    }
    return directory;
  }

  /** The same, with `bytes` of text that no scanner has seen before. */
  fill(directory: string, files: number, bytes: number, uid: number): string {
    return this.lay(
      directory,
      range(files).map(() => unseenText(bytes)),
      uid,
    );
  }

  /** Writes files that cost clamd little. The result opens them, to bring a new daemon up to speed. */
  prepareWarmUp(): () => Promise<unknown> {
    const directory = this.box.mkdir(join(this.watched, 'warm-up'));
    const files = this.scaled(WARM_UP_FILES);
    for (const n of range(files)) writeTiny(join(directory, `${n}`), n);
    return () => this.time('open', directory, { files, processes: 4 });
  }

  async time(operation: Operation, directory: string, options: TimerOptions = {}): Promise<Timing> {
    const { first = 0, files = 1, processes = 1, passes = 1, seconds = 0, uid, change } = options;
    const flags = { f: first, n: files, p: processes, r: passes, t: seconds, s: this.clamd.socket };
    const args = Object.entries(flags).map(([flag, value]) => `-${flag}${value}`);
    if (uid) args.push(`-u${uid}`);
    if (change) args.push('-c');
    return JSON.parse(await output(this.kit.timer, [...args, operation, directory]));
  }
}
