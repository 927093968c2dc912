// Takes each scan that the gate asks for to the pool, and the verdict back to the gate.
import { closeFile, type Gate } from '../gate/gate.js';
import type { Outcome, ScanMessage } from '../gate/protocol.js';
import type { Events } from '../model/events.js';
import { codeOf } from '../model/printable.js';
import type { Policy } from '../policy/policy.js';
import { addon } from '../sys/addon.js';
import type { ScanPool } from './pool.js';
import { verdictOn } from './verdicts/verdict.js';

const MAX_COPIED_BYTES = 64 * 2 ** 20;

export class Scanning {
  private copiedBytes = 0;

  constructor(
    private readonly events: Events,
    private readonly gate: Gate,
    private readonly pool: ScanPool,
    private readonly policy: () => Policy,
  ) {}

  /** Takes over `fd`. */
  async start(message: ScanMessage, fd: number): Promise<void> {
    const { lane, id, size, uid, copy, exe, path } = message;
    const started = performance.now();
    let outcome: Outcome;
    if (fd < 0) outcome = { reason: 'overload', text: 'no descriptor was free' };
    else if (copy && this.mayCopy(size)) outcome = await this.scanCopy(message, fd);
    else outcome = await this.scan(message, fd);
    this.gate.resolve(lane, id, outcome);
    this.events.emit('scanned', { exe, uid, path, size, ms: performance.now() - started });
  }

  private mayCopy(size: number): boolean {
    const { maxFileSizeBytes } = this.policy().scanner;
    return size <= maxFileSizeBytes && this.copiedBytes + size <= MAX_COPIED_BYTES;
  }

  private async scan(
    { size, uid, priority, remote, copy }: ScanMessage,
    fd: number,
  ): Promise<Outcome> {
    const outcome = await verdictOn(
      { fd, sizeBytes: size, uid, priority, remote },
      this.pool,
      this.policy,
    );
    // Before the answer, so that the opener's umount does not find the file open here. Where the
    // lane has kept no descriptor this may be the last close, which can be slow.
    closeFile(fd, remote || copy);
    return outcome;
  }

  /** Lets go of the file at once, so that its scan keeps no filesystem busy and hinders no lease. */
  private async scanCopy(message: ScanMessage, fd: number): Promise<Outcome> {
    this.copiedBytes += message.size;
    try {
      const copy = await addon()
        .copyToMemory(fd, message.size)
        .catch((error: unknown) => codeOf(error));
      // Memory or descriptors may be short. The file itself will do.
      if (typeof copy !== 'number' && copy !== 'EIO') return await this.scan(message, fd);
      addon().closeInBackground(fd);
      if (copy === 'EIO') return { reason: 'error', text: 'the file could not be read (EIO)' };
      return await this.scan(message, copy);
    } finally {
      this.copiedBytes -= message.size;
    }
  }
}
