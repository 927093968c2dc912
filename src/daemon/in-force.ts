// The policy that is in force, and all that replaces it: a reload, a pause, a user who is found late.
import { isDeepStrictEqual } from 'node:util';
import type { Coverage } from '../coverage/coverage.js';
import type { Gate } from '../gate/gate.js';
import type { GuardLink } from '../guard/link.js';
import type { Asker, PolicyChange } from '../model/audit.js';
import type { Events } from '../model/events.js';
import { messageOf } from '../model/printable.js';
import type { ReloadResult } from '../model/results.js';
import { BlockList } from '../policy/block-list.js';
import { changesBetween, sha256Of } from '../policy/identity.js';
import { withLateUsers } from '../policy/late-users.js';
import { PolicyError } from '../policy/load.js';
import type { Policy } from '../policy/policy.js';
import { keepRestartKeys } from '../policy/restart.js';
import type { Log } from '../report/log.js';
import type { ServiceNotifier } from '../report/service.js';
import type { ScanPool } from '../scan/pool.js';
import type { KnownVerdicts } from '../scan/verdicts/known.js';
import type { Verdicts } from '../scan/verdicts/verdicts.js';
import { Serial } from '../sys/serial.js';
import { Pause } from './pause.js';

/** Between two looks for the excluded users who are missing. It doubles each time. */
const FIRST_LOOK_MS = 2000;
const LAST_LOOK_MS = 300_000;

export interface PolicySource {
  file: string | null;
  load(): Promise<Policy>;
}

/** The parts that must be told of a new policy. The others ask for it when they need it. */
export interface Followers {
  log: Log;
  gate: Gate;
  pool: ScanPool;
  coverage: Coverage;
  known: KnownVerdicts;
  verdicts: Verdicts;
  guard: GuardLink;
  service: ServiceNotifier;
  summary(): string;
}

function bearingOnVerdicts({ allow, scanner, cache }: Policy): unknown {
  return [allow, scanner, cache];
}

export class InForce {
  /** `loaded`, or while a pause lasts, its watches in monitor mode. */
  current: Policy;
  sha256: string;
  readonly pause: Pause;
  private readonly changes = new Serial();
  private timer: NodeJS.Timeout | undefined;
  private stopping = false;

  constructor(
    private readonly events: Events,
    public loaded: Policy,
    private readonly source: PolicySource,
    private readonly followers: () => Followers,
  ) {
    this.current = loaded;
    this.sha256 = sha256Of(loaded);
    this.pause = new Pause(events, this.changes, () => this.refresh());
  }

  /** Call once the daemon has started. */
  noteMissingUsers(): void {
    for (const note of this.loaded.notes) this.events.emit('policy_note', note);
    this.lookForUsers(FIRST_LOOK_MS);
  }

  stop(): void {
    this.stopping = true;
    clearTimeout(this.timer);
    this.pause.stop();
  }

  reload(by: Asker): Promise<ReloadResult> {
    return this.changes.run(async () => {
      const parts = this.followers();
      parts.service.reloading();
      try {
        const { policy, needsRestart } = keepRestartKeys(this.loaded, await this.source.load());
        const { list, faults } = await BlockList.load(policy.block, parts.verdicts.blocked);
        if (faults.length > 0) throw new PolicyError(faults);
        if (this.stopping) throw new Error('the daemon is stopping');
        const changes = this.changesTo(policy, list);
        await this.adoptOrRollBack(policy, list);
        this.events.emit('trouble', 'block', null);
        this.events.emit('reloaded', needsRestart, changes, by);
        this.noteMissingUsers();
        return { ok: true, faults: [], needs_restart: needsRestart };
      } catch (error) {
        const faults = error instanceof PolicyError ? error.faults : [messageOf(error)];
        this.events.emit('reload_failed', faults, by);
        return { ok: false, faults, needs_restart: [] };
      } finally {
        await parts.service.ready(parts.summary());
      }
    });
  }

  /** The policy's hash covers the names of the block lists, but not what they hold. */
  private changesTo(policy: Policy, blocked: BlockList): PolicyChange[] {
    const changes = changesBetween(this.loaded, policy);
    const old = this.followers().verdicts.blocked;
    if (blocked.digest === old.digest) return changes;
    return [...changes, { key: 'blocked_hashes', before: old.size, after: blocked.size }];
  }

  private lookForUsers(afterMs: number): void {
    clearTimeout(this.timer);
    const before = this.loaded;
    if (before.notes.length === 0) return;
    const look = async (): Promise<void> => {
      const { policy, found, missing } = await withLateUsers(before);
      await this.changes.run(async () => {
        if (this.stopping || this.loaded !== before) return;
        if (found.length > 0) {
          this.loaded = policy;
          await this.refresh();
        }
        for (const name of found)
          this.events.emit(
            'policy_note',
            `The user "${name}" has been found, and is now excluded.`,
          );
        if (missing > 0) this.lookForUsers(Math.min(2 * afterMs, LAST_LOOK_MS));
      });
    };
    this.timer = setTimeout(() => void look(), afterMs);
  }

  /** For a change that bears on no verdict. */
  private async refresh(): Promise<void> {
    const parts = this.followers();
    this.current = this.pause.amend(this.loaded);
    await parts.coverage.setPolicy(this.current);
    await parts.guard.sync();
    parts.service.status(parts.summary());
  }

  private async adoptOrRollBack(policy: Policy, blocked: BlockList): Promise<void> {
    const { verdicts, coverage, guard } = this.followers();
    const old = [this.loaded, verdicts.blocked] as const;
    try {
      await this.adopt(policy, blocked);
    } catch (error) {
      // Some parts have the new policy by now, and verdicts may have been given under it.
      await this.adopt(...old).catch(() => coverage.retrySoon());
      throw error;
    } finally {
      await guard.sync();
    }
  }

  private async adopt(policy: Policy, blocked: BlockList): Promise<void> {
    const { log, gate, pool, coverage, known, verdicts } = this.followers();
    const stale =
      blocked.digest !== verdicts.blocked.digest ||
      !isDeepStrictEqual(bearingOnVerdicts(this.loaded), bearingOnVerdicts(policy));
    this.loaded = policy;
    this.current = this.pause.amend(policy);
    this.sha256 = sha256Of(policy);
    verdicts.blocked = blocked;
    log.setLevel(policy.log.level);
    pool.configure(policy.scanner);
    try {
      await Promise.all([coverage.setPolicy(this.current), known.configure()]);
    } finally {
      if (stale) await gate.forgetAll('policy', 'the policy changed');
    }
  }
}
