// Adds up scan time by program, user and file, in bounded memory, for `fangate top`.
import type { Cost, Top } from '../model/results.js';
import type { Events } from '../model/events.js';
import { NO_NAME, type Raw, spell, toRaw } from '../model/raw.js';

const KEPT = 100;
const UNKNOWN = toRaw('unknown');
const UNKNOWN_PATH = toRaw('.../');

type Sum = Omit<Cost, 'name'> & { name: Raw };

/** When it grows to ten times KEPT, it forgets all but the dearest. */
class Tally {
  private costs = new Map<Raw, Sum>();

  add(name: Raw, ms: number, bytes: number): void {
    let cost = this.costs.get(name);
    if (!cost) {
      if (this.costs.size >= 10 * KEPT)
        this.costs = new Map(this.dearest().map((each) => [each.name, each]));
      this.costs.set(name, (cost = { name, scans: 0, scan_ms: 0, bytes: 0 }));
    }
    cost.scans++;
    cost.scan_ms += ms;
    cost.bytes += bytes;
  }

  report(): Cost[] {
    return this.dearest().map((cost) => ({
      ...cost,
      name: spell(cost.name),
      scan_ms: Math.round(cost.scan_ms * 10) / 10,
    }));
  }

  private dearest(): Sum[] {
    return [...this.costs.values()].sort((a, b) => b.scan_ms - a.scan_ms).slice(0, KEPT);
  }
}

export class Costs {
  private readonly since = new Date();
  private readonly executables = new Tally();
  private readonly users = new Tally();
  private readonly files = new Tally();

  constructor(events: Events) {
    events.on('scanned', ({ exe, uid, path, size, ms }) => {
      this.executables.add(exe === NO_NAME ? UNKNOWN : exe, ms, size);
      this.users.add(uid < 0 ? UNKNOWN : toRaw(String(uid)), ms, size);
      this.files.add(path === NO_NAME ? UNKNOWN_PATH : path, ms, size);
    });
  }

  top(): Top {
    return {
      since: this.since.toISOString(),
      executables: this.executables.report(),
      users: this.users.report(),
      files: this.files.report(),
    };
  }
}
