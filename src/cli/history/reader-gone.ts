// Notices that the reader of stdout has left, even while there is nothing to write.
import { constants, fstatSync, openSync, writeSync } from 'node:fs';
import { addon } from '../../sys/addon.js';
import { codeOf } from '../../model/printable.js';

/** Gives a function that says whether it has. */
export function watchReader(): () => boolean {
  let isGone = false;
  process.stdout.once('error', () => (isGone = true));
  const stats = fstatSync(1);
  if (stats.isFIFO()) {
    try {
      // Polling a pipe without a reader gives an error. Node itself may be polling descriptor 1.
      const own = openSync('/proc/self/fd/1', constants.O_WRONLY | constants.O_NONBLOCK);
      addon().whenUrgent(own, () => (isGone = true));
    } catch (error) {
      isGone = codeOf(error) === 'ENXIO';
    }
  }
  return () => {
    try {
      if (stats.isSocket()) writeSync(1, Buffer.alloc(0));
    } catch (error) {
      isGone ||= codeOf(error) !== 'EAGAIN';
    }
    return isGone;
  };
}
