// Takes each scan that the gate asks for to the pool, and the verdict back to the gate.
import type { ScanResult } from '../model/results.js';
import { closeFile, type Gate } from '../gate/gate.js';
import { laneKindOf } from '../coverage/kinds.js';
import type { Mount } from '../coverage/mountinfo.js';
import { withRegularFile } from '../sys/regular-file.js';
import type { Outcome, ScanMessage } from '../gate/protocol.js';
import type { Policy } from '../policy/policy.js';
import { sha256Of } from '../sys/digest.js';
import type { ScanJob } from './job.js';
import type { ScanPool } from './pool.js';
import { codeOf, messageOf } from '../model/printable.js';
import type { Costs } from '../report/costs.js';

const MAX_TEXT = 1000;

/** The pool's outcome, with the policy's false positives set apart. */
async function verdictOn(job: ScanJob, pool: ScanPool, policy: () => Policy): Promise<Outcome> {
  const outcome = await pool.scan(job);
  if (outcome.kind === 'clean') return { reason: 'clean', text: '' };
  if (outcome.kind !== 'infected')
    return { reason: outcome.kind, text: outcome.detail.slice(0, MAX_TEXT) };
  const { signatures, sha256 } = policy().allow;
  const allowed =
    signatures.includes(outcome.signature) ||
    (sha256.length > 0 &&
      sha256.includes(await sha256Of(job.fd, job.sizeBytes + 1).catch(() => '')));
  return {
    reason: allowed ? 'allowlisted' : 'infected',
    text: outcome.signature.slice(0, MAX_TEXT),
  };
}

/** For `fangate scan`, with or without a daemon. `mount` is the one that holds the path. */
export async function scanPath(
  path: Buffer,
  mount: Mount | undefined,
  pool: ScanPool,
  policy: Policy,
): Promise<ScanResult> {
  const remote = !mount || laneKindOf(mount.type) === 'remote';
  const { reason, text } = await withRegularFile(path, (fd, sizeBytes) =>
    verdictOn({ fd, sizeBytes, uid: 0, priority: 'background', remote }, pool, () => policy),
  ).catch((error: unknown): Outcome => ({
    reason: 'error',
    text: codeOf(error) ?? messageOf(error),
  }));
  if (reason === 'clean') return { verdict: reason, signature: null, detail: null };
  if (reason === 'infected' || reason === 'allowlisted')
    return { verdict: reason, signature: text, detail: null };
  return {
    verdict: 'error',
    signature: null,
    detail: reason === 'error' ? text : `${reason}: ${text}`,
  };
}

export class Scanning {
  private readonly running = new Map<string, Promise<Outcome>>();

  constructor(
    private readonly gate: Gate,
    private readonly pool: ScanPool,
    private readonly costs: Costs,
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
    const { lane, id, size, uid, priority, remote } = message;
    const started = performance.now();
    const outcome: Outcome =
      fd < 0
        ? { reason: 'overload', text: 'no descriptor was free' }
        : await verdictOn({ fd, sizeBytes: size, uid, priority, remote }, this.pool, this.policy);
    // Before the answer, so that the opener's umount does not find the file open here.
    closeFile(fd, remote);
    this.gate.resolve(lane, id, outcome);
    this.costs.add(message, performance.now() - started);
    return outcome;
  }
}
