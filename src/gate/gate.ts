// TypeScript's end of the gate: turns commands into promises, and messages into events.
import { closeSync } from 'node:fs';
import { addon } from '../sys/addon.js';
import type {
  DecisionMessage,
  LaneKind,
  LaneRole,
  ListedFile,
  Message,
  NativeGate,
  Outcome,
  Resolution,
  Reply,
  Rules,
  ScanMessage,
  TreeInterest,
} from './protocol.js';
import { parseCounters } from './counters.js';
import type { Access, Counters, FlushCause, Reason, Use } from '../model/decision.js';
import type { Events } from '../model/events.js';
import { NO_NAME } from '../model/raw.js';
import { type KernelMark, parseMarks } from './fdinfo.js';
import { gateCalls } from './native.js';
import { LaneClosedError, nameOf, type ReplyOf, Requests, unlessClosed } from './requests.js';

/** The gate for all local filesystems. It is always open. */
export const LOCAL_LANE = 0;
/** So that a flood of messages leaves the event loop time for everything else. */
const SCANS_PER_TURN = 128;
/** Fewer, since a scan takes several turns. */
const REPORTS_PER_TURN = 32;

/** A message with a descriptor has one owner, who gives it to closeFile. It may be -1. */
export interface FileOwners {
  scan(message: ScanMessage, fd: number): void;
  decision(message: DecisionMessage, fd: number): void;
}

export interface Inspection {
  later: boolean;
  writer: boolean;
  ended: Promise<Reason | undefined>;
}

export function closeFile(fd: number, mayBeSlow: boolean): void {
  if (fd < 0) return;
  if (mayBeSlow) addon().closeInBackground(fd);
  else closeSync(fd);
}

/**
 * A lane that waits for a file server answers late or never, so callers set their own limits. A
 * request for a lane that has closed, or closes before it replies, fails with a LaneClosedError.
 */
export class Gate {
  private started: NativeGate | undefined;
  private readonly kinds = new Map<number, LaneKind>([[LOCAL_LANE, 'local']]);
  private readonly requests = new Requests();
  /** Any command starts the thread for moves, which may fail. Only a mark is worth that. */
  private hearsMoves = false;
  private walksOwed = true;
  private lastLane = LOCAL_LANE;

  constructor(private readonly events: Events) {}

  start(rules: Rules, owners: FileOwners): void {
    const { channel, scanChannel } = (this.started = gateCalls().startGate(rules));
    const listen = (socket: number, perTurn: number): unknown =>
      addon().whenReadable(socket, () => {
        for (let count = 0; count < perTurn; count++) {
          const received = addon().receive(socket);
          if (!received) return;
          const [text, fd] = received;
          this.deliver(JSON.parse(text) as Message, fd, owners);
        }
      });
    listen(scanChannel, SCANS_PER_TURN);
    listen(channel, REPORTS_PER_TURN);
  }

  /** Each lane has the new rules before it takes any later command. */
  configure(rules: Rules): void {
    this.native.configure(rules);
  }

  get lanes(): ReadonlyMap<number, LaneKind> {
    return this.kinds;
  }

  openLane(kind: LaneKind, role: LaneRole): number {
    this.native.openLane(++this.lastLane, kind, role);
    this.kinds.set(this.lastLane, kind);
    return this.lastLane;
  }

  /** Whoever waits on that lane gets the error fallback. */
  closeLane(lane: number): void {
    this.stopLane(lane).catch(unlessClosed);
    this.native.closeLane(lane);
    this.kinds.delete(lane);
    this.requests.failAllOf(lane);
  }

  /** A lane that has closed has answered its openers already, and needs no outcome. */
  resolve(lane: number, scan: number, outcome: Outcome & Partial<Resolution>, ageMs = 0): void {
    const whole = { sha256: '', signatures: '', selftest: false, ...outcome };
    if (this.kinds.has(lane)) this.native.resolve(lane, scan, whole, ageMs);
  }

  /** Whether the file of a scan that is not resolved yet has surely not changed since it began. */
  confirm(lane: number, scan: number): Promise<ReplyOf<'confirmed'>> {
    return this.ask(lane, ['confirmed'], (request) => this.native.confirm(lane, request, scan));
  }

  /** The most used file that a lane has not given since the signatures last changed. */
  async takeHot(lane: number): Promise<ReplyOf<'hot'> | undefined> {
    const hot = await this.ask(lane, ['hot'], (request) => this.native.takeHot(lane, request));
    return hot.handle === NO_NAME ? undefined : hot;
  }

  /** `path` is an O_PATH descriptor of the mount. No events removes the mark. */
  mark(lane: number, path: number, mountId: number, events: Access[]): Promise<ReplyOf<'marked'>> {
    const send = (request: number): void => this.native.mark(lane, request, path, mountId, events);
    return this.ask(lane, ['marked'], send);
  }

  async markTree(path: number, mountId: number, interest: TreeInterest): Promise<void> {
    await this.ask(LOCAL_LANE, ['done'], (request) =>
      this.native.markTree(request, path, mountId, interest),
    );
    this.hearsMoves = true;
    this.native.setWalksOwed(this.walksOwed);
  }

  /** Files that are moved out of a watch are reported only while this is true. */
  setWalksOwed(owed: boolean): void {
    if (this.hearsMoves && owed !== this.walksOwed) this.native.setWalksOwed(owed);
    this.walksOwed = owed;
  }

  /** Drops one device's verdicts from a lane, or with null all of that lane's. */
  async forget(lane: number, device: string | null, cause: FlushCause): Promise<void> {
    await this.ask(lane, ['done'], (request) => this.native.forget(lane, request, device, cause));
  }

  /** Resolves once the local gate has forgotten. The others do before their next event. */
  async forgetAll(cause: FlushCause, detail: string): Promise<void> {
    for (const [lane, kind] of this.kinds) {
      if (lane !== LOCAL_LANE && kind !== 'remote')
        this.forget(lane, null, cause).catch(unlessClosed);
    }
    await this.forget(LOCAL_LANE, null, cause);
    this.events.emit('cache_dropped', cause, detail);
  }

  /**
   * Has a file scanned if it needs it, and the verdict reported against its uses. `fd` is needed
   * until this resolves. `ended` follows those reports, and gives undefined if the lane closes.
   */
  async inspect(lane: number, fd: number, uses: Use[], heard = false): Promise<Inspection> {
    const spelled = uses.map((use) => ({ ...use, presumed: use.presumed ?? false }));
    let conclusion = 0;
    const ended = this.ask(lane, ['concluded'], (request) => (conclusion = request)).then(
      ({ reason }) => reason,
      unlessClosed,
    );
    const { later, writer } = await this.ask(lane, ['inspected'], (request) =>
      this.native.inspect(lane, request, conclusion, fd, heard, spelled),
    );
    return { later, writer, ended };
  }

  /** A `1` for each file that is clean by the lane's table unless it has a writer, or else a `0`. */
  async sift(lane: number, files: ListedFile[]): Promise<string> {
    const send = (request: number): void => this.native.sift(lane, request, files);
    return (await this.ask(lane, ['sifted'], send)).clean;
  }

  /** Resolves once all that a listener and the tree watcher had yet to read has been published. */
  async drain(lane: number): Promise<void> {
    await this.ask(lane, ['done'], (request) => this.native.drain(lane, request));
    // Second, since it makes up for closes that the listener placed after their directory's move.
    if (this.kinds.get(lane) === 'local') await this.drainMoves();
  }

  /** Resolves once every move so far has been passed on. */
  async drainMoves(): Promise<void> {
    if (!this.hearsMoves) return;
    await this.ask(LOCAL_LANE, ['done'], (request) => this.native.drainTree(request));
  }

  /** As if `holder` had just opened the file behind `place`, an O_PATH descriptor. */
  async offerDirectoryOf(place: number, holder: number): Promise<void> {
    await this.ask(LOCAL_LANE, ['done'], (request) =>
      this.native.offerDirectoryOf(LOCAL_LANE, request, place, holder),
    );
  }

  /** Resolves once the marks of files and directories agree with the rules. */
  async settle(): Promise<void> {
    const local = [...this.kinds].filter(([, kind]) => kind === 'local');
    await Promise.all(
      local.map(([lane]) =>
        this.ask(lane, ['done'], (request) => this.native.settle(lane, request)).catch(
          unlessClosed,
        ),
      ),
    );
  }

  async recall(lane: number, fd: number): Promise<ReplyOf<'cached'> | null> {
    const reply = await this.ask(lane, ['cached', 'not_cached'], (request) =>
      this.native.recall(lane, request, fd),
    );
    return reply.type === 'cached' ? reply : null;
  }

  async listMarks(lane: number): Promise<KernelMark[]> {
    const send = (request: number): void => this.native.listMarks(lane, request);
    return parseMarks((await this.ask(lane, ['mark_list'], send)).fdinfo);
  }

  /** The devices that were marked and have not been unmounted since. */
  survivingDevices(): Set<string> {
    return new Set(parseMarks(this.native.listMounted()).map(({ device }) => device));
  }

  /** A round trip through the local lane's thread. */
  async ping(): Promise<void> {
    await this.ask(LOCAL_LANE, ['done'], (request) => this.native.ping(LOCAL_LANE, request));
  }

  /** Has the guard at the other end of `socket` hold a gate's groups too. */
  async park(lane: number, socket: number): Promise<void> {
    await this.ask(lane, ['done'], (request) => this.native.park(lane, request, socket));
  }

  /** Whether every opener in a guarded watch has had its answer from that gate. */
  isDrained(lane: number): Promise<boolean> {
    return this.ask(lane, ['done'], (request) => this.native.checkDrained(lane, request)).then(
      () => true,
      (error: unknown) => error instanceof LaneClosedError,
    );
  }

  /** The guard's end of `park`. It takes a copy of `socket`, and gives the number for `letGo`. */
  openParking(kind: LaneKind, socket: number): number {
    this.native.openParking(++this.lastLane, kind, socket);
    return this.lastLane;
  }

  /** Closes a parking. Call it once its daemon has gone, and the guard's own marks are placed. */
  async letGo(parking: number): Promise<void> {
    await this.requests.ask(parking, ['done'], (request) => this.native.letGo(parking, request));
    // Only now, since its reports would go with it.
    this.native.closeLane(parking);
  }

  counters(): Counters {
    return parseCounters(this.native.counters());
  }

  /** Removes the marks and gives whoever waits the error fallback. */
  async stop(): Promise<void> {
    if (!this.started) return;
    await Promise.all(
      [...this.kinds.keys()].map((lane) => this.stopLane(lane).catch(unlessClosed)),
    );
  }

  private async stopLane(lane: number): Promise<void> {
    await this.ask(lane, ['done'], (request) => this.native.stop(lane, request));
  }

  private get native(): NativeGate {
    if (!this.started) throw new Error('the gate has not been started');
    return this.started;
  }

  private ask<Type extends Reply['type']>(
    lane: number,
    expected: Type[],
    send: (request: number) => void,
  ): Promise<ReplyOf<Type>> {
    if (!this.kinds.has(lane)) return Promise.reject(new LaneClosedError(lane));
    return this.requests.ask(lane, expected, send);
  }

  private deliver(message: Message, fd: number, owners: FileOwners): void {
    switch (message.type) {
      case 'scan':
        return owners.scan(message, fd);
      case 'decision':
        return owners.decision(message, fd);
      case 'change':
        return void this.events.emit('change', message);
      case 'wanted':
        return void this.events.emit('wanted', message, fd);
      case 'unscanned':
        return void this.events.emit('unscanned', message.reason);
      case 'overflow':
        return void this.events.emit('changes_missed', message.opens);
      case 'lost':
        return void this.events.emit('event_lost', { ...message, error: nameOf(message.errno) });
      case 'unparked':
        return void this.events.emit('unparked', message.lane, message.died);
      case 'queue':
        return void this.events.emit('queue_measured', message.length);
      default:
        return this.requests.settle(message);
    }
  }
}
