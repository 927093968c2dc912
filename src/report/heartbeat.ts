// Shows that the daemon is alive. The watchdog is fed only when both the event loop and the gate
// thread have just done work.
import type { Gate } from '../gate/gate.js';
import type { Events } from '../model/events.js';
import { addon } from '../sys/addon.js';
import type { ServiceNotifier } from './service.js';

const PERIOD_MS = 5000;
/** In heartbeats: the service manager's watchdog, at four, normally comes first. */
const KILL_AFTER_BEATS = 6;

export class Heartbeat {
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly events: Events,
    private readonly gate: Gate,
    private readonly service: ServiceNotifier,
    private readonly summary: () => string,
  ) {
    events.on('scanner_changed', () => this.timer && service.status(summary()));
  }

  /** Tells the service manager that the daemon is ready, and resolves after the first beat. */
  async start(): Promise<void> {
    this.timer = setTimeout(() => void this.beat(), this.service.watchdogIntervalMs ?? PERIOD_MS);
    await this.service.ready(this.summary());
    await this.beat();
  }

  stop(): void {
    this.service.stopping();
    clearTimeout(this.timer);
    this.timer = undefined;
  }

  private async beat(): Promise<void> {
    await this.gate.ping();
    this.service.watchdog();
    const period = this.service.watchdogIntervalMs;
    if (period) addon().killAfter(Math.ceil(period * KILL_AFTER_BEATS));
    this.events.emit('heartbeat', this.gate.counters());
    this.service.status(this.summary());
    this.timer?.refresh();
  }
}
