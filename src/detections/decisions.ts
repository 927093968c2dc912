// Publishes the decisions that the gate reports, once each has its path.
import { setImmediate } from 'node:timers/promises';
import { closeFile } from '../gate/gate.js';
import type { DecisionMessage } from '../gate/protocol.js';
import { type Decision, spellOpener } from '../model/decision.js';
import type { Events } from '../model/events.js';
import { bytesOf, NO_NAME } from '../model/raw.js';
import type { LongPaths } from './long-paths.js';

const SPARED = 'it lies outside the watch, and may never have been in it';

export function decisionOf(message: DecisionMessage): Decision {
  const { event, decision, reason, access, file_id, opener, monitored, count } = message;
  const text = bytesOf(message.text).toString();
  return {
    event,
    decision,
    reason,
    access,
    file_id,
    monitored,
    ...(count > 1 && { count }),
    path: bytesOf(message.path),
    ...(message.judged_at !== NO_NAME && { judgedAt: message.judged_at }),
    opener: spellOpener(opener),
    ...(message.sha256 && { sha256: message.sha256 }),
    ...(message.signatures && { signaturesVersion: bytesOf(message.signatures).toString() }),
    ...(message.swept && { swept: true }),
    ...(text && (event === 'detection' ? { signature: text } : { detail: text })),
  };
}

export class Decisions {
  private readonly unnamed = new Set<Promise<unknown>>();

  constructor(
    private readonly events: Events,
    private readonly longPaths: LongPaths,
  ) {}

  /** Takes over `fd`. */
  take(message: DecisionMessage, fd: number): void {
    const decision = decisionOf(message);
    if (message.selftest) {
      closeFile(fd, message.remote);
      return void this.events.emit('selftest_caught', decision);
    }
    const named = decision.path.length > 0 || decision.event === 'decision';
    if (named) return this.publish(decision, message, fd);
    const naming: Promise<unknown> = this.longPaths
      .of(message.remote ? -1 : fd)
      .then((path) => this.publish({ ...decision, path }, message, fd))
      .then(() => this.unnamed.delete(naming));
    this.unnamed.add(naming);
  }

  /** Resolves once all that it has taken so far have been published. */
  async published(): Promise<void> {
    await Promise.all(this.unnamed);
  }

  /** Publishes whatever still waits for its path. */
  async flush(): Promise<void> {
    this.longPaths.giveUp();
    await setImmediate();
  }

  private publish(decision: Decision, message: DecisionMessage, fd: number): void {
    const { quarantine, notify, remote, size, modified_ns, handle } = message;
    this.events.emit('decision', decision);
    if (!quarantine) closeFile(fd, remote);
    if (message.spared) this.events.emit('quarantine_failed', decision, SPARED);
    if (!notify) return;
    const file = quarantine ? { fd, remote, size, modifiedNs: BigInt(modified_ns), handle } : null;
    this.events.emit('threat', decision, file);
  }
}
