// Wires the parts together, and starts and stops them. No other file knows them all.
import { EventEmitter } from 'node:events';
import { Background } from '../background/background.js';
import type { ControlHandlers } from '../control/protocol.js';
import { ControlServer } from '../control/server.js';
import { Coverage } from '../coverage/coverage.js';
import { explainLive } from '../coverage/explain.js';
import { serverOf } from '../coverage/kinds.js';
import { Decisions } from '../detections/decisions.js';
import { LongPaths } from '../detections/long-paths.js';
import { Notifier } from '../detections/notify.js';
import { Quarantining } from '../detections/quarantining.js';
import { QuarantineLimits } from '../detections/quarantine-limits.js';
import { beginSelftest } from '../detections/selftest.js';
import { Gate } from '../gate/gate.js';
import { GuardLink } from '../guard/link.js';
import { History } from '../history/history.js';
import type { Asker } from '../model/audit.js';
import type { Events } from '../model/events.js';
import type { KernelFeatures } from '../model/features.js';
import { toRaw } from '../model/raw.js';
import type { ReloadResult, ScannerStatus } from '../model/results.js';
import { BlockList } from '../policy/block-list.js';
import type { Policy } from '../policy/policy.js';
import { logAuditEvents } from '../report/audit.js';
import { Costs } from '../report/costs.js';
import { startGuardOnReload } from '../report/guard-unit.js';
import { Heartbeat } from '../report/heartbeat.js';
import type { Log } from '../report/log.js';
import { logEvents } from '../report/logging.js';
import type { Metrics } from '../report/metrics.js';
import { Problems } from '../report/problems.js';
import { ServiceNotifier } from '../report/service.js';
import { statusOf, type StatusSources, summaryOf } from '../report/status.js';
import { Tracer } from '../report/tracer.js';
import { ClamdBackend } from '../scan/clamd/backend.js';
import { withoutScanner } from '../scan/no-scanner.js';
import { ScanPool } from '../scan/pool.js';
import { scanPath } from '../scan/scan-path.js';
import { Scanning } from '../scan/scanning.js';
import { Selftests } from '../scan/selftests.js';
import { KnownVerdicts } from '../scan/verdicts/known.js';
import { Verdicts } from '../scan/verdicts/verdicts.js';
import { within } from '../sys/within.js';
import { InForce, type PolicySource } from './in-force.js';

const STOP_STEP_MS = 400;
/** A history that lacks the stop reads as if the daemon had crashed. */
const LAST_ENTRY_MS = 1500;

export class Daemon {
  private readonly events: Events = new EventEmitter();
  private readonly gate = new Gate(this.events);
  private readonly costs = new Costs(this.events);
  private readonly tracer = new Tracer(this.events);
  private readonly service = new ServiceNotifier();
  private readonly selftests = new Selftests();
  private readonly inForce: InForce;
  private readonly control: ControlServer;
  private readonly pool: ScanPool;
  private readonly coverage: Coverage;
  private readonly known: KnownVerdicts;
  private readonly verdicts: Verdicts;
  private readonly scanning: Scanning;
  private readonly decisions: Decisions;
  private readonly quarantining: Quarantining;
  private readonly notifier: Notifier;
  private readonly guard: GuardLink;
  private readonly background: Background;
  private readonly status: StatusSources;
  private readonly heartbeat: Heartbeat;
  private readonly history: History;
  private readonly limits: QuarantineLimits;
  private metrics: Metrics | undefined;

  constructor(
    policy: Policy,
    source: PolicySource,
    features: KernelFeatures,
    private readonly log: Log,
  ) {
    const { events, gate } = this;
    const inForce = (this.inForce = new InForce(events, policy, source, () => {
      const { pool, coverage, known, verdicts, guard, service } = this;
      const summary = (): string => summaryOf(this.status);
      return { log, gate, pool, coverage, known, verdicts, guard, service, summary };
    }));
    const current = (): Policy => inForce.current;
    const backend = new ClamdBackend(events, policy.state.directory);
    const pool = (this.pool = new ScanPool(events, backend, policy.scanner));
    const scanners = (): ScannerStatus[] => pool.status().scanners;
    const coverage = (this.coverage = new Coverage(events, policy, gate, features, scanners));
    this.known = new KnownVerdicts(events, pool, current);
    const verdicts = (this.verdicts = new Verdicts(events, pool, current, this.known));
    this.scanning = new Scanning(events, gate, verdicts, this.selftests);
    events.on('verdicts_stale', (cause, detail) => void gate.forgetAll(cause, detail));

    logAuditEvents(events, log, () => inForce.sha256);
    logEvents(events, log, coverage);
    this.history = new History(events, log, current);
    this.decisions = new Decisions(events, new LongPaths());
    this.quarantining = new Quarantining(events, current);
    this.limits = new QuarantineLimits(events, current);
    this.notifier = new Notifier(log);
    this.notifier.subscribe(events, () => current().notify.command);
    const background = (this.background = new Background({
      events,
      gate,
      coverage,
      quarantining: this.quarantining,
      policy: current,
      canScan: () => !withoutScanner(scanners()),
      isSpare: () => pool.status().queued === 0,
      logged: (limitMs) => this.decisions.published().then(() => log.flush(limitMs)),
    }));

    // A pause ends with the daemon, so the guard has no part in it.
    this.guard = new GuardLink(events, gate, coverage, () => inForce.loaded, scanners);
    startGuardOnReload(events, () => inForce.loaded);

    const problems = new Problems(events, coverage, scanners);
    this.status = {
      policy: current,
      policyFile: source.file,
      policySha256: () => inForce.sha256,
      pausedUntil: () => inForce.pause.until,
      features,
      gate,
      pool,
      verdicts: () => verdicts.status(this.known.status()),
      coverage,
      background: () => background.status(),
      sweep: () => background.sweeps.status(),
      guard: () => this.guard.state,
      problems,
      log,
    };
    this.heartbeat = new Heartbeat(events, gate, this.service, () => summaryOf(this.status));
    this.control = new ControlServer(policy.control.socket);
  }

  async start(): Promise<void> {
    const policy = this.inForce.current;
    // Whatever can refuse to start does so before anything is marked.
    await this.control.claim();
    // A guard must know this process before it opens anything that may lie in a watch.
    await this.guard.sync();
    if (policy.metrics.listen) {
      const { Metrics } = await import('../report/metrics.js');
      this.metrics = new Metrics(this.events, policy.metrics.listen, () => statusOf(this.status));
      await this.metrics.start();
    }
    // A list with a fault must not leave the host with no protection at all.
    const [{ list, faults }] = await Promise.all([
      BlockList.load(policy.block),
      this.known.configure(),
      this.history.start(),
    ]);
    this.verdicts.blocked = list;
    if (faults.length > 0)
      this.events.emit(
        'trouble',
        'block',
        `Part of block.lists is not in force: ${faults.join('; ')}`,
      );
    this.gate.start(this.coverage.rules(), {
      scan: (message, fd) => void this.scanning.start(message, fd),
      decision: (message, fd) => this.decisions.take(message, fd),
    });
    await this.pool.start();
    await this.coverage.start();
    await this.guard.start();
    await this.background.start();
    this.control.serve(this.handlers());
    // A guard that has started meanwhile may have called in vain.
    await this.guard.sync();
    const watches = policy.watch.map(({ path }) => path);
    this.events.emit('started', watches);
    this.inForce.noteMissingUsers();
    await this.heartbeat.start();
  }

  /** Goes on past any step that fails or hangs. Also for a start that failed half-way. */
  async stop(): Promise<void> {
    this.heartbeat.stop();
    this.inForce.stop();
    this.limits.stop();
    await this.guard.leave().catch(() => undefined);
    const drain = (): Promise<void> =>
      this.decisions.flush().then(() => this.quarantining.drained());
    const steps = [
      () => this.coverage.stop(),
      () => this.background.halt(),
      () => this.background.noteOpenWrites(),
      () => this.gate.stop(),
      () => this.pool.stop(),
      () => Promise.all([drain(), this.control.stop(), this.metrics?.stop(), this.known.stop()]),
      () => this.background.save(),
      () => this.notifier.stop(),
    ];
    for (const step of steps) {
      await within(STOP_STEP_MS, Promise.resolve().then<unknown>(step)).catch(() => undefined);
    }
  }

  /** Call after `stop`, for a daemon that had started or was asked to end. */
  async sayStopped(): Promise<void> {
    await this.log.flush(0);
    this.events.emit('stopped', this.guard.state === 'present');
    await within(LAST_ENTRY_MS, this.history.stop());
  }

  reload(by: Asker): Promise<ReloadResult> {
    return this.inForce.reload(by);
  }

  private handlers(): ControlHandlers {
    const { gate, pool, coverage, inForce } = this;
    return {
      status: async () => {
        await coverage.refresh();
        await this.guard.sync();
        return statusOf(this.status);
      },
      reload: (by) => this.reload(by),
      pause: (ms, by) => inForce.pause.begin(ms, by),
      resume: (by) => inForce.pause.end(by),
      record: async (changes, by) => {
        for (const change of changes) this.events.emit('quarantine_changed', change, by);
        await this.history.written();
        return null;
      },
      selftest: (send) => {
        const { events, selftests } = this;
        const policy = inForce.loaded;
        const noScanner = withoutScanner(pool.status().scanners)?.text ?? null;
        const obstacle = inForce.pause.until ? 'fangate is paused' : noScanner;
        return beginSelftest({ events, coverage, selftests, policy, obstacle }, send);
      },
      sweep: (paths, by, send) => this.background.sweeps.begin(paths, by, send),
      stopSweep: (id, by) => this.background.sweeps.stop(id, by),
      explain: (path) => explainLive(inForce.current, path, gate, coverage, pool.status().scanners),
      top: () => this.costs.top(),
      scan: (path) =>
        scanPath(path, serverOf(coverage.plan.tree.mountAt(toRaw(path))), this.verdicts),
      trace: (path, send) => this.tracer.add(path, send),
    };
  }
}
