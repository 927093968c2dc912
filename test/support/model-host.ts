// One host of a modelled fleet: its filesystem, daemon and clamd, the worlds that use its files, and
// the things that an administrator does to it. The worlds go on while those things are done.
import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { PrivateClamd } from '../../src/demo/private-clamd.js';
import { untilKnowing } from './content.js';
import { Daemon, type LogLine } from './daemon.js';
import { type Era, Guarantee, type Recheck, type Terms } from './model-guarantee.js';
import { bytesOf, type Pool, TOKENS } from './model-pool.js';
import type { File } from './model-referee.js';
import { type Watcher, World } from './model.js';
import { until } from './project.js';
import { idleClamd } from './protect.js';
import type { Filesystem, Sandbox } from './sandbox.js';

/** One that waits for a detection leaves the others to go on. */
const WORLDS = 4;
const STEPS_WHILE_DOWN = 20;
/** In place of a world's own. */
const WEIGHTS = { open: 15, append: 2, hold: 8, 'write and reopen': 20 };

export interface HostOptions extends Omit<Terms, 'logs'> {
  name: string;
  filesystem: Filesystem;
  seed: number;
  /** The policy's. `recheck` is the guarantee's. */
  mode: Recheck;
  shared: { url: string; key_file: string };
  limitSeconds: number;
  fail(error: unknown): void;
}

export class Host {
  readonly guarantee: Guarantee;
  readonly clamd: PrivateClamd;
  readonly worlds: World[];
  daemon!: Daemon;
  steps = 0;
  private readonly disk: string;
  private readonly logs: LogLine[][] = [];
  private readonly busy = new Map<World, Promise<unknown>>();

  constructor(
    private readonly box: Sandbox,
    pool: Pool,
    private signed: string[],
    private readonly options: HostOptions,
  ) {
    this.guarantee = new Guarantee(pool, { ...options, logs: () => this.logs }, signed);
    this.clamd = idleClamd(box, { lifetimeSeconds: options.limitSeconds });
    this.disk = box.mount(options.filesystem, options.name);
    const watcher: Watcher = {
      // A daemon that does not answer is away, and has no marks.
      settled: () => this.daemon.status().catch(() => {}),
      awaitReport: () => this.guarantee.awaitReport(),
    };
    this.worlds = Array.from({ length: WORLDS }, (_, at) => {
      const lenient = options.fallback === 'allow' ? watcher : null;
      const seed = options.seed * WORLDS + at;
      return new World(`${this.disk}/${at}`, seed, lenient, this.guarantee, WEIGHTS);
    });
  }

  get name(): string {
    return this.options.name;
  }

  async start(): Promise<void> {
    const { mode, fallback, shared, limitSeconds } = this.options;
    for (const world of this.worlds) world.start(this.box);
    await this.install(this.signed, []);
    await this.clamd.start();
    const policy = {
      watch: this.worlds.map((_, at) => ({ path: `${this.disk}/${at}/watched` })),
      recheck: mode,
      scanner: { clamd_conf: this.clamd.confFile, timeout: '60s' },
      fallback: { error: fallback },
      cache: { shared },
    };
    this.daemon = await Daemon.start(this.box, policy, { limitSeconds });
    this.logs.push(this.daemon.log);
    await untilKnowing(this.daemon);
  }

  files(): File[] {
    return this.worlds.flatMap((world) => world.allFiles());
  }

  /** Resolves once each world has done its steps, or waits for a detection. */
  async work(steps: number, first?: (world: World) => Promise<void>): Promise<void> {
    const run = async (world: World) => {
      await first?.(world);
      for (let done = 0; done < steps && !this.guarantee.abandoned; done++, this.steps++)
        await world.step();
    };
    for (const world of this.worlds.filter((each) => !this.busy.has(each))) {
      const running = run(world).catch((error) => this.options.fail(error));
      this.busy.set(
        world,
        running.then(() => this.busy.delete(world)),
      );
    }
    while (this.busy.size > this.guarantee.awaited.size)
      await Promise.race([sleep(10), ...this.busy.values()]);
  }

  async idle(): Promise<void> {
    await Promise.all(this.busy.values());
  }

  /** The first opens come as soon as the next daemon has placed its marks. */
  async restart(signal: 'SIGTERM' | 'SIGKILL', whileDown?: () => unknown): Promise<void> {
    await this.takeStock();
    this.begin(signal, { away: 'daemon', killed: signal === 'SIGKILL' });
    await this.amidWork(() => this.daemon.stop(signal));
    const before = this.worlds.map(({ counts }) => ({ ...counts }));
    await this.work(STEPS_WHILE_DOWN);
    for (const [at, { counts }] of this.worlds.entries()) {
      for (const [kind, count] of Object.entries(counts))
        if (count > (before[at]![kind] ?? 0)) this.options.count(`while down: ${kind}`);
    }
    await whileDown?.();
    this.begin('starting', { signed: this.signed });
    this.daemon = await this.daemon.again();
    this.logs.push(this.daemon.log);
    this.settle();
    await this.work(0, (world) => world.openAll());
    await this.untilFollowed();
  }

  async restartClamd(signed = this.signed): Promise<void> {
    const since = this.daemon.log.length;
    const changes = String(signed) !== String(this.signed);
    this.begin('killing clamd', { away: 'clamd' });
    await this.amidWork(async () => {
      await this.clamd.kill();
      await this.install(signed);
      await this.daemon.waitForLog({ event: 'scanner_down' }, { since });
      this.begin('starting clamd', { signed, away: 'clamd' });
      await this.clamd.start();
      await this.daemon.waitForLog({ event: 'scanner_up' }, { since });
      if (changes) await this.untilLoaded(since);
      await this.untilFollowed();
      this.begin('clamd is back', {});
      this.settle();
    });
  }

  async update(signed: string[]): Promise<void> {
    const since = this.daemon.log.length;
    await this.install(signed);
    this.begin('reloading clamd', { signed });
    await this.amidWork(async () => {
      await this.clamd.reload();
      await this.untilLoaded(since);
      this.settle();
    });
  }

  /** For `restart`. Resolves once clamd finds what it should, and nothing else. */
  async updateUnseen(signed: string[], by: 'reload' | 'restart'): Promise<void> {
    await this.install(signed);
    if (by === 'restart') return this.clamd.kill().then(() => this.clamd.start());
    await this.clamd.reload();
    const probe = join(this.box.scratch('probe'), 'file');
    for (const token of TOKENS) {
      writeFileSync(probe, bytesOf(token));
      const answer = signed.includes(token) ? ' FOUND' : ' OK';
      const isLoaded = async () => (await this.clamd.ask(`SCAN ${probe}`)).endsWith(answer);
      await until('clamd to load its signatures', isLoaded);
    }
  }

  async block(blocked: string[]): Promise<void> {
    this.begin('reloading the policy', { blocked });
    await this.amidWork(async () => {
      await this.daemon.reload({ ...this.daemon.policy, block: { sha256: blocked } });
      this.settle();
    });
  }

  /** Counts where the daemon's verdicts have come from. Call once for each, before it ends. */
  async takeStock(): Promise<void> {
    const { verdicts, counters } = await this.daemon.status();
    const { cached_clean, cached_infected } = counters.decisions;
    const sources = { ...verdicts.sources, gate: cached_clean.allow + cached_infected.deny };
    for (const [source, count] of Object.entries(sources))
      this.options.count(`verdict: ${source}`, count);
  }

  /** The state says nothing of this, since it is not `protecting` for a while after a fallback. */
  private untilFollowed(): Promise<unknown> {
    return until('the signatures', async () => {
      const { scanner, signatures } = await this.daemon.status();
      return scanner.scanners[0]?.state === 'up' && signatures[0]?.loading === false;
    });
  }

  private untilLoaded(since: number): Promise<unknown> {
    // While it cannot name a set by its files, it also logs changes that it only suspects.
    return this.daemon.waitForLog({ event: 'signatures_changed', known_by: 'files' }, { since });
  }

  private async install(signed: string[], before = this.signed): Promise<void> {
    for (const token of signed.filter((each) => !before.includes(each)))
      await this.clamd.addSignature(token, bytesOf(token));
    for (const token of before.filter((each) => !signed.includes(each)))
      rmSync(join(this.clamd.databaseDirectory, `${token}.ndb`));
    this.signed = signed;
  }

  /** Files are used all through `change`, with pauses that leave it some of the processor. */
  private async amidWork(change: () => Promise<unknown>): Promise<void> {
    let over = false;
    const working = async () => {
      for (; !over; await sleep(10)) await this.work(2);
    };
    await Promise.all([working(), change().finally(() => (over = true))]);
  }

  private begin(what: string, change: Partial<Era>): void {
    this.guarantee.begin(change, this.files());
    const { signed, blocked } = this.guarantee.era;
    const line = `-- ${what}, with ${signed.join(' ')} and ${blocked.length} blocked hashes`;
    for (const world of this.worlds) world.record(line);
  }

  private settle(): void {
    this.guarantee.settle();
    for (const world of this.worlds) world.record('-- in force');
  }
}
