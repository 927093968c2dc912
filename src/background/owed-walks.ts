// Knows where a walk is still to come, since what leaves from there must be queued by itself.
import type { Gate } from '../gate/gate.js';
import { type Raw, ROOT } from '../model/raw.js';

interface Debtor {
  /** Whether it owes a walk to a directory above or below `path`. */
  owesWalkAt(path: Raw, departedToo: boolean): boolean;
}

export class OwedWalks {
  /** Until the checkpoint has been read, any may be. */
  private known = false;

  constructor(
    private readonly gate: Gate,
    private readonly debtors: () => Debtor[],
  ) {}

  /** `departedToo` counts the walks of directories that have left from there. */
  at(path: Raw, departedToo: boolean): boolean {
    return !this.known || this.debtors().some((debtor) => debtor.owesWalkAt(path, departedToo));
  }

  started(): void {
    this.known = true;
    this.changed();
  }

  /** Call whenever a walk may have become owed, or ended. */
  changed(): void {
    this.gate.setWalksOwed(this.at(ROOT, true));
  }
}
