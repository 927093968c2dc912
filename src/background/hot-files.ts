// After an update of the signatures, scans the files that were in use, the hottest first, so that
// their next opener finds a verdict. It is a courtesy: what it cannot get at, it leaves.
import { setTimeout as sleep } from 'node:timers/promises';
import type { Gate } from '../gate/gate.js';
import { unlessClosed } from '../gate/requests.js';
import { NOBODY, type Use } from '../model/decision.js';
import type { Events } from '../model/events.js';
import { NO_NAME } from '../model/raw.js';
import { Serial } from '../sys/serial.js';
import { within } from '../sys/within.js';
import type { Fetcher } from './fetcher.js';
import type { Filesystems } from './filesystems.js';

const USE: Use = { cause: 'rechecked', access: 'open', path: NO_NAME, opener: NOBODY };
const POLL_MS = 100;
/** So that one reading of the leases serves many files. */
const LEASES_AGE_MS = 500;
const PATIENCE_MS = 30_000;
/** A scan that takes longer has a large file, or a scanner that a whole fleet has turned to. */
const QUICK_MS = 25;
const REST_FACTOR = 8;
const MAX_REST_MS = 2000;

export interface HotFileParts {
  events: Events;
  gate: Gate;
  filesystems: Filesystems;
  fetcher: Fetcher;
  /** A scanner is up, and nothing waits for it. */
  isSpare(): boolean;
}

export class HotFiles {
  private readonly rounds = new Serial();
  private wanted = false;
  private halted = false;

  constructor(private readonly parts: HotFileParts) {
    // Until the signatures are known to have changed, more such drops may follow.
    parts.events.on('verdicts_stale', () => (this.wanted = false));
    parts.events.on('signatures_changed', () => {
      this.wanted = true;
      void this.rounds.runOnce(() => this.round());
    });
  }

  halt(): void {
    this.halted = true;
  }

  /** One file at a time, which takes one core at most. The lanes take turns. */
  private async round(): Promise<void> {
    const lanes = [...this.parts.gate.lanes].filter(([, kind]) => kind === 'local');
    while (lanes.length > 0 && this.wanted && !this.halted) {
      const next = this.parts.isSpare() && lanes.shift();
      if (!next) await sleep(POLL_MS, undefined, { ref: false });
      else if (await within(PATIENCE_MS, this.scanNextOf(next[0]))) lanes.push(next);
    }
  }

  /** Gives false if the lane has no more. */
  private async scanNextOf(lane: number): Promise<boolean> {
    const { gate, filesystems, fetcher } = this.parts;
    const hot = await gate.takeHot(lane).catch(unlessClosed);
    if (!hot) return false;
    const { device, handle } = hot;
    const queuedAt = Date.now() - LEASES_AGE_MS;
    const file = { ...filesystems.homeOn(device), handle, uses: [USE], queuedAt };
    const fetched = await fetcher.fetch(file, device, lane, { epoch: '', maxScanBytes: Infinity });
    const began = performance.now();
    if (fetched.kind === 'handed') await within(PATIENCE_MS / 2, fetched.ended);
    const restMs = Math.min((performance.now() - began - QUICK_MS) * REST_FACTOR, MAX_REST_MS);
    // Uneven, so that hosts which share verdicts do not stay in step and all miss together.
    if (restMs > 0) await sleep(restMs * (0.5 + Math.random()), undefined, { ref: false });
    return true;
  }
}
