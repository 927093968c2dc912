// Walks a tree for the queue: it lists only what is marked, and only for as long as its filesystem
// answers, and passes on each file by its handle.
import { type BigIntStats, fstat } from 'node:fs';
import { promisify } from 'node:util';
import type { Coverage } from '../coverage/coverage.js';
import { laneKindOf } from '../coverage/kinds.js';
import { gateCalls } from '../gate/native.js';
import type { Survey, SurveyedFile } from '../gate/protocol.js';
import type { Use } from '../model/decision.js';
import { codeOf } from '../model/printable.js';
import { childOf, isWithin, latin1Of, NO_NAME, type Raw } from '../model/raw.js';
import { addon } from '../sys/addon.js';
import { closeFd } from '../sys/regular-file.js';
import type { Filesystems } from './filesystems.js';
import type { HungLanes } from './hung-lanes.js';
import type { QueuedFile } from './queued-file.js';
import { renamedSince } from './relisting.js';
import { type Batch, openToList, walk, walkOrderOf } from './walk.js';

const BATCH = 2000;
const LIST_PATIENCE_MS = 180_000;
/** Elsewhere a place in a directory may be a count, which shifts when entries go. */
const WITH_LASTING_PLACES = /^(btrfs|ext[234]|nfs4?|xfs)$/;
const PASSING = ['EMFILE', 'ENFILE', 'ENOMEM'];

/** How many files lie between two places in one directory. */
const STRIDE = 16;

/** A place from which a walk can go on. All before the directory `after` is done. */
export interface Place {
  after: Raw;
  /**
   * That directory is done too, but for this: its listing from the offset `from` on, and of that
   * only the files that sort behind `name`.
   */
  rest?: { from: string; name?: Raw };
}

export interface Walk {
  top: Raw;
  /** Directories that are not entered. */
  skips(directory: Raw): boolean;
  /** The earliest ctime of the files that are wanted from a directory, or null for none. */
  since(directory: Raw, stats: BigIntStats): number | null;
  /** Leaves out the files that were written after this. */
  until?: number;
  useOf(path: Raw, changedMs?: number): Use;
  /** The last directory that is done. The walk goes on from there, and keeps this up to date. */
  progress: Partial<Place> & { queuedAt: number };
  /** Hears of each place that it comes to. It goes on past what it has `missed`. */
  reached?(place: Place): void;
  /** Hears of each directory that makes `run` give false. With this, a stale one is `unlisted`. */
  missed?(directory: Raw): void;
}

export interface Intake {
  /** `surveyed` comes with a file that has a handle. */
  add(file: QueuedFile, surveyed?: SurveyedFile): void;
  /** Resolves when the next few files may come. */
  room(): Promise<void>;
  /** Whether they must wait for that, even in the middle of a directory. */
  isFull(): boolean;
  unlisted(directory: Use, why: string): void;
  /** Resolves once all that has left a watch so far has been heard of. */
  departures(): Promise<void>;
}

/** Of one directory's listing. */
interface Piece extends Survey {
  /** The directory is. */
  open: boolean;
  /** It is the only one. */
  whole?: boolean;
  /** The offset of the next, where that outlasts a restart. */
  goesOnFrom?: bigint;
}

export class Walker {
  constructor(
    private readonly coverage: Coverage,
    private readonly filesystems: Filesystems,
    private readonly hung: HungLanes,
    private readonly intake: Intake,
  ) {}

  /** False if it has left something out that may be had later. It can then be run again. */
  async run(job: Walk): Promise<boolean> {
    const { progress, top } = job;
    const { after: resumed, rest } = progress;
    let complete = true;
    const list = async function* (this: Walker, directory: Raw): AsyncGenerator<Batch> {
      const done = resumed !== undefined && walkOrderOf(directory) <= walkOrderOf(resumed);
      if (job.skips(directory) || (done && !isWithin(resumed, directory))) return;
      const below: Batch = [];
      const left = directory === resumed ? rest : undefined;
      // Its subdirectories may lie in the part that is done.
      const listed =
        (await this.list(job, directory, done, below)) &&
        (!left || (await this.list(job, directory, false, [], left)));
      if (!listed) {
        complete = false;
        job.missed?.(directory);
      }
      if (complete && !done) progress.after = directory;
      if (!done || left) job.reached?.({ after: directory });
      yield below;
    };
    for await (const entry of walk(top, { list: list.bind(this) })) {
      if (entry.kind === 'error') this.intake.unlisted(job.useOf(entry.path), entry.detail);
    }
    // What has slipped away from this walk is queued only for as long as the walk is owed.
    await this.intake.departures();
    return complete;
  }

  private async list(
    job: Walk,
    directory: Raw,
    done: boolean,
    below: Batch,
    rest?: Place['rest'],
  ): Promise<boolean> {
    const lane = this.coverage.laneFor(directory);
    const mount = this.coverage.plan.tree.mountAt(directory);
    if (lane === undefined || !mount) return true;
    if (this.hung.isLeftAlone(lane)) return false;
    if (this.intake.isFull()) await this.intake.room();
    const surveys = this.surveysOf(job, directory, done, mount.type, BigInt(rest?.from ?? 0));
    const names = new Set<Raw>();
    try {
      for (;;) {
        const next = await this.hung.watch(lane, LIST_PATIENCE_MS, surveys.next());
        if (!next || next.done) return next !== undefined;
        const { directories, open, whole, goesOnFrom } = next.value;
        const last = rest?.name;
        const files = next.value.files.filter(
          ({ name }) => !last || latin1Of(name) > latin1Of(last),
        );
        const listedAt = Date.now();
        for (const name of directories) names.add(name);
        if (files.length === 0) continue;
        if (!open || this.intake.isFull()) await this.intake.room();
        // A listing that came in one piece can be put in an order that holds on any filesystem.
        const byName = whole && job.reached !== undefined;
        if (byName) files.sort((a, b) => (latin1Of(a.name) < latin1Of(b.name) ? -1 : 1));
        for (let at = 0; at < files.length; at += STRIDE) {
          const some = files.slice(at, at + STRIDE);
          this.passOn(job, directory, mount.device, some, listedAt);
          if (byName)
            job.reached?.({ after: directory, rest: { from: '0', name: some.at(-1)?.name } });
        }
        if (goesOnFrom)
          job.reached?.({ after: directory, rest: { from: String(goesOnFrom), name: last } });
      }
    } catch (error) {
      const code = codeOf((error as Error).cause ?? error) ?? '';
      if (PASSING.includes(code)) return false;
      if (code === 'ESTALE' && job.missed) throw error;
      // It has gone or moved, and a move has an event of its own.
      if (['ENOENT', 'ENOTDIR', 'ESTALE', 'ELOOP'].includes(code)) return true;
      throw error;
    } finally {
      for (const name of names) below.push({ kind: 'directory', path: childOf(directory, name) });
      surveys.return().catch(() => undefined);
    }
  }

  private passOn(
    job: Walk,
    directory: Raw,
    device: string,
    files: Survey['files'],
    listedAt: number,
  ): void {
    const home = this.filesystems.homeOn(device);
    for (const surveyed of files) {
      const { name, handle, inode, changedMs, modifiedMs } = surveyed;
      if (Math.min(changedMs, modifiedMs) > (job.until ?? Infinity)) continue;
      const path = childOf(directory, name);
      const file = {
        ...home,
        handle,
        uses: [job.useOf(path, changedMs)],
        byName: true,
        queuedAt: job.progress.queuedAt,
      };
      if (handle !== NO_NAME) {
        this.intake.add(file, surveyed);
        continue;
      }
      // Its inode is known to be its own as of then, and the walk may be older than the file.
      file.queuedAt = listedAt;
      // It may be a mount of its own.
      const own = this.coverage.plan.tree.mountAt(path)?.device ?? device;
      if (own === device) this.intake.add({ ...file, inode, lies: path });
      else if (this.coverage.plan.targets.has(own))
        this.intake.add({ ...file, ...this.filesystems.homeOn(own), inode, lies: path });
    }
  }

  /** An open directory keeps its filesystem busy, so it is closed for a wait where it can be. */
  private async *surveysOf(
    job: Walk,
    directory: Raw,
    done: boolean,
    type: string,
    start: bigint,
    relists = true,
  ): AsyncGenerator<Piece, void> {
    const [handles, resumable] = [laneKindOf(type) === 'local', WITH_LASTING_PLACES.test(type)];
    let since: number | null | undefined;
    let survey: Survey | undefined;
    let before: BigIntStats | undefined;
    let missedSince: number | undefined;
    let pieces = 0;
    while (!survey?.ended) {
      const fd = await openToList(directory);
      try {
        before ??= await promisify(fstat)(fd, { bigint: true });
        if (since === undefined) since = job.since(directory, before);
        for (let from = survey?.next ?? start; ; from = 0n) {
          pieces++;
          survey = await (since === null || done
            ? directoriesOf(fd)
            : gateCalls().surveyDirectory(fd, from, BATCH, since, handles));
          if (survey.ended || (resumable && survey.files.length > 0 && this.intake.isFull())) break;
          yield { ...survey, open: true };
        }
        if (survey.ended && relists && !handles && since !== null && !done)
          missedSince = await renamedSince(fd, before);
      } finally {
        await closeFd(fd);
      }
      const whole = relists && survey.ended && pieces === 1 && start === 0n;
      const goesOnFrom = relists && !survey.ended ? survey.next : undefined;
      yield { ...survey, open: false, whole, goesOnFrom };
    }
    if (missedSince === undefined) return;
    const again = { ...job, since: () => Math.max(missedSince, since ?? 0) };
    yield* this.surveysOf(again, directory, done, type, 0n, false);
  }
}

async function directoriesOf(fd: number): Promise<Survey> {
  const { directory: directories, ended } = await addon().listDirectory(fd, BATCH);
  return { files: [], directories, ended, next: 0n };
}
