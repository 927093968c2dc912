// The guard's gate. It marks nothing while a daemon gates the guarded watches, and holds their
// openers while none does.
import { Coverage } from '../coverage/coverage.js';
import type { Gate } from '../gate/gate.js';
import type { LaneKind, Rules } from '../gate/protocol.js';
import type { Events } from '../model/events.js';
import type { KernelFeatures } from '../model/features.js';
import type { Policy } from '../policy/policy.js';
import { Serial } from '../sys/serial.js';
import { within } from '../sys/within.js';
import { policyFor } from './policy.js';
import { type Orders, ordersOf, type StateMessage } from './protocol.js';

/** A parking on a hung file server must not keep the next daemon from its watches. */
const LET_GO_MS = 1000;
/** Less than a daemon waits for its answer. */
const MARK_WAIT_MS = 2000;

export class StandIn {
  readonly coverage: Coverage;
  /** Undefined until it has first been decided. */
  private shut: boolean | undefined;
  private orders: Orders;
  private daemon: (StateMessage & { id: string }) | undefined;
  /** The daemon whose gate each parking holds. */
  private readonly parkings = new Map<number, string>();
  private readonly changes = new Serial();

  constructor(
    private readonly events: Events,
    private readonly gate: Gate,
    features: KernelFeatures,
    private own: Policy,
    private readonly file: string,
  ) {
    this.orders = ordersOf(own);
    this.coverage = new Coverage(events, this.policy(), gate, features, () => [], {
      marks: () => this.shut === true,
      amend: (rules) => this.amend(rules),
    });
    events.on('unparked', (lane, died) => {
      const daemon = this.parkings.get(lane);
      if (daemon !== undefined) void (died ? this.gone(daemon) : this.letGo([lane]));
    });
  }

  /** Resolves once the guarded watches are shut, or a daemon has them. */
  async settle(): Promise<void> {
    await this.changes.run(async () => {
      const before = this.shut;
      this.shut = !this.daemon?.gating;
      // The rules go first, and let the waiting openers on to the daemon before the marks come off.
      await this.coverage.setPolicy(this.policy());
      if (this.shut !== before) this.events.emit('standing_in', this.shut);
    });
    if (this.shut) await within(MARK_WAIT_MS, this.coverage.guardedMarked());
  }

  /** For a policy that it has read itself. A daemon's orders come first. */
  adopt(own: Policy): Promise<void> {
    this.own = own;
    this.orders = this.daemon?.orders ?? ordersOf(own);
    return this.settle();
  }

  heard(id: string, state: StateMessage): Promise<void> {
    const earlier = this.daemon?.id;
    // There is only ever one, so the earlier one has gone, though we may not have seen it go.
    if (earlier !== undefined && earlier !== id) void this.gone(earlier);
    this.daemon = { ...state, id };
    this.orders = state.orders;
    return this.settle();
  }

  /** Takes a copy of `socket`. */
  park(daemon: string, kind: LaneKind, socket: number): void {
    this.parkings.set(this.gate.openParking(kind, socket), daemon);
  }

  async gone(daemon: string): Promise<void> {
    if (this.daemon?.id === daemon) this.daemon = undefined;
    await this.settle();
    await this.letGo([...this.parkings].flatMap(([lane, each]) => (each === daemon ? lane : [])));
  }

  private async letGo(lanes: number[]): Promise<void> {
    const held = lanes.filter((lane) => this.parkings.delete(lane));
    await within(LET_GO_MS, Promise.all(held.map((lane) => this.gate.letGo(lane))));
  }

  private policy(): Policy {
    return policyFor(this.orders, this.own, this.file);
  }

  private amend(rules: Rules): Rules {
    return {
      ...rules,
      standsIn: true,
      noScanner: this.shut ? null : { reason: 'clean', text: '' },
      scannerPids: this.daemon ? [this.daemon.pid] : [],
      // Taking a mark off can let an open past another group, so it keeps none beside a daemon.
      marksDirectories: rules.marksDirectories && this.shut === true,
    };
  }
}
