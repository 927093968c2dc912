// Takes each file that the gate asks about to its verdict, and the verdict back to the gate.
import { closeFile, type Gate } from '../gate/gate.js';
import type { ScanMessage } from '../gate/protocol.js';
import { unlessClosed } from '../gate/requests.js';
import type { Events } from '../model/events.js';
import { within } from '../sys/within.js';
import type { GatedSubject, Verdicts } from './verdicts/verdicts.js';

/** An overlay's lane can hang. */
const CONFIRM_PATIENCE_MS = 1000;

export class Scanning {
  constructor(
    private readonly events: Events,
    private readonly gate: Gate,
    private readonly verdicts: Verdicts,
  ) {}

  /** Takes over `fd`. */
  async start(message: ScanMessage, fd: number): Promise<void> {
    const { lane, id, size, uid, priority, remote, copy, lenient, device, exe, path } = message;
    if (fd < 0)
      return this.gate.resolve(lane, id, { reason: 'overload', text: 'no descriptor was free' });
    const started = performance.now();
    let open = true;
    const letGo = (): void => {
      // Where the lane has kept no descriptor this may be the last close, which can be slow.
      if (open) closeFile(fd, remote || copy);
      open = false;
    };
    const { outcome, source, ageMs } = await this.verdicts.on({
      ...{ job: { fd, sizeBytes: size, uid, priority, remote }, device, name: path, copy },
      lenientSince: lenient ? message.changed_ms : undefined,
      copied: letGo,
      confirm: () => this.confirm(message),
    });
    // Before the answer, so that the opener's umount does not find the file open here.
    letGo();
    this.gate.resolve(lane, id, outcome, ageMs);
    if (!source || source === 'scanner')
      this.events.emit('scanned', { exe, uid, path, size, ms: performance.now() - started });
  }

  /**
   * A user may be able to change pages unseen, by pinning them for a read that ends later. That
   * must not decide anything for other hosts.
   */
  private async confirm({ lane, id, remote }: ScanMessage): ReturnType<GatedSubject['confirm']> {
    if (remote) return 'nobody';
    const reply = await within(
      CONFIRM_PATIENCE_MS,
      this.gate.confirm(lane, id).catch(unlessClosed),
    );
    if (!reply?.unchanged) return 'nobody';
    return reply.only_root_can_write ? 'fleet' : 'host';
  }
}
