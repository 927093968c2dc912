// Two modelled hosts that share one server, and the seeded order of what is done to them.
import { sha256 } from './content.js';
import { testSandbox } from './fixtures.js';
import type { Recheck } from './model-guarantee.js';
import { Host } from './model-host.js';
import { Pool, TOKENS } from './model-pool.js';
import { Random } from './model-random.js';
import { Disagreement } from './model.js';
import { fleetKey, RedisServer } from './redis.js';

/** Of each world, after each change to a host. */
const STEPS = 15;
/** About as many as fit into the wait for a reopened file's detection. */
const LATE_CHANGES = 7;
const BLOCKED_HASHES = 4;
const HISTORY_LINES = 20;

export interface FleetOptions {
  mode: Recheck;
  /** The mode whose guarantee is checked, if it is another. */
  guarantee?: Recheck;
  seed: number;
  limitSeconds: number;
}

export class Fleet {
  readonly hosts: Host[] = [];
  readonly pool: Pool;
  private readonly random: Random;
  private readonly tally: Record<string, number> = {};
  /** The sets of signatures so far, the present one last. */
  private readonly sets = [TOKENS.slice(0, 2)];
  private readonly history: string[] = [];
  private readonly failures: unknown[] = [];
  private ending = false;

  /** Each gives nothing where it does not apply just now. */
  private readonly changes: Record<string, (host: Host) => Promise<void> | undefined> = {
    'restart the daemon': (host) => host.restart('SIGTERM'),
    'kill the daemon': (host) => host.restart('SIGKILL'),
    'restart clamd': (host) => host.restartClamd(),
    'add a signature': (host) => this.rollOut(host, this.nextSet(1, 0)),
    'remove a signature': (host) => this.rollOut(host, this.nextSet(0, 1)),
    'return to an earlier set': (host) => {
      const earlier = this.sets.filter((set) => String(set) !== String(this.sets.at(-1)));
      return this.rollOut(host, this.random.pick(earlier));
    },
    'restart clamd with other signatures': (host) =>
      this.rollOut(host, this.nextSet(1, 1), (set) => host.restartClamd(set)),
    'reload clamd while the daemon is down': (host) => this.rollOutUnseen(host, 'reload'),
    'restart clamd while the daemon is down': (host) => this.rollOutUnseen(host, 'restart'),
    'edit the block list': (host) => {
      // Mostly of what lies on the host, so that verdicts on it are known.
      const contents = [...host.files().map(({ content }) => content), ...this.pool.contents()];
      const chosen = this.random.shuffled(contents.filter(({ length }) => length > 0));
      return host.block([...new Set(chosen.slice(0, BLOCKED_HASHES).map(sha256))]);
    },
  };

  private constructor(private readonly options: FleetOptions) {
    this.random = new Random(Math.imul(options.seed, 0x9e3779b1));
    this.pool = new Pool(this.random);
  }

  /** The hosts differ in their filesystem, and in what they answer while clamd is away. */
  static async start(options: FleetOptions): Promise<Fleet> {
    const { mode, guarantee = mode, seed, limitSeconds } = options;
    const fleet = new Fleet(options);
    const box = testSandbox();
    const shared = { url: (await RedisServer.start(box)).url, key_file: fleetKey(box) };
    for (const [at, filesystem] of (['ext4', 'tmpfs'] as const).entries()) {
      const host: Host = new Host(testSandbox(), fleet.pool, fleet.sets[0]!, {
        ...{ name: filesystem, filesystem, mode, recheck: guarantee, shared, limitSeconds },
        seed: 2 * seed + at,
        fallback: (seed + at) % 2 ? 'allow' : 'deny',
        follows: (excuse) => fleet.follows(host, excuse),
        count: (kind, times) => fleet.count(kind, times),
        fail: (error) => fleet.fail(error),
      });
      fleet.hosts.push(host);
    }
    await Promise.all(fleet.hosts.map((host) => host.start()));
    await fleet.work(3 * STEPS);
    return fleet;
  }

  /** How often each operation was done, each answer checked and each source of verdicts used. */
  get counts(): Record<string, number> {
    const counts = { ...this.tally };
    for (const world of this.hosts.flatMap(({ worlds }) => worlds)) {
      for (const [kind, count] of Object.entries(world.counts))
        counts[kind] = (counts[kind] ?? 0) + count;
    }
    return counts;
  }

  /** The changes to hosts, and the operations on files. */
  get kinds(): string[] {
    return [...Object.keys(this.changes), ...this.hosts[0]!.worlds[0]!.kinds];
  }

  get steps(): number {
    return this.hosts.reduce((sum, { steps }) => sum + steps, 0);
  }

  /** Makes each change once, in a random order. Throws a Disagreement. */
  async round(last: boolean): Promise<void> {
    const kinds = this.random.shuffled(Object.keys(this.changes));
    const postponed = new Set<string>();
    for (let kind; (kind = kinds.shift());) {
      this.ending = last && kinds.length < LATE_CHANGES;
      if (await this.change(kind)) continue;
      if (!postponed.has(kind)) kinds.push(kind);
      postponed.add(kind);
    }
    // With no more changes to end or answer them, the waits for detections run their course.
    for (const host of this.hosts) await host.idle();
    await this.throwFailure();
  }

  /** Gives false if it does not apply just now. Throws a Disagreement. */
  async change(kind: string): Promise<boolean> {
    const host = this.random.pick(this.hosts)!;
    const changing = this.changes[kind]!(host);
    if (!changing) return false;
    this.history.push(`${host.name}: ${kind} (${this.sets.at(-1)!.join(' ')})`);
    await changing;
    this.count(kind);
    await this.work();
    this.pool.drift();
    return true;
  }

  /** Opens every file, and then uses them at random. Throws a Disagreement. */
  async work(steps = STEPS): Promise<void> {
    await Promise.all(this.hosts.map((host) => host.work(steps, (world) => world.openAll())));
    await this.throwFailure();
  }

  /** Stops the daemons, and throws unless the model was right about the files. */
  async stop(): Promise<void> {
    for (const host of this.hosts) host.guarantee.abandoned = true;
    const stop = async (host: Host) => {
      await host.idle();
      await host.takeStock();
      await host.daemon.stop();
      for (const { real, model } of host.worlds.map((world) => world.contents())) {
        const wrong = Object.keys({ ...real, ...model }).find((at) => real[at] !== model[at]);
        if (wrong) throw new Error(`The model is wrong about ${wrong} on ${host.name}.`);
      }
    };
    await Promise.all(this.hosts.map(stop));
  }

  /** On one host, and only after more work on the other. */
  private rollOut(
    first: Host,
    set: string[] | undefined,
    apply = (next: string[]) => first.update(next),
  ): Promise<void> | undefined {
    if (!set) return undefined;
    this.sets.push(set);
    return apply(set).then(async () => {
      await this.work();
      await this.hosts.find((host) => host !== first)!.update(set);
    });
  }

  private rollOutUnseen(host: Host, by: 'reload' | 'restart'): Promise<void> | undefined {
    return this.rollOut(host, this.nextSet(1, 1), (set) =>
      host.restart(this.random.below(2) ? 'SIGTERM' : 'SIGKILL', () => host.updateUnseen(set, by)),
    );
  }

  private nextSet(more: number, fewer: number): string[] | undefined {
    const present = this.random.shuffled(this.sets.at(-1)!);
    const absent = this.random.shuffled(TOKENS.filter((token) => !present.includes(token)));
    if (absent.length < more || present.length < fewer) return undefined;
    return [...present.slice(fewer), ...absent.slice(0, more)].sort();
  }

  /** The others go on to change their file, which matters too. */
  private follows(host: Host, excuse: string): boolean {
    const waiting = [...host.guarantee.awaited.values()].filter((each) => each === excuse).length;
    if (excuse !== 'a reopen') return waiting < 2;
    // That takes 5 s, for which the end of a run should not wait without need.
    return waiting === 0 && !(this.ending && this.tally['detected after a reopen']);
  }

  private count(kind: string, times = 1): void {
    this.tally[kind] = (this.tally[kind] ?? 0) + times;
  }

  private fail(error: unknown): void {
    if (error instanceof Disagreement) {
      const heading = `The last changes, with FANGATE_MODEL_SEED=${this.options.seed}:`;
      error.message += ['', heading, ...this.history.slice(-HISTORY_LINES)].join('\n');
    }
    this.failures.push(error);
    for (const host of this.hosts) host.guarantee.abandoned = true;
  }

  /** A disagreement counts only if the model is right about the files. */
  private async throwFailure(): Promise<void> {
    if (this.failures.length === 0) return;
    await this.stop();
    throw this.failures[0];
  }
}
