// clamd as the pool's back end: a scanner for each address, and one watch on the signatures.
import type { Events } from '../../model/events.js';
import type { ScannerStatus } from '../../model/results.js';
import type { ScannerAddress } from '../../policy/policy.js';
import type { Backend, Scanner, ScannerSettings } from '../backend.js';
import { ClamdScanner } from './scanner.js';
import { SignatureWatch } from './signatures.js';

export class ClamdBackend implements Backend {
  private signatures: { key: string; watch: SignatureWatch } | undefined;

  constructor(private readonly events: Events) {}

  scannerAt(address: ScannerAddress, settings: ScannerSettings, changed: () => void): Scanner {
    return new ClamdScanner(this.events, address, settings, changed);
  }

  configure({ clamd }: ScannerSettings, scanners: () => ScannerStatus[]): void {
    const key = `${clamd.selfCheckSeconds} ${clamd.databaseDirectory}`;
    if (key === this.signatures?.key) return;
    this.stop();
    const watch = new SignatureWatch(clamd, scanners, (detail) =>
      this.events.emit('verdicts_stale', 'signatures', detail),
    );
    this.signatures = { key, watch };
    watch.start();
  }

  stop(): void {
    this.signatures?.watch.stop();
    this.signatures = undefined;
  }
}
