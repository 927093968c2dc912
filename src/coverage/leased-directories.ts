// Has the directories of leased files left to the kernel without waiting for their first event. That
// event would be a denial: the kernel cannot open a file for a gate under another's write lease.
import { open, readdir, readFile, readlink } from 'node:fs/promises';
import { dirname } from 'node:path';
import { type Gate, LOCAL_LANE } from '../gate/gate.js';
import type { Events } from '../model/events.js';
import { O_PATH } from '../sys/addon.js';
import { type Lease, parseLeases, readLeases } from '../sys/leases.js';
import { Serial } from '../sys/serial.js';

const AFTER_LOSS_EVERY_MS = 10_000;

export class LeasedDirectories {
  /** By device, the generation of each filesystem that the local gate has marked. */
  private gated = new Map<string, number>();
  private readonly searches = new Serial();
  private quietUntil = 0;

  constructor(
    events: Events,
    private readonly gate: Gate,
  ) {
    // One such denial may be the first of many, as after a full table of marks was emptied.
    events.on('event_lost', ({ lane, error }) => {
      if (lane !== LOCAL_LANE || error !== 'EAGAIN' || performance.now() < this.quietUntil) return;
      this.quietUntil = performance.now() + AFTER_LOSS_EVERY_MS;
      void this.offer();
    });
  }

  follow(gated: Map<string, number>, newPolicy: boolean): void {
    const news = [...gated].some(([device, generation]) => this.gated.get(device) !== generation);
    this.gated = gated;
    if (news || newPolicy) void this.offer();
  }

  /** Resolves once the searches that have been asked for are over. */
  settled(): Promise<void> {
    return this.searches.run(() => Promise.resolve());
  }

  /** The gate takes only those that no watch wants. */
  private offer(): Promise<void> {
    return this.searches.runOnce(async () => {
      if (this.gated.size === 0) return;
      for (const holder of this.holdersOf(await readLeases())) await this.offerOf(holder);
    });
  }

  private holdersOf(leases: Map<string, Lease>): Set<number> {
    const ours = [...leases.values()].filter(({ device }) => this.gated.has(device));
    return new Set(ours.map(({ holder }) => holder));
  }

  /** The NFS server holds its delegations through no descriptor, so those are not found. */
  private async offerOf(holder: number): Promise<void> {
    const offered = new Set<string>();
    for (const fd of await readdir(`/proc/${holder}/fd`).catch(() => [])) {
      const link = `/proc/${holder}/fd/${fd}`;
      try {
        const path = await readlink(link, 'latin1');
        if (!path.startsWith('/') || offered.has(dirname(path))) continue;
        // Following the link to any other file could wait for its server.
        const leases = parseLeases(await readFile(`/proc/${holder}/fdinfo/${fd}`, 'latin1'));
        if (this.holdersOf(leases).size === 0) continue;
        offered.add(dirname(path));
        const place = await open(link, O_PATH);
        await this.gate.offerDirectoryOf(place.fd, holder).finally(() => place.close());
      } catch {
        // It has been closed meanwhile.
      }
    }
  }
}
