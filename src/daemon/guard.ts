// The guard's life as a process: its wiring, its signals, and its end.
import { EventEmitter } from 'node:events';
import { resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { ControlClient } from '../control/client.js';
import { decisionOf } from '../detections/decisions.js';
import { closeFile, Gate } from '../gate/gate.js';
import { guardSocketOf } from '../guard/protocol.js';
import { GuardServer } from '../guard/server.js';
import { StandIn } from '../guard/stand-in.js';
import type { Events } from '../model/events.js';
import { messageOf } from '../model/printable.js';
import { isGuarded } from '../model/watch.js';
import { DEFAULT_POLICY_FILE } from '../policy/defaults.js';
import { loadPolicy } from '../policy/load.js';
import { Log } from '../report/log.js';
import { logGuardEvents } from '../report/logging.js';
import { ServiceNotifier } from '../report/service.js';
import { addon } from '../sys/addon.js';
import { requireFanotify } from '../sys/privileges.js';

const FLUSH_MS = 400;
const BEAT_MS = 2000;
/** With or without a service manager, since that may itself be waiting. */
const KILL_AFTER_MS = 10_000;
const DAEMON_ANSWER_MS = 1000;

async function beat(gate: Gate, service: ServiceNotifier): Promise<never> {
  for (;;) {
    addon().killAfter(KILL_AFTER_MS);
    service.watchdog();
    await sleep(Math.min(BEAT_MS, service.watchdogIntervalMs ?? BEAT_MS));
    await gate.ping();
  }
}

/** Throws if the guard cannot start. Returns only if it is not needed, and `ifNeeded` is set. */
export async function runGuard(options: { config?: string; ifNeeded?: boolean }): Promise<number> {
  const file = resolve(options.config ?? DEFAULT_POLICY_FILE);
  const policy = await loadPolicy(file);
  const service = new ServiceNotifier();
  if (options.ifNeeded && !policy.watch.some(isGuarded)) {
    await service.ready('No watch has fallback.stopped: deny');
    return 0;
  }
  const features = requireFanotify();
  const log = new Log(policy.log.level);
  const events: Events = new EventEmitter();
  const gate = new Gate(events);
  const standIn = new StandIn(events, gate, features, policy, file);
  const server = new GuardServer(events, standIn);
  logGuardEvents(events, log, standIn.coverage);
  const summary = (shut: boolean): string => (shut ? 'Standing in for the daemon' : 'Standing by');
  let status = '';
  events.on('standing_in', (shut) => service.status((status = summary(shut))));

  // The kernel lets every waiting opener go with the process.
  const end = async (code: number): Promise<never> => {
    await service.ready(status);
    service.stopping();
    server.stop();
    log.event('guard', 'The guard has stopped: it keeps no watch shut.', { state: 'stopped' });
    await log.flush(FLUSH_MS);
    return addon().exitNow(code);
  };
  const reload = (): Promise<void> =>
    loadPolicy(file).then(
      (next) => standIn.adopt(next),
      (error: unknown) => void events.emit('reload_failed', [messageOf(error)], null),
    );

  events.on('coverage_checked', (watches) => {
    if (options.ifNeeded && watches.every((watch) => watch.events.length === 0)) void end(0);
  });

  await server.claim(guardSocketOf(policy));
  for (const signal of ['SIGTERM', 'SIGINT']) process.on(signal, () => void end(0));
  // Without a listener this signal would open Node's debugger, as root.
  process.on('SIGUSR1', () => undefined);
  process.on('uncaughtException', (error) => {
    log.event('fatal', `The guard is stopping after an internal error: ${messageOf(error)}`, {
      stack: error.stack,
    });
    void end(1);
  });
  gate.start(standIn.coverage.rules(), {
    scan: (_message, fd) => closeFile(fd, true),
    decision: (message, fd) => {
      closeFile(fd, true);
      events.emit('decision', decisionOf(message));
    },
  });
  const beating = beat(gate, service);
  await standIn.coverage.start();
  process.on('SIGHUP', () => void reload());
  server.start();
  // A daemon that is asked for its status looks for the guard, which then need mark nothing.
  await new ControlClient(policy.control.socket)
    .ask({ command: 'status' }, DAEMON_ANSWER_MS)
    .catch(() => undefined);
  await standIn.settle();
  await service.ready(status);
  return beating;
}
