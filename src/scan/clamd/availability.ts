// Decides whether one clamd is worth asking, and notices when it restarts.
//
// Slow files alone never set a scanner aside. They make us probe it, and it is set aside when
//  - it has answered nothing, PING included, for a whole timeout; or
//  - scans keep timing out and a trial scan of a few bytes gets no answer either; or
//  - scans that timed out hold every worker, so that nothing else could start.
// clamd answers PING outside its scanning threads, so our own scans cannot hold that up. The trial
// needs a thread, and is sent only while a worker is free.
import type { ScannerAddress } from '../../policy/policy.js';
import { fromLatin1, spell } from '../../model/raw.js';
import { type Answer, ask } from './connection.js';
import type { ScannerStatus } from '../../model/results.js';
import { parseReply, quote } from './reply.js';
import { RestartWatch } from './restart-watch.js';

const POLL_MS = 4000;
const RETRY_MS = 400;
const MIN_GAP_MS = 50;
const PROBE_LIMIT_MS = 1000;
const TRIAL = 'zINSTREAM\0\0\0\0\x08fangate\n\0\0\0\0';
const TRIAL_LIMIT_MS = 10_000;
const TIMEOUTS_BEFORE_TRIAL = 3;

/** The scans that a scanner has not answered yet. */
export interface Load {
  timeoutMs: number;
  workers: number;
  agesMs: number[];
}

/** The scanner whose availability this is. */
interface Owner {
  load(): Load;
  /** Follows each probe that was answered. */
  answered(pid: number | null, version: string | null): void;
  restarted(why: 'restarted' | 'may have restarted'): void;
  /** The state or the process id is new. */
  changed(): void;
  /** It works again after a silence in which connections may have been lost. */
  backInTouch(): void;
}

export class Availability {
  /** Up until the first probe says otherwise: a slow start must not let files through unscanned. */
  state: ScannerStatus['state'] = 'up';
  problem: string | null = 'has not answered yet';
  version: string | null = null;
  pid: number | null = null;
  /** Whether a trial scan holds one of its threads. */
  onTrial = false;

  private everAnswered = false;
  private lostTouch = false;
  /** No connection was held through the last silence. */
  private unwatched = false;
  // Times are from performance.now(). Infinity stands for "not at present".
  private pingUnansweredSince = Infinity;
  private trialUnansweredSince = Infinity;
  private lastVerdictAt = -Infinity;
  private lastProbeAt = -Infinity;
  private nextProbeAt = Infinity;
  private probing = false;
  private timer: NodeJS.Timeout | undefined;
  private readonly stopped = new AbortController();
  private readonly restarts: RestartWatch;

  constructor(
    private readonly address: ScannerAddress,
    private readonly owner: Owner,
  ) {
    this.restarts = new RestartWatch(address, () => {
      owner.restarted('may have restarted');
      this.probeWithin(0);
    });
  }

  /** Resolves after the first probe. */
  start(): Promise<void> {
    return this.probe();
  }

  stop(): void {
    this.stopped.abort();
    clearTimeout(this.timer);
    this.restarts.release();
  }

  /** Whether it has said nothing for `ms` although asked. */
  silentFor(ms: number, now: number): boolean {
    const asked = Math.min(this.pingUnansweredSince, this.trialUnansweredSince);
    return now - Math.max(asked, this.lastVerdictAt) >= ms;
  }

  /** Has the next probe follow the last one by `gapMs` at most. */
  probeWithin(gapMs: number): void {
    const at = this.lastProbeAt + Math.max(gapMs, MIN_GAP_MS);
    if (at >= this.nextProbeAt || this.stopped.signal.aborted) return;
    this.nextProbeAt = at;
    if (!this.probing) this.arm();
  }

  gaveVerdict(): void {
    this.lastVerdictAt = performance.now();
    this.trialUnansweredSince = Infinity;
    if (this.state !== 'up') this.probeWithin(0);
  }

  /** The process that gave a new session's first verdict. */
  answeredBy(pid: number): void {
    if (this.state === 'up' && this.everAnswered) this.enter('up', null, pid || null);
  }

  failed(problem: string): void {
    this.version = null;
    this.pingUnansweredSince = this.trialUnansweredSince = Infinity;
    this.restarts.release();
    this.enter('down', problem, null);
    this.probeWithin(RETRY_MS);
  }

  private arm(): void {
    clearTimeout(this.timer);
    this.timer = setTimeout(
      () => void this.probe(),
      Math.max(0, this.nextProbeAt - performance.now()),
    );
  }

  private ask(request: string, limitMs = PROBE_LIMIT_MS): Promise<Answer> {
    return ask(this.address, request, limitMs, this.stopped.signal);
  }

  private async probe(): Promise<void> {
    this.probing = true;
    this.nextProbeAt = Infinity;
    this.lastProbeAt = performance.now();
    this.pingUnansweredSince = Math.min(this.pingUnansweredSince, this.lastProbeAt);
    const ping = await this.restarts.makeWayFor(this.ask('zPING\0'));
    const pong = ping.kind === 'answer' && ping.text === 'PONG\0';
    if (pong || ping.kind === 'overload') this.pingUnansweredSince = Infinity;
    this.unwatched ||= this.lostTouch && this.restarts.gaveWay;
    // Before the second question, which then shows whether that has left room for anyone else.
    if (pong && !ping.pid && !this.stopped.signal.aborted) this.restarts.keepOpen();
    const version = pong ? await this.restarts.makeWayFor(this.ask('zVERSION\0')) : undefined;
    if (this.stopped.signal.aborted) return;

    if (pong) this.answered(ping.pid || null, version);
    else if (ping.kind === 'silent' || ping.kind === 'backlog') this.keptSilent();
    else if (ping.kind === 'unreachable') this.failed(ping.detail);
    else if (ping.kind === 'answer') {
      this.failed(ping.text ? `answers PING with ${quote(ping.text)}` : 'closes the connection');
    }
    // Uneven, so that hosts which started together do not all ask at once.
    const pollMs = POLL_MS * (1 - Math.random() / 4);
    this.probeWithin(pong && this.state === 'up' ? pollMs : RETRY_MS);
    this.probing = false;
    if (!this.stopped.signal.aborted) this.arm();
  }

  private keptSilent(): void {
    const { timeoutMs, agesMs } = this.owner.load();
    const now = performance.now();
    const waitedMs = Math.max(now - this.pingUnansweredSince, ...agesMs);
    const silentMs = Math.min(waitedMs, now - this.lastVerdictAt);
    const patienceMs = this.everAnswered
      ? Math.max(timeoutMs, PROBE_LIMIT_MS / 2)
      : PROBE_LIMIT_MS / 2;
    if (this.state === 'down' || silentMs < patienceMs) return;
    this.lostTouch = true;
    this.enter('set_aside', 'does not answer', this.pid);
  }

  private answered(pid: number | null, version: Answer | undefined): void {
    if (version?.kind === 'answer' && /^ClamAV [^\0]{1,200}\0$/.test(version.text)) {
      this.version = spell(fromLatin1(version.text.slice(0, -1)));
    }

    const problem = this.judgeScans();
    this.enter(problem ? 'set_aside' : 'up', problem, pid);
    this.everAnswered = true;
    if (!problem && this.lostTouch) this.regainTouch();
    this.owner.answered(pid, this.version);
  }

  private regainTouch(): void {
    this.lostTouch = false;
    // Behind a proxy or systemd's socket, a restart is only a silence.
    if (this.unwatched) this.owner.restarted('may have restarted');
    this.unwatched = false;
    this.owner.backInTouch();
  }

  /** Why a scanner that answers PING is of no use all the same, if so. */
  private judgeScans(): string | null {
    const { timeoutMs, workers, agesMs } = this.owner.load();
    const now = performance.now();
    const timeouts = agesMs.reduce((sum, age) => sum + Math.floor(age / timeoutMs), 0);
    const keepsTimingOut =
      !this.lostTouch && timeouts >= TIMEOUTS_BEFORE_TRIAL && now - this.lastVerdictAt >= timeoutMs;
    const patienceMs = Math.max(PROBE_LIMIT_MS, timeoutMs / 2);
    const stalled = now - this.trialUnansweredSince >= patienceMs;

    if ((keepsTimingOut || stalled) && !this.onTrial && agesMs.length < workers) {
      void this.trial(stalled, patienceMs);
    }
    if (stalled) return 'answers PING but finishes no scan';
    const full = agesMs.filter((age) => age >= timeoutMs).length >= workers;
    return keepsTimingOut && full ? 'every worker is held by a scan that timed out' : null;
  }

  private async trial(stalled: boolean, patienceMs: number): Promise<void> {
    const began = performance.now();
    this.onTrial = true;
    this.trialUnansweredSince = Math.min(this.trialUnansweredSince, began);
    const answer = await this.ask(TRIAL, Math.max(TRIAL_LIMIT_MS, patienceMs));
    this.onTrial = false;
    if (answer.kind !== 'answer' || parseReply(answer.text, 'stream').kind === 'closed') return;
    // Prompt now, with an earlier trial still owed: what it was sent before is lost.
    if (stalled && performance.now() - began < patienceMs) this.lostTouch = true;
    this.gaveVerdict();
  }

  private enter(state: ScannerStatus['state'], problem: string | null, pid: number | null): void {
    const restarted =
      this.everAnswered && state !== 'down' && (this.state === 'down' || pid !== this.pid);
    const changed =
      state !== this.state || pid !== this.pid || (state === 'up' && !this.everAnswered);
    this.state = state;
    this.problem = problem;
    this.pid = pid;
    if (restarted) this.owner.restarted('restarted');
    if (changed) this.owner.changed();
  }
}
