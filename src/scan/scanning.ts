// Takes each scan that the gate asks for to the pool, and the verdict back to the gate.
import { closeFile, type Gate } from '../gate/gate.js';
import type { Outcome, ScanMessage } from '../gate/protocol.js';
import type { Events } from '../model/events.js';
import type { Policy } from '../policy/policy.js';
import type { ScanPool } from './pool.js';
import { verdictOn } from './verdicts/verdict.js';

export class Scanning {
  private readonly running = new Map<string, Promise<Outcome>>();

  constructor(
    private readonly events: Events,
    private readonly gate: Gate,
    private readonly pool: ScanPool,

    private readonly policy: () => Policy,
  ) {}

  /** Takes over `fd`. */
  start(message: ScanMessage, fd: number): void {
    const work = this.run(message, fd);
    if (message.priority !== 'background') return;
    const key = `${message.lane} ${message.id}`;
    this.running.set(key, work);
    // A turn later, so that whoever learns of this scan in the same turn still finds it.
    void work.then(() => setImmediate(() => this.running.delete(key)));
  }

  /** The outcome of a background scan that is under way. */
  outcomeOf(lane: number, id: number): Promise<Outcome> | undefined {
    return this.running.get(`${lane} ${id}`);
  }

  private async run(message: ScanMessage, fd: number): Promise<Outcome> {
    const { lane, id, size, uid, priority, remote, exe, path } = message;
    const started = performance.now();
    const outcome: Outcome =
      fd < 0
        ? { reason: 'overload', text: 'no descriptor was free' }
        : await verdictOn({ fd, sizeBytes: size, uid, priority, remote }, this.pool, this.policy);
    // Before the answer, so that the opener's umount does not find the file open here.
    closeFile(fd, remote);
    this.gate.resolve(lane, id, outcome);
    this.events.emit('scanned', { exe, uid, path, size, ms: performance.now() - started });
    return outcome;
  }
}
