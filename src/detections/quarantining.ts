// What follows an answer: the log line, the quarantine and the notification, in that order.
import { fstat } from 'node:fs';
import { setImmediate } from 'node:timers/promises';
import { promisify } from 'node:util';
import { Serial } from '../sys/serial.js';
import { within } from '../sys/within.js';
import type { Decision } from '../model/decision.js';
import { closeFile } from '../gate/gate.js';
import { addon } from '../sys/addon.js';
import type { DecisionMessage } from '../gate/protocol.js';
import type { Policy } from '../policy/policy.js';
import type { Quarantine } from '../quarantine/store.js';
import { detectionFields } from '../report/describe.js';
import type { Log } from '../report/log.js';
import type { Notifier } from './notify.js';
import { messageOf, printable } from '../model/printable.js';
import { bytesOf, spell } from '../model/raw.js';
import type { LongPaths } from './long-paths.js';

/** Each holds a descriptor. */
const MAX_WAITING_FOR_QUARANTINE = 24;
/** Further openers of those files, whose notifications wait to learn the id. */
const MAX_FOLLOWERS = 256;
/** After this a file on a hung server no longer holds up the ones behind it. */
const QUARANTINE_PATIENCE_MS = 30_000;

function decisionOf(message: DecisionMessage): Decision {
  const { event, decision, reason, access, file_id, opener, monitored } = message;
  const text = bytesOf(message.text).toString();
  return {
    event,
    decision,
    reason,
    access,
    file_id,
    monitored,
    path: bytesOf(message.path),
    opener: { ...opener, exe: spell(opener.exe), cgroup: spell(opener.cgroup) },
    ...(text && (event === 'detection' ? { signature: text } : { detail: text })),
  };
}

export class Quarantining {
  private readonly line = new Serial();
  /** By file id, so that many openers of one file cause one copy. */
  private readonly taking = new Map<string, Promise<string | undefined>>();

  private followers = 0;
  private store: { directory: string; quarantine: Quarantine } | undefined;

  constructor(
    private readonly log: Log,
    private readonly notifier: Notifier,
    private readonly longPaths: LongPaths,
    private readonly policy: () => Policy,
  ) {}

  /** Takes over `fd`. */
  handle(message: DecisionMessage, fd: number): void {
    if (message.path) return this.report(decisionOf(message), message, fd);
    void this.longPaths
      .of(message.remote ? -1 : fd)
      .then((path) => this.report({ ...decisionOf(message), path }, message, fd));
  }

  /** Whether work that can wait should, to leave the quarantine room for waiting openers' files. */
  get crowded(): boolean {
    return this.taking.size >= MAX_WAITING_FOR_QUARANTINE / 2;
  }

  /** Logs what waits for its path, and resolves when the quarantine has dealt with what it has. */
  async drained(): Promise<void> {
    this.longPaths.giveUp();
    await setImmediate();
    await Promise.all(this.taking.values());
  }

  private report(decision: Decision, message: DecisionMessage, fd: number): void {
    this.log.decision(decision);
    if (!message.quarantine) closeFile(fd, message.remote);
    if (decision.event !== 'detection' || decision.reason === 'allowlisted') return;
    const notify = (id?: string): void => {
      const { command } = this.policy().notify;
      this.notifier.send(command, { ...detectionFields(decision), quarantine_id: id });
    };
    if (message.quarantine) void this.quarantine(decision, message, fd).then(notify);
    else notify();
  }

  private async quarantine(
    decision: Decision,
    message: DecisionMessage,
    fd: number,
  ): Promise<string | undefined> {
    const { file_id, remote } = message;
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
        within(QUARANTINE_PATIENCE_MS, this.take(decision, message, fd).then(resolve)),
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

  private async take(
    decision: Decision,
    scanned: DecisionMessage,
    fd: number,
  ): Promise<string | undefined> {
    const unchanged = async (): Promise<boolean> => {
      const { size, mtimeNs } = await promisify(fstat)(fd, { bigint: true });
      return (
        Number(size) === scanned.size && BigInt.asUintN(64, mtimeNs) === BigInt(scanned.modified_ns)
      );
    };
    try {
      const { id, removed, note } = await (await this.open()).take(decision, fd, unchanged);
      const what = `${removed ? 'Moved' : 'Copied'} ${printable(decision.path)} to the quarantine as ${id}`;
      this.log.event('quarantined', note ? `${what}: ${note}` : `${what}.`, {
        ...detectionFields(decision),
        quarantine_id: id,
        removed,
        note,
      });
      return id;
    } catch (error) {
      return this.failed(decision, messageOf(error));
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
    this.log.event(
      'quarantine_failed',
      `Could not quarantine ${printable(decision.path)}: ${detail}.`,
      { ...detectionFields(decision), detail },
    );
  }
}
