// Counts the files that nobody waited for and that got no verdict, and has the log tell of those
// that may still do harm.
import {
  type Reason,
  UNSCANNED_REASONS,
  type UnscannedReason,
  type Use,
} from '../model/decision.js';
import type { Events } from '../model/events.js';
import { NO_NAME } from '../model/raw.js';
import { isRead, type QueuedFile } from './queued-file.js';

export class Tally {
  missed = 0;
  readonly unscanned = Object.fromEntries(UNSCANNED_REASONS.map((reason) => [reason, 0])) as Record<
    UnscannedReason,
    number
  >;

  constructor(private readonly events: Events) {
    events.on('unscanned', (reason) => this.ended(reason));
  }

  /** The lane has logged a fallback already. */
  ended(reason: Reason): void {
    if (reason in this.unscanned) this.unscanned[reason as UnscannedReason]++;
  }

  lostDirectory(use: Use, reason: UnscannedReason, why: string): void {
    this.unscanned[reason]++;
    this.events.emit('missed', use, why);
  }

  /** `certain` says that a file which has gone was deleted, and not merely renamed. */
  lost({ uses }: QueuedFile, reason: UnscannedReason, why: string, certain: boolean): void {
    this.unscanned[reason]++;
    const opened = uses.findLast(isRead);
    const written = uses.findLast(({ cause }) => cause === 'written');
    if (opened) {
      this.missed++;
      // One whose directory went too before it was placed is mostly a temporary file outside the watch.
      if (opened.path !== NO_NAME) this.events.emit('missed', opened, why);
    } else if (written && !(reason === 'gone' && certain)) this.events.emit('missed', written, why);
  }
}
