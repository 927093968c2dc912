// The daemon's end of the guard's socket. It takes the guarded watches over when it can give
// verdicts, has the guard hold its gates in case it dies, and hands the watches back before it stops.
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { connect, type Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Coverage } from '../coverage/coverage.js';
import type { Gate } from '../gate/gate.js';
import type { Events } from '../model/events.js';
import type { GuardState, ScannerStatus } from '../model/results.js';
import { isGuarded } from '../model/watch.js';
import type { Policy } from '../policy/policy.js';
import { Serial } from '../sys/serial.js';
import { descriptorOf } from '../sys/sockets.js';
import { within } from '../sys/within.js';
import {
  GUARD_PROTOCOL,
  guardSocketOf,
  ordersOf,
  type ParkMessage,
  type StateMessage,
} from './protocol.js';

/** With these and the rest of a stop, the daemon ends within the unit's TimeoutStopSec. */
const ANSWER_MS = 3000;
const DRAIN_MS = 4000;
const DRAIN_POLL_MS = 10;
/** For a file server's mark. The guard holds the openers of the other watches meanwhile. */
const MAX_MARK_WAIT_MS = 5000;

const ABSENT =
  'A watch has fallback.stopped: deny, but no guard answers, so it would be open while the daemon is away: run "systemctl start fangate-guard", or "fangate guard".';

export class GuardLink {
  private readonly id = randomUUID();
  private readonly turns = new Serial();
  private socket: Socket | undefined;
  /** The last state that the guard has acted on. */
  private told: string | undefined;
  private readonly parked = new Set<number>();
  private phase: 'starting' | 'awaiting scanner' | 'gating' | 'left' = 'starting';
  /** A stop can overtake the start. */
  private stopping = false;

  constructor(
    private readonly events: Events,
    private readonly gate: Gate,
    private readonly coverage: Coverage,
    private readonly policy: () => Policy,
    private readonly scanners: () => ScannerStatus[],
  ) {
    events.on(
      'coverage_checked',
      () => (this.socket || this.state === 'absent') && void this.sync(),
    );
    events.on('scanner_changed', () => this.hasScanner() && void this.beginGating());
  }

  get state(): GuardState {
    if (!this.policy().watch.some(isGuarded)) return 'unneeded';
    return this.told === undefined ? 'absent' : 'present';
  }

  /** Finds a guard if one listens, and brings it up to date. A guard that starts asks for this. */
  async sync(): Promise<void> {
    await within(
      ANSWER_MS,
      this.turns.runOnce(() => this.update().catch(() => undefined)),
    );
    this.report();
  }

  /** Call once the marks are placed. */
  async start(): Promise<void> {
    const { watch, scanner } = this.policy();
    const patienceMs = Math.min(scanner.timeoutMs / 2, MAX_MARK_WAIT_MS);
    if (this.socket) await within(patienceMs, this.coverage.guardedMarked());
    if (this.stopping) return;
    this.phase = 'awaiting scanner';
    // Where it would only deny them, their openers are better off waiting for its scanner.
    const mayWait = watch
      .filter(isGuarded)
      .every(({ fallback }) => fallback.error === 'deny' && fallback.timeout === 'deny');
    if (!mayWait || this.hasScanner()) return this.beginGating();
    setTimeout(() => void this.beginGating(), scanner.timeoutMs).unref();
    await this.sync();
  }

  /** Resolves once the guard holds new openers, and those who got past it have had their verdicts. */
  async leave(): Promise<void> {
    this.stopping = true;
    const lanes = this.coverage.guardedLanes();
    if (lanes.length === 0) return;
    if (this.socket) {
      await this.coverage.withdrawFileMarks();
      this.phase = 'left';
      await this.sync();
    }
    const giveUpAt = performance.now() + DRAIN_MS;
    const drain = async (lane: number): Promise<void> => {
      while (!(await this.gate.isDrained(lane)) && performance.now() < giveUpAt)
        await sleep(DRAIN_POLL_MS);
    };
    await within(DRAIN_MS, Promise.allSettled(lanes.map(drain)));
  }

  private hasScanner(): boolean {
    return this.scanners().some(({ state, problem }) => state === 'up' && !problem);
  }

  private async beginGating(): Promise<void> {
    if (this.phase !== 'awaiting scanner' || this.stopping) return;
    this.phase = 'gating';
    await this.sync();
  }

  private report(): void {
    const absent = this.state === 'absent' && this.phase !== 'starting';
    this.events.emit('trouble', 'guard', absent ? ABSENT : null);
  }

  private async update(): Promise<void> {
    const socket = (this.socket ??= await this.dial());
    // The guard must know this daemon before its gates, and have its gates before it stands by.
    if (this.told === undefined) await this.tell(socket, this.phase === 'gating');
    for (const lane of this.coverage.guardedLanes())
      if (!this.parked.has(lane)) await this.park(lane);
    await this.tell(socket, this.phase === 'gating');
  }

  private async tell(socket: Socket, gating: boolean): Promise<void> {
    const state: StateMessage = { pid: process.pid, gating, orders: ordersOf(this.policy()) };
    const text = JSON.stringify(state);
    if (text === this.told) return;
    await this.exchange(socket, state);
    if (socket === this.socket) this.told = text;
  }

  /** A gate that waits for a file server is parked late, and holds nothing else up. */
  private async park(lane: number): Promise<void> {
    const kind = this.gate.lanes.get(lane) ?? 'remote';
    const socket = await this.connect();
    try {
      await this.exchange(socket, { park: kind });
    } catch (error) {
      socket.destroy();
      throw error;
    }
    this.parked.add(lane);
    // The lane takes it by its number, which must not be free again if the guard ends first.
    socket.allowHalfOpen = true;
    const parking = this.gate
      .park(lane, descriptorOf(socket))
      .catch(() => this.parked.delete(lane))
      .finally(() => socket.destroy());
    await (kind === 'local' ? parking : within(100, parking));
  }

  /** This connection is never closed: the guard would take that for the daemon's death. */
  private async dial(): Promise<Socket> {
    const socket = await this.connect();
    return socket.on('close', () => {
      this.socket = this.told = undefined;
      this.parked.clear();
      this.report();
    });
  }

  private async connect(): Promise<Socket> {
    const socket = connect(guardSocketOf(this.policy())).on('error', () => undefined);
    await once(socket, 'connect');
    return socket.resume();
  }

  private exchange(socket: Socket, message: StateMessage | ParkMessage): Promise<void> {
    return new Promise((resolve, reject) => {
      const ended = (): void => reject(new Error('the guard has gone'));
      if (socket.destroyed) return ended();
      socket.once('close', ended).once('data', () => {
        socket.off('close', ended);
        resolve();
      });
      socket.write(`${JSON.stringify({ version: GUARD_PROTOCOL, daemon: this.id, ...message })}\n`);
    });
  }
}
