// Wires the parts together, and starts, reloads and stops them. No other file knows them all.
import { isDeepStrictEqual } from 'node:util';
import { Serial } from '../sys/serial.js';
import { within } from '../sys/within.js';
import type { ControlHandlers } from '../control/protocol.js';
import type { ReloadResult, Status } from '../model/results.js';
import { ControlServer } from '../control/server.js';
import { Gate, type GateListener } from '../gate/gate.js';
import { withoutScanner } from '../scan/no-scanner.js';
import { addon } from '../sys/addon.js';
import type { KernelFeatures } from '../model/features.js';
import type { FlushCause } from '../model/decision.js';
import { PolicyError } from '../policy/load.js';
import type { Policy } from '../policy/policy.js';
import { keepRestartKeys } from '../policy/restart.js';
import type { Log } from '../report/log.js';
import type { Metrics } from '../report/metrics.js';
import { Notifier } from '../detections/notify.js';
import { ServiceNotifier } from '../report/service.js';
import type { ScannerStatus } from '../model/results.js';
import { ScanPool } from '../scan/pool.js';
import { messageOf } from '../model/printable.js';
import { toRaw } from '../model/raw.js';
import { Quarantining } from '../detections/quarantining.js';
import { Costs } from '../report/costs.js';
import { Coverage } from '../coverage/coverage.js';
import { explainLive } from '../coverage/explain.js';
import { Problems } from '../report/problems.js';
import { LongPaths } from '../detections/long-paths.js';
import { Scanning, scanPath } from '../scan/scanning.js';
import { Tracer } from '../report/tracer.js';
import { VERSION } from '../sys/version.js';
import { WriteScanner } from '../background/write-scanner.js';

const HEARTBEAT_MS = 5000;
/** In heartbeats: the service manager's watchdog, at four, normally comes first. */
const KILL_AFTER_BEATS = 6;
const STOP_STEP_MS = 400;

export interface PolicySource {
  file: string | null;
  load(): Promise<Policy>;
}

export class Daemon {
  private readonly gate = new Gate();
  private readonly costs = new Costs();
  private readonly service = new ServiceNotifier();
  private readonly reloads = new Serial();
  private readonly tracer = new Tracer((tracing) => void this.coverage.setTracing(tracing));
  private readonly control: ControlServer;
  private readonly notifier: Notifier;
  private readonly pool: ScanPool;
  private readonly coverage: Coverage;
  private readonly problems: Problems;
  private readonly scanning: Scanning;
  private readonly quarantining: Quarantining;
  private readonly writes: WriteScanner;
  private metrics: Metrics | undefined;
  private heartbeat: NodeJS.Timeout | undefined;

  constructor(
    private policy: Policy,
    private readonly source: PolicySource,
    private readonly features: KernelFeatures,
    private readonly log: Log,
  ) {
    const scanners = (): ScannerStatus[] => this.pool.status().scanners;
    this.control = new ControlServer(policy.control.socket);
    this.notifier = new Notifier(log);
    this.pool = new ScanPool(policy.scanner, {
      health: (scanner) => this.scannerChanged(scanner),
      verdictsStale: (cause, why) => void this.forget(cause, why),
    });
    this.coverage = new Coverage(policy, this.gate, features, {
      scanners,
      refreshed: () => this.problems.coverageChanged(),
    });
    this.problems = new Problems(log, this.coverage, scanners);
    this.scanning = new Scanning(this.gate, this.pool, this.costs, () => this.policy);
    const longPaths = new LongPaths(() => this.pool.scansRemoteFiles);
    this.quarantining = new Quarantining(log, this.notifier, longPaths, () => this.policy);
    this.writes = new WriteScanner(this.gate, this.coverage, this.scanning, {
      canScan: () => !withoutScanner(scanners()) && !this.quarantining.crowded,
      catchingUp: () => {
        log.event(
          'overflow',
          'Files changed faster than they could be followed. Walking the watches that scan writes, to catch up.',
        );
        void this.forget('lost_events', 'events were lost');
      },
    });
  }

  async start(): Promise<void> {
    // Whatever can refuse to start does so before anything is marked.
    await this.control.claim();
    if (this.policy.metrics.listen) {
      const { Metrics } = await import('../report/metrics.js');
      this.metrics = new Metrics(this.policy.metrics.listen, () => this.status());
      await this.metrics.start();
    }
    this.gate.start(this.coverage.rules(), this.gateListener());
    await this.pool.start();
    await this.coverage.start();
    this.control.serve(this.handlers());

    const paths = this.policy.watch.map(({ path }) => path);
    this.log.event('started', `fangate ${VERSION} is watching ${paths.join(', ')}.`, {
      version: VERSION,
      watches: paths,
    });
    this.heartbeat = setTimeout(
      () => void this.beat(),
      this.service.watchdogIntervalMs ?? HEARTBEAT_MS,
    );
    await this.service.ready(this.statusLine());
    await this.beat();
  }

  /** Goes on past any step that fails or hangs. Also for a start that failed half-way. */
  async stop(): Promise<void> {
    this.service.stopping();
    clearTimeout(this.heartbeat);
    this.heartbeat = undefined;
    const steps = [
      () => this.coverage.stop(),
      () => this.gate.stop(),
      () => this.pool.stop(),
      () => Promise.all([this.quarantining.drained(), this.control.stop(), this.metrics?.stop()]),
      () => this.notifier.stop(),
    ];
    for (const step of steps) {
      await within(STOP_STEP_MS, Promise.resolve().then<unknown>(step)).catch(() => undefined);
    }
  }

  reload(): Promise<ReloadResult> {
    return this.reloads.run(async () => {
      this.service.reloading();
      try {
        const { policy, needsRestart } = keepRestartKeys(this.policy, await this.source.load());
        await this.adopt(policy);
        const rest =
          needsRestart.length > 0 ? ` A restart is needed for ${needsRestart.join(', ')}.` : '';
        this.log.event('reloaded', `The new policy is in force.${rest}`, {
          needs_restart: needsRestart,
        });
        return { ok: true, faults: [], needs_restart: needsRestart };
      } catch (error) {
        const faults = error instanceof PolicyError ? error.faults : [messageOf(error)];
        this.log.event('reload_failed', `The old policy stays in force: ${faults.join('; ')}`, {
          faults,
        });
        return { ok: false, faults, needs_restart: [] };
      } finally {
        await this.service.ready(this.statusLine());
      }
    });
  }

  private async adopt(policy: Policy): Promise<void> {
    const bearingOnVerdicts = ({ allow, scanner, cache }: Policy): unknown => [
      allow,
      scanner,
      cache,
    ];
    const stale = !isDeepStrictEqual(bearingOnVerdicts(this.policy), bearingOnVerdicts(policy));
    this.policy = policy;
    this.log.setLevel(policy.log.level);
    this.pool.configure(policy.scanner);
    await this.coverage.setPolicy(policy);
    if (stale) await this.forget('policy', 'the policy changed');
  }

  private async forget(cause: FlushCause, why: string): Promise<void> {
    await this.gate.forgetAll(cause);
    this.log.event('cache_dropped', `Dropped the cached verdicts: ${why}.`, { cause, detail: why });
  }

  private scannerChanged(scanner: ScannerStatus): void {
    this.coverage.configure();
    this.problems.scannerChanged(scanner);
    if (this.heartbeat) this.service.status(this.statusLine());
  }

  private gateListener(): GateListener {
    return {
      scan: (message, fd) => this.scanning.start(message, fd),
      decision: (message, fd) => {
        this.tracer.show(message);
        if (message.event === 'fallback') this.problems.fellBack(message.reason);
        if (message.event !== 'decision') this.quarantining.handle(message, fd);
      },
      change: (message) => {
        this.tracer.show(message);
        if (message.wanted) this.writes.add(message);
      },
      overflow: () => this.writes.catchUp(),
    };
  }

  private handlers(): ControlHandlers {
    return {
      status: async () => {
        await this.coverage.refresh();
        return this.status();
      },
      reload: () => this.reload(),
      explain: (path) =>
        explainLive(this.policy, path, this.gate, this.coverage, this.pool.status().scanners),
      top: () => this.costs.top(),
      scan: (path) =>
        scanPath(path, this.coverage.plan.tree.mountAt(toRaw(path)), this.pool, this.policy),
      trace: (path, send) => this.tracer.add(path ? toRaw(path) : '/', send),
    };
  }

  /** The watchdog is fed only when both the event loop and the gate thread have just done work. */
  private async beat(): Promise<void> {
    await this.gate.ping();
    this.service.watchdog();
    const period = this.service.watchdogIntervalMs;
    if (period) addon().killAfter(period * KILL_AFTER_BEATS);
    this.problems.review(this.gate.counters());
    this.service.status(this.statusLine());
    this.heartbeat?.refresh();
  }

  private statusLine(): string {
    const problems = this.problems.list();
    if (problems.length > 0) return `Degraded: ${problems.join(' ')}`;
    const denied = Object.values(this.gate.counters().decisions).reduce(
      (sum, { deny }) => sum + deny,
      0,
    );
    const paths = this.policy.watch.map(({ path }) => path).join(', ');
    return `Protecting ${paths}: ${this.pool.status().scans} scans, ${denied} denied`;
  }

  private async status(): Promise<Status> {
    const marks = await this.coverage.kernelMarks();
    const problems = this.problems.list();
    return {
      state: problems.length > 0 ? 'degraded' : 'protecting',
      problems,
      version: VERSION,
      pid: process.pid,
      uptime_seconds: Math.round(process.uptime()),
      policy_file: this.source.file,
      watches: this.coverage.watches(),
      scanner: this.pool.status(),
      counters: this.gate.counters(),
      marks,
      features: this.features,
      dropped_log_lines: this.log.dropped,
    };
  }
}
