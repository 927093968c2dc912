// Knows the signature set of the clamd at one address, across its restarts, in the best way that
// each process allows. It also says which set gave a verdict, where that is sure.
import type { Events } from '../../../model/events.js';
import { codeOf, messageOf } from '../../../model/printable.js';
import type { ScannerStatus, SignatureStatus } from '../../../model/results.js';
import type { SignatureSet } from '../../../model/signatures.js';
import type { ClamdConf, ScannerAddress } from '../../../policy/policy.js';
import type { AcceptedSets } from './accepted.js';
import { Contents } from './databases.js';
import { type Known, nameOf, parseVersion, type Version, type WatchOwner } from './known.js';
import { clamdListeningAt } from './listener.js';
import { ClamdProcess } from './process.js';
import { ProcessWatch } from './process-watch.js';
import type { ProcessFacts, RememberedSets } from './remembered.js';
import { readSettings, Settings } from './settings.js';
import { VersionWatch } from './version-watch.js';

/** Before another try at a process that could be seen but not followed. */
const RETRY_MS = 60_000;

export interface Tracking {
  events: Events;
  accepted: AcceptedSets;
  remembered: RememberedSets;
}

interface Owner {
  conf(): ClamdConf;
  probeNow(): void;
}

export class SignatureTracker {
  /** It stays while clamd is down, and while a new process is looked at. */
  known: Known | undefined;
  facts: ProcessFacts | null = null;
  isUp = true;
  recalled = false;
  pending: Promise<void> | undefined;

  private watch: ProcessWatch | VersionWatch | undefined;
  private readonly contents = new Contents();
  private recall: Promise<void> | undefined;
  private endPending: (() => void) | undefined;
  private looking = false;
  /** When to look for the process next, by performance.now(). */
  private lookAt = 0;
  private restarts = 0;
  /** Of a clamd known only by its version. Its verdicts serve until it answers again. */
  private unansweredRestart: string | undefined;
  /** When clamd was first found down since it last answered, by the wall clock. */
  private downAt: number | undefined;
  /** A process has given verdicts before it was identified. */
  private blind = false;
  private stopped = false;

  constructor(
    private readonly tracking: Tracking,
    readonly address: ScannerAddress,
    private readonly owner: Owner,
  ) {}

  /** Resolves once the set is known, or clamd is found not to answer. */
  async start(): Promise<void> {
    this.beginPending();
    this.recall = this.tracking.remembered.recall(this.address.text).then((entry) => {
      ({ known: this.known, facts: this.facts } = entry ?? { known: undefined, facts: null });
      this.recalled = true;
      if (!this.stopped) this.tracking.accepted.review('scanner', this.say('was added'));
      if (!this.isUp) this.endPending?.();
    });
    await this.pending;
  }

  stop(): void {
    this.stopped = true;
    this.watch?.stop();
    this.watch = undefined;
    this.endPending?.();
  }

  entered(state: ScannerStatus['state']): void {
    this.isUp = state === 'up';
    if (state === 'down') this.downAt ??= Date.now();
    this.forgetIfGone();
    if (!this.isUp && this.recalled) this.endPending?.();
    this.tracking.accepted.review('scanner', this.say(`is ${state.replace('_', ' ')}`));
  }

  restarted(why: string, pid: number | null): void {
    if (this.watch instanceof ProcessWatch) return this.forgetIfGone(pid);
    this.restarts++;
    this.lookAt = 0;
    if (this.watch) {
      this.watch.loadedUntil = Math.max(this.watch.loadedUntil, this.downAt ?? 0);
      this.unansweredRestart = why;
    } else {
      if (this.blind) this.tracking.accepted.review('scanner', this.say(why), true);
      this.blind = false;
      if (this.isUp) this.beginPending();
    }
    this.owner.probeNow();
  }

  answered(pid: number | null, text: string | null): void {
    const version = parseVersion(text);
    this.downAt = undefined;
    this.forgetIfGone(pid);
    this.settleRestart();
    this.watch?.answered(version);
    if (this.looking || performance.now() < this.lookAt) return;
    if (!this.watch) this.beginPending();
    this.looking = true;
    void this.look(pid, version).finally(() => {
      this.looking = false;
      if (this.watch) this.endPending?.();
      else this.owner.probeNow();
    });
  }

  /** For `setOf`, when the scan has ended. */
  atStart(): Known | undefined {
    return this.watch && this.known;
  }

  /** `cleanAfterMs` is 0 for a find. At its time limit clamd stops, and calls the file clean. */
  async setOf(atStart: Known | undefined, cleanAfterMs: number): Promise<SignatureSet | undefined> {
    this.forgetIfGone();
    this.settleRestart();
    const { watch } = this;
    this.blind ||= !watch;
    const sure = watch && cleanAfterMs < watch.scanLimitMs && (await watch.isSteady());
    return sure && watch === this.watch && atStart === this.known ? atStart?.set : undefined;
  }

  status(): SignatureStatus | undefined {
    if (!this.known) return undefined;
    const { set, timestamp, knownBy } = this.known;
    return {
      address: this.address.text,
      id: set.id,
      version: `${nameOf(this.known)} (${set.id.slice(0, 8)})`,
      timestamp,
      age_seconds: timestamp ? Math.max(0, Math.floor(Date.now() / 1000) - timestamp) : null,
      known_by: knownBy,
      loading: this.watch?.loading ?? false,
      note: this.watch?.note ?? null,
    };
  }

  private say(what: string): string {
    return `clamd at ${this.address.text} ${what}`;
  }

  private beginPending(): void {
    if (this.stopped) return;
    this.pending ??= new Promise((resolve) => {
      this.endPending = (): void => {
        this.pending = this.endPending = undefined;
        resolve();
      };
    });
  }

  private settleRestart(): void {
    const why = this.unansweredRestart;
    this.unansweredRestart = undefined;
    if (why && this.watch instanceof VersionWatch) {
      this.watch.dropVerdicts({ why, cause: 'scanner' });
    }
  }

  /** `pid` is the process that answers now, where that is known. */
  private forgetIfGone(pid: number | null = null): void {
    if (!(this.watch instanceof ProcessWatch)) return;
    const { clamd } = this.watch;
    if (clamd.isAlive() && (pid === null || pid === clamd.pid)) return;
    this.watch.stop();
    this.watch = undefined;
    this.restarts++;
    this.lookAt = 0;
    if (this.isUp) this.beginPending();
    this.owner.probeNow();
  }

  /** Leaves no watch if the process has ended meanwhile. */
  private async look(pid: number | null, version: Version): Promise<void> {
    await this.recall;
    const { restarts } = this;
    let clamd: ClamdProcess | undefined;
    let why = "clamd's process cannot be seen";
    try {
      clamd = pid ? ClamdProcess.at(pid) : await clamdListeningAt(this.address);
      if (clamd) return await this.follow(clamd);
    } catch (error) {
      why = `clamd's loads cannot be seen (${codeOf(error) ?? messageOf(error)})`;
    }
    if (this.stopped || this.downAt || restarts !== this.restarts || clamd?.isAlive() === false)
      return;
    this.lookAt = clamd || pid ? performance.now() + RETRY_MS : Infinity;

    const fresh = !(this.watch instanceof VersionWatch);
    const watch: VersionWatch =
      this.watch instanceof VersionWatch
        ? this.watch
        : new VersionWatch(
            this.ownerOf(() => watch),
            this.address.text,
            version,
          );
    watch.why = why;
    if (clamd) watch.loadedUntil = clamd.startedAt;
    if (fresh) watch.start(this.known, restarts > 0);
  }

  private async follow(clamd: ClamdProcess): Promise<void> {
    const { facts } = this;
    const settings =
      facts?.process === clamd.key && facts.conf !== null
        ? new Settings(facts.conf, true)
        : await readSettings(clamd, this.owner.conf().file);
    if (this.stopped) return;
    const owner = this.ownerOf(() => watch);
    const watch: ProcessWatch = new ProcessWatch(
      owner,
      this.address,
      clamd,
      settings,
      this.contents,
    );
    try {
      await watch.start(facts);
      this.lookAt = this.watch === watch ? Infinity : 0;
    } finally {
      if (this.watch !== watch) watch.stop();
    }
  }

  /** A watch takes over with the first set that it publishes. */
  private ownerOf(watchOf: () => ProcessWatch | VersionWatch): WatchOwner {
    const { events, accepted } = this.tracking;
    let begun = false;
    return {
      conf: () => this.owner.conf(),
      publish: (known, { why, cause = 'signatures', doubted = false, changed = false }) => {
        const watch = watchOf();
        if (this.stopped || (begun && this.watch !== watch)) return;
        const before = this.status();
        if (!begun) this.watch?.stop();
        begun = true;
        this.watch = watch;
        this.known = known;
        this.facts = watch instanceof ProcessWatch ? watch.facts : null;
        accepted.review(cause, this.say(why), doubted || (this.blind && !before));
        this.blind = false;
        const now = this.status();
        if (before && now && (changed || before.id !== now.id)) {
          events.emit('signatures_changed', now, before);
        }
      },
      identifying: (work) => {
        const end = (): void => void (this.watch === watchOf() && this.endPending?.());
        this.beginPending();
        work.then(end, end);
      },
    };
  }
}
