// Opens one queued file, without disturbing whoever uses it, and hands it to its lane for a scan.
import type { Coverage } from '../coverage/coverage.js';
import { hasWriter } from '../detections/writers.js';
import type { Gate } from '../gate/gate.js';
import type { Outcome } from '../gate/protocol.js';
import { LaneClosedError } from '../gate/requests.js';
import { codeOf, whyUnreadable } from '../model/printable.js';
import { NO_NAME } from '../model/raw.js';
import type { Scanning } from '../scan/scanning.js';
import { addon } from '../sys/addon.js';
import { Leases } from '../sys/leases.js';
import { openBehind } from '../sys/regular-file.js';
import { placeByHandle } from './handles.js';
import { placeAt } from './no-links.js';
import type { QueuedFile } from './queue.js';

export type Fetched =
  /** The verdict is to come, unless the file needs no scan. */
  | { kind: 'handed'; verdict: Promise<Outcome> | undefined }
  /** It is in use, or we are short of something. */
  | { kind: 'later' }
  /** Its filesystem may come back. */
  | { kind: 'away' }
  | { kind: 'lost'; why: string };

const PASSING = ['EAGAIN', 'EMFILE', 'ENFILE', 'ENOMEM'];

class LeasedError extends Error {}

export class Fetcher {
  private readonly leases = new Leases();

  constructor(
    private readonly gate: Gate,
    private readonly coverage: Coverage,
    private readonly scanning: Scanning,
  ) {}

  async fetch(file: QueuedFile, lane: number): Promise<Fetched> {
    const leased = await this.leases.list();
    try {
      const { fd, sizeBytes } = await openBehind(await this.place(file), ({ ino }) => {
        if (leased.has(`${file.device}:${ino}`)) throw new LeasedError();
      });
      try {
        if (sizeBytes === 0) return { kind: 'lost', why: 'it has been emptied' };
        const remote = this.gate.lanes.get(lane) === 'remote';
        if (file.afterWriters && (await hasWriter(fd, remote))) return { kind: 'later' };
        const { scan, later } = await this.gate.inspect(lane, fd, file.uses);
        return later
          ? { kind: 'later' }
          : { kind: 'handed', verdict: this.scanning.outcomeOf(lane, scan) };
      } finally {
        addon().closeInBackground(fd);
      }
    } catch (error) {
      const cause = (error as Error).cause ?? error;
      const code = codeOf(cause) ?? '';
      if (error instanceof LeasedError || PASSING.includes(code)) return { kind: 'later' };
      // By handle, ENOENT says that none of the filesystem's mounts is where it was.
      if (error instanceof LaneClosedError || (code === 'ENOENT' && file.handle !== NO_NAME))
        return { kind: 'away' };
      const gone = ['ESTALE', 'ENOENT', 'ENOTDIR'].includes(code);
      return { kind: 'lost', why: gone ? 'it has gone' : whyUnreadable(cause) };
    }
  }

  private place({ device, handle, uses }: QueuedFile): Promise<number> {
    const path = uses.at(-1)?.path ?? NO_NAME;
    if (handle === NO_NAME) return placeAt(path);
    return placeByHandle(this.coverage.plan, device, handle, path);
  }
}
