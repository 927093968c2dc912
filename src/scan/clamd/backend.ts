// clamd as the pool's back end: a scanner for each address, and what is known of their signatures.
import type { Events } from '../../model/events.js';
import type { SignatureStatus } from '../../model/results.js';
import type { SignatureSet } from '../../model/signatures.js';
import type { ScannerAddress } from '../../policy/policy.js';
import type { Backend, Scanner, ScannerSettings } from '../backend.js';
import { ClamdScanner } from './scanner.js';
import { AcceptedSets } from './signatures/accepted.js';
import { RememberedSets } from './signatures/remembered.js';
import type { SignatureTracker, Tracking } from './signatures/tracker.js';

export class ClamdBackend implements Backend {
  private readonly tracking: Tracking | undefined;
  private trackers: SignatureTracker[] = [];

  /** Without a state directory it tracks no signatures, and marks nothing. */
  constructor(events: Events, stateDirectory: string | null) {
    if (stateDirectory === null) return;
    const remembered = new RememberedSets(stateDirectory);
    this.tracking = { events, remembered, accepted: new AcceptedSets(events, remembered) };
  }

  scannerAt(address: ScannerAddress, settings: ScannerSettings, changed: () => void): Scanner {
    return new ClamdScanner(address, settings, changed, this.tracking);
  }

  use(scanners: Scanner[]): void {
    if (!this.tracking) return;
    this.trackers = this.tracking.accepted.trackers = scanners.flatMap((scanner) =>
      scanner instanceof ClamdScanner && scanner.signatures ? [scanner.signatures] : [],
    );
    this.tracking.accepted.review('scanner', 'the scanners changed');
  }

  signatureSets(): SignatureSet[] {
    return this.tracking?.accepted.sets ?? [];
  }

  signaturesPending(): Promise<void> | undefined {
    const pending = this.trackers.flatMap((tracker) => tracker.pending ?? []);
    return pending.length > 1 ? Promise.all(pending).then(() => undefined) : pending[0];
  }

  signatureStatus(): SignatureStatus[] {
    return this.trackers.flatMap((tracker) => tracker.status() ?? []);
  }
}
