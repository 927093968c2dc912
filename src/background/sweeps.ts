// Sweeps: every file of the watches goes through the background queue.
import type { ControlHandlers } from '../control/protocol.js';
import type { SweepStatus } from '../model/sweep.js';

export class Sweeps {
  begin: ControlHandlers['sweep'] = () => Promise.reject(new Error('Sweeps are not built yet.'));

  status(): SweepStatus {
    return { running: null, last: null, last_full_timestamp: 0 };
  }
}
