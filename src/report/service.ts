// Tells systemd how the daemon is doing. Outside systemd, every method does nothing.
import { addon } from '../sys/addon.js';
import { escapeControls } from '../model/printable.js';
import { loadNotify } from './systemd-notify.js';

const RETRY_MS = 100;
/** systemd ignores a datagram above 4096 bytes, and a character can take three. */
const STATUS_CHARACTERS = 1000;

/** Four pings in each period, so that a late one is not fatal. */
function watchdogIntervalMs(): number | null {
  const { NOTIFY_SOCKET, WATCHDOG_USEC, WATCHDOG_PID = process.pid } = process.env;
  const periodMs = Number(WATCHDOG_USEC) / 1000;
  return NOTIFY_SOCKET && periodMs > 0 && Number(WATCHDOG_PID) === process.pid
    ? periodMs / 4
    : null;
}

function statusLine(text: string): string {
  return escapeControls(text).slice(0, STATUS_CHARACTERS);
}

/** False if the systemd-notify program is missing, fails or hangs. */
async function announceReady(status: string): Promise<boolean> {
  try {
    await loadNotify()({ ready: true, status });
    return true;
  } catch {
    return false;
  }
}

export class ServiceNotifier {
  /** How often to call watchdog(), or null when there is no watchdog. */
  readonly watchdogIntervalMs = watchdogIntervalMs();
  private readonly socket = process.env['NOTIFY_SOCKET'];
  /** The newest message of each kind that systemd's queue had no room for. */
  private readonly unsent = new Map<'state' | 'status' | 'watchdog', string>();
  private retry: NodeJS.Timeout | undefined;
  private announced = false;
  private shown = '';

  /** Call when the marks are placed, and again when a reload has ended, well or not. */
  async ready(status: string): Promise<void> {
    if (!this.socket) return;
    const line = (this.shown = statusLine(status));
    const first = !this.announced;
    this.announced = true;
    if (!first || !(await announceReady(line))) {
      this.send('state', `READY=1\nSTATUS=${this.shown}`);
    } else if (this.shown !== line) {
      // The program's older status may have overtaken this one.
      this.send('status', `STATUS=${this.shown}`);
    }
  }

  status(text: string): void {
    const line = statusLine(text);
    if (line !== this.shown) this.send('status', `STATUS=${(this.shown = line)}`);
  }

  reloading(): void {
    this.send('state', `RELOADING=1\nMONOTONIC_USEC=${process.hrtime.bigint() / 1000n}`);
  }

  stopping(): void {
    this.send('state', 'STOPPING=1');
  }

  watchdog(): void {
    if (this.watchdogIntervalMs !== null) this.send('watchdog', 'WATCHDOG=1');
  }

  private send(kind: 'state' | 'status' | 'watchdog', message: string): void {
    this.unsent.delete(kind);
    this.unsent.set(kind, message);
    this.sendUnsent();
  }

  private sendUnsent(): void {
    if (!this.socket) return;
    clearTimeout(this.retry);
    for (const [kind, message] of this.unsent) {
      try {
        if (!addon().sendDatagram(this.socket, Buffer.from(message))) {
          this.retry = setTimeout(() => this.sendUnsent(), RETRY_MS).unref();
          return;
        }
      } catch {
        // Nobody listens there. That is no reason to stop protecting the host.
      }
      this.unsent.delete(kind);
    }
  }
}
