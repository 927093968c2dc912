// Finds among a sweep's files those that are clean by their lane's table, many at a call. They then
// need no turn. In any doubt a file has its turn, where the lane looks at it alone.
import type { Coverage } from '../../coverage/coverage.js';
import type { Gate } from '../../gate/gate.js';
import { gateCalls } from '../../gate/native.js';
import type { ListedFile } from '../../gate/protocol.js';
import { unlessClosed } from '../../gate/requests.js';
import { Leases } from '../../sys/leases.js';
import type { Part } from './parts.js';

/** A lane's look-ups for so many hold up no opener. */
export const SIFTED_AT_ONCE = 256;
/** So that no batch waits for the next reading. */
const LEASES_AGE_MS = 500;
/**
 * Here a writer's first change moves the stamp, even through a mapping. A gate keeps a verdict only
 * from a scan that began with no writer, so one that has come since has changed nothing yet.
 */
const WITH_TELLING_STAMPS = /^(btrfs|ext4|xfs)$/;

export interface Candidate {
  listed: ListedFile;
  inode: string;
}

export class Sieve {
  private readonly leases = new Leases();

  constructor(
    private readonly gate: Gate,
    private readonly coverage: Coverage,
  ) {}

  /** native/cache/validity.h explains the order of the steps. */
  async cleanAmong<T extends Candidate>(files: T[], { top, mount }: Part): Promise<T[]> {
    const { device, type } = mount;
    const lane = this.coverage.laneFor(top, device);
    if (lane === undefined || this.gate.lanes.get(lane) !== 'local') return [];
    const sift = (some: T[]): Promise<T[]> =>
      chosen(some, (listed) => this.gate.sift(lane, listed).catch(unlessClosed));
    const known = await sift(files);
    const isGate = lane === this.coverage.markOf(device)?.lanes.gate;
    if (known.length === 0 || !isGate || WITH_TELLING_STAMPS.test(type)) return known;
    const leased = await this.leases.list(Date.now() - LEASES_AGE_MS);
    const free = known.filter(({ inode }) => !leased.has(`${device}:${inode}`));
    return sift(await chosen(free, (listed) => gateCalls().withoutWriters(listed)));
  }
}

async function chosen<T extends Candidate>(
  files: T[],
  ask: (listed: ListedFile[]) => Promise<string | undefined>,
): Promise<T[]> {
  const answers = files.length > 0 ? await ask(files.map(({ listed }) => listed)) : '';
  return files.filter((_, at) => answers?.[at] === '1');
}
