// Takes infected files to the quarantine, and says what became of each threat.
import { fstat } from 'node:fs';
import { promisify } from 'node:util';
import { closeFile } from '../gate/gate.js';
import { type Decision, partsOf } from '../model/decision.js';
import type { Events, FileToQuarantine } from '../model/events.js';
import { messageOf } from '../model/printable.js';
import type { Policy } from '../policy/policy.js';
import { isForLackOfRoom } from '../quarantine/room.js';
import { addon } from '../sys/addon.js';
import { quarantineOf } from './current-quarantine.js';
import { FullQuarantine } from './full-quarantine.js';
import { TakingLine } from './taking-line.js';
import { hasWriter } from './writers.js';

/** Each holds a descriptor. The rest wait in the background queue. */
const MAX_WAITING_FOR_QUARANTINE = 24;
/** Further openers of those files, whose notifications wait to learn the id. */
const MAX_FOLLOWERS = 256;
const MAX_LATELY = 4096;

/** The quarantine's id, or that the file must be brought again, or undefined if it has failed. */
type Result = string | typeof LATER | undefined;
const LATER = Symbol('later');

export interface Threat {
  decision: Decision;
  file: FileToQuarantine;
}

export class Quarantining {
  private readonly line = new TakingLine();
  /** By file id, so that many openers of one file cause one copy. */
  private readonly taking = new Map<string, Threat & { taken: Promise<Result> }>();
  private readonly full: FullQuarantine;
  /** The file ids of the last that it has removed. */
  private readonly lately = new Set<string>();
  private followers = 0;

  constructor(
    private readonly events: Events,
    private readonly policy: () => Policy,
  ) {
    this.full = new FullQuarantine(events);
    events.on('threat', (decision, file) => {
      const handled = (result?: Result): void => {
        if (file && result === LATER) events.emit('quarantine_deferred', decision, file);
        events.emit('threat_handled', decision, result === LATER ? undefined : result);
      };
      if (file) void this.quarantine(decision, file).then(handled);
      else handled();
    });
  }

  hasPlace(): boolean {
    return this.taking.size < MAX_WAITING_FOR_QUARANTINE;
  }

  isTaking(fileId: string): boolean {
    return this.taking.has(fileId);
  }

  /** What it has yet to finish. */
  pending(): Threat[] {
    return [...this.taking.values()];
  }

  /** For a file that was deferred. Takes over its descriptor. False if it must be brought again. */
  async resume({ decision, file }: Threat): Promise<boolean> {
    return (await this.quarantine(decision, file)) !== LATER;
  }

  /** For a file that was deferred, and will not be brought again. */
  forget(fileId: string): void {
    this.full.forget(fileId);
  }

  /** For a file that was deferred, and cannot be found. Another opener's turn may have taken it. */
  giveUp(decision: Decision, why: string): void {
    if (!this.lately.has(decision.file_id)) this.failed(decision, why);
  }

  /** Resolves when it has dealt with what it has. */
  async drained(): Promise<void> {
    await Promise.all([...this.taking.values()].map(({ taken }) => taken));
  }

  private async quarantine(decision: Decision, file: FileToQuarantine): Promise<Result> {
    const { file_id } = decision;
    const { fd, remote } = file;
    const begun = this.taking.get(file_id);
    if (begun) {
      closeFile(fd, remote);
      // Another of its links needs a turn of its own.
      if (!begun.decision.path.equals(decision.path)) return LATER;
      if (this.followers >= MAX_FOLLOWERS) return undefined;
      this.followers++;
      return begun.taken.finally(() => this.followers--);
    }
    if (fd < 0 || !this.hasPlace() || this.full.isResting(file_id)) {
      closeFile(fd, remote);
      return LATER;
    }
    const { device } = partsOf(file_id);
    const taken = this.line.run(device, file, () => this.take(decision, file), LATER);
    this.taking.set(file_id, { decision, file, taken });
    try {
      return await taken;
    } finally {
      this.taking.delete(file_id);
      // The last close of a file that has been removed frees its blocks, which takes time.
      addon().closeInBackground(fd);
    }
  }

  private async take(decision: Decision, scanned: FileToQuarantine): Promise<Result> {
    const { fd, remote } = scanned;
    const unchanged = async (): Promise<boolean> => {
      const { size, mtimeNs } = await promisify(fstat)(fd, { bigint: true });
      return Number(size) === scanned.size && BigInt.asUintN(64, mtimeNs) === scanned.modifiedNs;
    };
    let postponed = false;
    try {
      const policy = this.policy();
      const file = {
        fd,
        sizeBytes: scanned.size,
        unchanged,
        hasWriter: () => hasWriter(fd, remote),
        postpone: () => (postponed = true),
      };
      const taken = await quarantineOf(policy).take(decision, file, policy.quarantine.maxSizeBytes);
      this.full.forget(decision.file_id);
      if (taken.removed) this.lately.add(decision.file_id);
      const [oldest = ''] = this.lately;
      if (this.lately.size > MAX_LATELY) this.lately.delete(oldest);
      this.events.emit('quarantined', decision, taken);
      return taken.id;
    } catch (error) {
      if (!isForLackOfRoom(error)) {
        this.full.forget(decision.file_id);
        return this.failed(decision, messageOf(error));
      }
      if (this.full.refuse(decision.file_id, this.policy().quarantine.directory))
        this.failed(decision, messageOf(error));
      return postponed ? undefined : LATER;
    } finally {
      if (postponed) this.events.emit('quarantine_postponed', decision, fd);
    }
  }

  private failed(decision: Decision, detail: string): undefined {
    this.events.emit('quarantine_failed', decision, detail);
  }
}
