// Random use of a few files by several processes, beside a model of what each file holds. Every open
// must get an answer that the referee accepts for the model's content.
import { chmodSync, readdirSync, readFileSync, statSync } from 'node:fs';
import { join, relative } from 'node:path';
import { Random } from './model-random.js';
import { type File, ONE_SIGNATURE, type Referee, type Ruling, SLOT } from './model-referee.js';
import { Opener, OTHER_USER, USER } from './opener.js';
import type { Sandbox } from './sandbox.js';

const NAMES = [
  'watched/a',
  'watched/b',
  'watched/c',
  'watched/d',
  'watched/sub/a',
  'watched/sub/b',
];
const OUTSIDE = ['outside/a', 'outside/b', 'outside/sub/a', 'outside/sub/b'];
const HISTORY_LINES = 40;

interface Process {
  name: string;
  uid: number;
  opener: Opener;
  /** What its writable descriptor refers to. */
  held?: File;
  mapped?: File;
}

/** What a world needs of the daemon, where a directory that is moved in may be open for a moment. */
export interface Watcher {
  /** Resolves once the daemon has dealt with the moves so far. */
  settled(): Promise<unknown>;
  /** From now on. Resolves with whether the daemon reports the file. */
  awaitReport(): (path: string) => Promise<boolean>;
}

export class Disagreement extends Error {}

const isWatched = (name: string) => name.startsWith('watched/');

export class World {
  /** How often each operation was done, and each answer checked. */
  readonly counts: Record<string, number> = {};
  private readonly files = new Map<string, File>();
  private readonly processes: Process[] = [];
  private readonly history: string[] = [];
  private root!: Process;
  private readonly random: Random;

  /** Each gives the file that it changed, or nothing where it does not apply just now. */
  private readonly operations: Record<
    string,
    [weight: number, (by: Process) => Promise<File | undefined>]
  > = {
    create: [5, (by) => this.create(by)],
    'create as root': [1, () => this.create(this.root)],
    open: [25, (by) => this.openAny(by)],
    'open in a crowd': [1, (by) => this.openInCrowd(by)],
    replace: [3, (by) => this.write(by, 'write')],
    overwrite: [5, (by) => this.write(by, 'overwrite')],
    append: [1, (by) => this.write(by, 'append')],
    truncate: [4, (by) => this.truncate(by)],
    hold: [4, (by) => this.hold(by)],
    'write through a held descriptor': [6, (by) => this.writeHeld(by)],
    'write during an open': [3, (by) => this.writeDuringOpen(by)],
    'write and reopen': [0, (by) => this.writeAndReopen(by)],
    close: [10, (by) => this.close(by)],
    map: [10, (by) => this.map(by)],
    'write through a mapping': [12, (by) => this.poke(by)],
    unmap: [10, (by) => this.unmap(by)],
    link: [3, (by) => this.link(by)],
    rename: [4, (by) => this.rename(by)],
    'write through a marked directory': [2, (by) => this.writeUnseen(by)],
    'swap directories': [2, (by) => this.swapDirectories(by)],
    unlink: [2, (by) => this.unlink(by)],
  };

  /** `directory`/watched is to be watched. With no `watcher`, not even that moment is allowed. */
  constructor(
    private readonly directory: string,
    private readonly seed: number,
    private readonly watcher: Watcher | null,
    private readonly referee: Referee = ONE_SIGNATURE,
    weights: Record<string, number> = {},
  ) {
    for (const [kind, weight] of Object.entries(weights)) this.operations[kind]![0] = weight;
    this.random = new Random(seed);
  }

  /** Everything that `counts` has after a run that tried it all. */
  get kinds(): string[] {
    const drawn = Object.keys(this.operations).filter((kind) => this.operations[kind]![0] > 0);
    return [...drawn, 'restore times', 'allowed', 'denied'];
  }

  start(box: Sandbox): void {
    for (const side of ['watched', 'outside']) box.mkdir(this.path(`${side}/sub`));
    const spawn = (uid: number, name: string) => ({
      name,
      uid,
      opener: Opener.start(box, { uid }),
    });
    this.root = spawn(0, 'root');
    this.processes.push(...[USER, USER, OTHER_USER].map((uid, at) => spawn(uid, `process ${at}`)));
  }

  /** Does one operation, and often opens the file that it changed. Throws a Disagreement. */
  async step(): Promise<void> {
    const lots = Object.entries(this.operations).flatMap(([kind, [weight]]) =>
      Array<string>(weight).fill(kind),
    );
    for (;;) {
      const kind = this.pick(lots)!;
      const file = await this.operations[kind]![1](this.pick(this.processes)!);
      if (!file) continue;
      this.count(kind);
      const name = this.pick(this.namesOf(file));
      if (name && kind !== 'open' && this.below(2))
        await this.open(this.pick(this.processes)!, name);
      return;
    }
  }

  /** Opens every watched name. Throws a Disagreement. */
  async openAll(): Promise<void> {
    for (const name of this.random.shuffled([...this.files.keys()].filter(isWatched)))
      await this.open(this.pick(this.processes)!, name);
  }

  allFiles(): File[] {
    return [...new Set(this.files.values())];
  }

  /** Adds a line to the history that comes with a Disagreement. */
  record(line: string): void {
    if (this.history.push(line) > HISTORY_LINES) this.history.shift();
  }

  /** The real files and the model's, to show that the model is right. Call with no daemon running. */
  contents(): Record<'real' | 'model', Record<string, string>> {
    const real = readdirSync(this.directory, { recursive: true, withFileTypes: true })
      .filter((entry) => entry.isFile())
      .map((entry) => join(entry.parentPath, entry.name))
      .map((path) => [relative(this.directory, path), readFileSync(path, 'hex')]);
    const model = [...this.files].map(([name, { content }]) => [name, content.toString('hex')]);
    return { real: Object.fromEntries(real), model: Object.fromEntries(model) };
  }

  private async open(by: Process, name: string, action: 'open' | 'open-both' | 'hold' = 'open') {
    const ruling = this.expect(by, name, action !== 'open');
    const { result } = await by.opener.try(action, this.path(name));
    this.judge(`${by.name}: ${action}`, name, result, ruling);
    if (result !== 'ok') return false;
    const file = this.files.get(name)!;
    if (action === 'hold') by.held = file;
    if (action !== 'open') this.noteWriter(by, file);
    const again = () => this.open(by, name, action === 'open' ? 'open' : 'open-both');
    const objection = await ruling.follow?.(again);
    if (objection) this.disagree(objection);
    return true;
  }

  private expect(by: Process, name: string, readWrite = false): Ruling {
    const file = this.files.get(name)!;
    const held = this.processes.some(
      ({ uid, held, mapped }) => uid === by.uid && (held === file || mapped === file),
    );
    return this.referee.expect({
      file,
      path: this.path(name),
      watched: isWatched(name),
      readWrite,
      byHolder: by.held === file,
      sinceWriterMs: held ? 0 : performance.now() - (file.writers.get(by.uid) ?? -Infinity),
    });
  }

  private judge(what: string, name: string, result: string, ruling: Ruling): void {
    this.record(`${what} ${name} (${this.spell(this.files.get(name)!.content)}): ${result}`);
    this.count(result === 'ok' ? 'allowed' : 'denied');
    const objection = ruling.judge(result);
    if (objection) this.disagree(objection);
  }

  private disagree(what: string): never {
    const heading = `${what}, in ${this.directory} with seed ${this.seed}, after:`;
    throw new Disagreement([heading, ...this.history].join('\n'));
  }

  private async openAny(by: Process) {
    const [name, file] = this.existing();
    if (name)
      await this.open(by, name, file.owner !== 0 && this.below(5) === 0 ? 'open-both' : 'open');
    return file;
  }

  private async openInCrowd(by: Process) {
    const [name, file] = this.existing();
    if (!name) return undefined;
    const ruling = this.expect(by, name);
    for (const { result } of await by.opener.crowd('open', [this.path(name)], 3))
      this.judge('a crowd: open', name, result, ruling);
    return file;
  }

  /** Root's files are left to the kernel's ignore marks. Users can still move and remove them. */
  private async create(by: Process) {
    const name = this.anyName();
    if (this.files.has(name)) return undefined;
    const content = this.referee.newContent(this.random);
    const file: File = { content, owner: by.uid, writers: new Map() };
    await this.must(by, 'write', this.path(name), file.content);
    if (by !== this.root) chmodSync(this.path(name), 0o666);
    this.files.set(name, file);
    this.noteWriter(by, file);
    this.referee.changed?.(file);
    return file;
  }

  private async write(by: Process, action: 'write' | 'overwrite' | 'append') {
    const [name, file] = this.writable();
    if (!name) return undefined;
    const data = action === 'append' ? this.random.filler(8) : this.referee.newContent(this.random);
    await this.changing(file, async () => {
      const ruling = this.expect(by, name);
      const { result } = await by.opener.try(action, this.path(name), data);
      // The gate cannot always tell that an open is write-only, and then judges it like any other.
      if (result !== 'ok') return this.judge(`${by.name}: ${action}`, name, result, ruling);
      this.noteWriter(by, file);
      this.record(`${by.name}: ${action} ${name} ${this.spell(data)}`);
      if (action === 'write') this.resize(file, 0);
      this.put(file, data, action === 'append' ? file.content.length : 0);
    });
    return file;
  }

  private async truncate(by: Process) {
    const [name, file] = this.writable();
    if (!name) return undefined;
    const short = this.pick([0, SLOT.start, SLOT.end - 1, SLOT.end])!;
    // Going back to the old size leaves only the times to tell.
    const sizes = this.below(2) ? [short] : [short, file.content.length];
    await this.changing(file, async () => {
      for (const bytes of sizes) {
        await this.must(by, 'truncate', this.path(name), bytes);
        this.resize(file, bytes);
      }
    });
    return file;
  }

  private async hold(by: Process) {
    const [name, file] = this.writable();
    if (!name || by.held) return undefined;
    await this.open(by, name, 'hold');
    return file;
  }

  private async writeHeld(by: Process) {
    const file = by.held;
    if (file) await this.changing(file, () => this.flip(by, 'write-held', file));
    return file;
  }

  private async writeAndReopen(by: Process) {
    const name = by.held && this.namesOf(by.held).find(isWatched);
    if (!name) return undefined;
    const file = await this.writeHeld(by);
    const opener = this.below(2) ? by : this.pick(this.processes)!;
    await this.open(opener, name, this.below(2) ? 'open' : 'open-both');
    return file;
  }

  /** That open may see either content. The next must see the new one. */
  private async writeDuringOpen(by: Process) {
    const file = by.held;
    const name = file && this.pick(this.namesOf(file));
    if (!name) return undefined;
    const reader = this.pick(this.processes.filter((each) => each !== by))!;
    const opening = reader.opener.open(this.path(name));
    await this.flip(by, 'write-held', file);
    await this.close(by);
    this.record(`${reader.name}: open ${name} meanwhile: ${await opening}`);
    await this.open(reader, name);
    return file;
  }

  private async close(by: Process) {
    const file = by.held;
    if (!file) return undefined;
    await this.must(by, 'close');
    this.noteWriter(by, file);
    by.held = undefined;
    return file;
  }

  private async map(by: Process) {
    const file = by.held;
    if (!file || by.mapped || file.content.length < SLOT.end) return undefined;
    await this.must(by, 'map');
    by.mapped = file;
    return file;
  }

  private async poke(by: Process) {
    const file = by.mapped;
    // Past the end of a file that has shrunk since, a write would be lost or raise SIGBUS.
    if (!file || file.content.length < SLOT.end) return undefined;
    await this.changing(file, () => this.flip(by, 'poke', file));
    return file;
  }

  private async unmap(by: Process) {
    const file = by.mapped;
    if (!file) return undefined;
    await this.must(by, 'unmap');
    this.noteWriter(by, file);
    by.mapped = undefined;
    return file;
  }

  private async link(by: Process) {
    const [name, file] = this.writable();
    const to = this.anyName();
    if (!name || this.files.has(to)) return undefined;
    await this.must(by, 'link', this.path(name), this.path(to));
    this.files.set(to, file);
    return file;
  }

  private async rename(by: Process) {
    const [name, file] = this.existing();
    const to = this.anyName();
    if (!name || this.files.get(to) === file) return undefined;
    await this.must(by, 'rename', this.path(name), this.path(to));
    this.files.set(to, file).delete(name);
    return file;
  }

  /** Moves one whole directory out of the watch, and another into it. */
  private async swapDirectories(by: Process) {
    const [, file] = this.existing((name) => name.includes('/sub/'));
    if (!file) return undefined;
    const reported = this.watcher?.awaitReport();
    const moves = [
      ['watched/sub', 'spare'],
      ['outside/sub', 'watched/sub'],
      ['spare', 'outside/sub'],
    ] as const;
    for (const [from, to] of moves) {
      await this.must(by, 'rename', this.path(from), this.path(to));
      for (const [name, moved] of [...this.files]) {
        if (name.startsWith(`${from}/`)) this.files.set(name.replace(from, to), moved).delete(name);
      }
    }
    if (!reported) return file;

    const [name] = this.existing(
      (each, moved) => each.startsWith('watched/sub/') && this.referee.isInfected(moved.content),
    );
    const slipped = name && (await by.opener.open(this.path(name))) === 'ok';
    if (slipped && !(await reported(this.path(name)))) this.disagree(`${name} opened unreported`);
    await this.watcher!.settled();
    return file;
  }

  /** From its open to its close, such a writer raises no event that the gate must answer. */
  private async writeUnseen(by: Process) {
    const [outside, file] = this.existing(
      (name, each) =>
        !isWatched(name) &&
        each.owner !== 0 &&
        each.content.length >= SLOT.end &&
        this.namesOf(each).some(isWatched),
    );
    if (!outside || by.held || by.mapped) return undefined;
    const watched = this.namesOf(file).find(isWatched)!;
    await this.open(by, watched);
    await this.must(by, 'hold', this.path(outside));
    await this.must(by, 'map');
    await this.flip(by, 'poke', file);
    await this.must(by, 'unmap');
    await this.must(by, 'close');
    this.noteWriter(by, file);
    await this.open(by, watched);
    return file;
  }

  private async unlink(by: Process) {
    const [name, file] = this.existing();
    if (!name) return undefined;
    await this.must(by, 'unlink', this.path(name));
    this.files.delete(name);
    return file;
  }

  /** Changes what decides whether the file is infected. */
  private async flip(by: Process, action: 'write-held' | 'poke', file: File) {
    const data = this.referee.newSlot(file.content, this.random);
    await this.must(by, action, data, SLOT.start);
    this.put(file, data, SLOT.start);
  }

  /** Makes a change, after which the file's owner sometimes puts its times back. */
  private async changing(file: File, change: () => Promise<void>) {
    const [name] = this.namesOf(file);
    if (!name || this.below(3) > 0) return change();
    const { mtimeNs } = statSync(this.path(name), { bigint: true });
    await change();
    const owner = this.processes.find(({ uid }) => uid === file.owner)!;
    await this.must(owner, 'set-times', this.path(name), mtimeNs);
    this.count('restore times');
  }

  private resize(file: File, bytes: number): void {
    file.content = Buffer.concat([file.content, Buffer.alloc(bytes)], bytes);
    this.referee.changed?.(file);
  }

  private put(file: File, data: Buffer, offset: number): void {
    const bytes = Math.max(file.content.length, offset + data.length);
    file.content = Buffer.concat([file.content, Buffer.alloc(bytes)], bytes);
    data.copy(file.content, offset);
    this.referee.changed?.(file);
  }

  private noteWriter({ uid }: Process, file: File): void {
    file.writers.set(uid, performance.now());
  }

  private async must(by: Process, ...request: Parameters<Opener['must']>) {
    this.record(`${by.name}: ${request.map((word) => this.spell(word)).join(' ')}`);
    await by.opener.must(...request);
  }

  private spell(word: unknown): string {
    if (Buffer.isBuffer(word)) return this.referee.describe(word);
    return String(word).replace(`${this.directory}/`, '');
  }

  private count(kind: string): void {
    this.counts[kind] = (this.counts[kind] ?? 0) + 1;
  }

  private path(name: string): string {
    return join(this.directory, name);
  }

  private anyName(): string {
    return this.pick([...NAMES, ...OUTSIDE])!;
  }

  private namesOf(file: File): string[] {
    return [...this.files.keys()].filter((name) => this.files.get(name) === file);
  }

  private existing(fits: (name: string, file: File) => boolean = () => true): [string, File] | [] {
    return this.pick([...this.files].filter(([name, file]) => fits(name, file))) ?? [];
  }

  private writable(): [string, File] | [] {
    return this.existing((_, { owner }) => owner !== 0);
  }

  private pick<T>(choices: T[]): T | undefined {
    return this.random.pick(choices);
  }

  private below(limit: number): number {
    return this.random.below(limit);
  }
}
