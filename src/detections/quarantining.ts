// Takes infected files to the quarantine, one at a time, and says what became of each threat.
import { fstat } from 'node:fs';
import { promisify } from 'node:util';
import { closeFile } from '../gate/gate.js';
import type { Decision } from '../model/decision.js';
import type { Events, FileToQuarantine } from '../model/events.js';
import { messageOf } from '../model/printable.js';
import type { Policy } from '../policy/policy.js';
import type { Quarantine } from '../quarantine/store.js';
import { addon } from '../sys/addon.js';
import { Serial } from '../sys/serial.js';
import { within } from '../sys/within.js';
import { hasWriter } from './writers.js';

/** Each holds a descriptor. */
const MAX_WAITING_FOR_QUARANTINE = 24;
/** Further openers of those files, whose notifications wait to learn the id. */
const MAX_FOLLOWERS = 256;
/** After this a file on a hung server no longer holds up the ones behind it. */
const QUARANTINE_PATIENCE_MS = 30_000;

export class Quarantining {
  private readonly line = new Serial();
  /** By file id, so that many openers of one file cause one copy. */
  private readonly taking = new Map<string, Promise<string | undefined>>();

  private followers = 0;
  private store: { directory: string; quarantine: Quarantine } | undefined;

  constructor(
    private readonly events: Events,
    private readonly policy: () => Policy,
  ) {
    events.on('threat', (decision, file) => {
      const handled = (id?: string): void => void events.emit('threat_handled', decision, id);
      if (file) void this.quarantine(decision, file).then(handled);
      else handled();
    });
  }

  /** Whether work that can wait should, to leave the quarantine room for waiting openers' files. */
  get crowded(): boolean {
    return this.taking.size >= MAX_WAITING_FOR_QUARANTINE / 2;
  }

  /** Resolves when it has dealt with what it has. */
  async drained(): Promise<void> {
    await Promise.all(this.taking.values());
  }

  private async quarantine(
    decision: Decision,
    file: FileToQuarantine,
  ): Promise<string | undefined> {
    const { file_id } = decision;
    const { fd, remote } = file;
    const begun = this.taking.get(file_id);
    if (begun) {
      closeFile(fd, remote);
      if (this.followers >= MAX_FOLLOWERS) return undefined;
      this.followers++;
      return begun.finally(() => this.followers--);
    }
    if (fd < 0 || this.taking.size >= MAX_WAITING_FOR_QUARANTINE) {
      closeFile(fd, remote);
      return this.failed(
        decision,
        'too many files are waiting; it is tried again at its next open',
      );
    }
    const taken = new Promise<string | undefined>((resolve) => {
      void this.line.run(() =>
        within(QUARANTINE_PATIENCE_MS, this.take(decision, file).then(resolve)),
      );
    });
    this.taking.set(file_id, taken);
    try {
      return await taken;
    } finally {
      this.taking.delete(file_id);
      // The last close of a file that has been removed frees its blocks, which takes time.
      addon().closeInBackground(fd);
    }
  }

  private async take(decision: Decision, scanned: FileToQuarantine): Promise<string | undefined> {
    const { fd, remote } = scanned;
    const unchanged = async (): Promise<boolean> => {
      const { size, mtimeNs } = await promisify(fstat)(fd, { bigint: true });
      return Number(size) === scanned.size && BigInt.asUintN(64, mtimeNs) === scanned.modifiedNs;
    };
    let postponed = false;
    try {
      const taken = await (
        await this.open()
      ).take(decision, {
        fd,
        sizeBytes: scanned.size,
        unchanged,
        hasWriter: () => hasWriter(fd, remote),
        postpone: () => (postponed = true),
      });
      this.events.emit('quarantined', decision, taken);
      return taken.id;
    } catch (error) {
      return this.failed(decision, messageOf(error));
    } finally {
      if (postponed) this.events.emit('quarantine_postponed', decision, fd);
    }
  }

  private async open(): Promise<Quarantine> {
    const { directory } = this.policy().quarantine;
    if (this.store?.directory !== directory) {
      const { Quarantine } = await import('../quarantine/store.js');
      this.store = { directory, quarantine: new Quarantine(directory) };
    }
    return this.store.quarantine;
  }

  private failed(decision: Decision, detail: string): undefined {
    this.events.emit('quarantine_failed', decision, detail);
  }
}
