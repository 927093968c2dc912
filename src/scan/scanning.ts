// Takes each file that the gate asks about to its verdict, and the verdict back to the gate.
import { closeFile, type Gate } from '../gate/gate.js';
import type { ScanMessage } from '../gate/protocol.js';
import { unlessClosed } from '../gate/requests.js';
import type { Events } from '../model/events.js';
import { within } from '../sys/within.js';
import type { Selftests } from './selftests.js';
import type { GatedSubject, Verdicts } from './verdicts/verdicts.js';

/** An overlay's lane can hang. */
const CONFIRM_PATIENCE_MS = 1000;

export class Scanning {
  constructor(
    private readonly events: Events,
    private readonly gate: Gate,
    private readonly verdicts: Verdicts,
    private readonly selftests: Selftests,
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
    let copied = false;
    let reading: Promise<unknown> | undefined;
    const limits = { maxFileSizeBytes: message.max_size, timeoutMs: message.timeout_ms };
    const afresh = this.selftests.hasName(path);
    const {
      outcome,
      source,
      ageMs,
      sha256 = '',
      set,
    } = await this.verdicts.on({
      ...{ job: { fd, sizeBytes: size, limits, uid, priority, remote }, device, name: path },
      ...{ copy, afresh, lenientSince: lenient ? message.changed_ms : undefined },
      copied: () => {
        copied = true;
        letGo();
      },
      keepUntil: (done) => void (reading = done.finally(() => (reading = undefined))),
      confirm: () => this.confirm(message),
    });
    // Before the answer, so that the opener's umount does not find the file open here.
    if (reading) void reading.then(letGo);
    else letGo();
    const signatures = sha256 || outcome.text ? this.verdicts.signaturesVersion(set) : '';
    // Only of a copy is it sure that clamd has read what was hashed.
    const selftest = afresh && copied && this.selftests.hasContent(sha256) && source !== undefined;
    if (afresh && !selftest)
      this.events.emit('selftest_missed', path, outcome.reason, outcome.text);
    this.gate.resolve(lane, id, { ...outcome, sha256, signatures, selftest }, ageMs);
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
