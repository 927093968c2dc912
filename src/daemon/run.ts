// The daemon's life as a process: its signals, and its end.
import { addon } from '../sys/addon.js';
import { DEFAULT_POLICY_FILE } from '../policy/defaults.js';
import { loadPolicy, policyForWatches } from '../policy/load.js';
import { Log } from '../report/log.js';
import { messageOf } from '../model/printable.js';
import { Daemon } from './daemon.js';
import type { PolicySource } from './in-force.js';
import { requireFanotify } from '../sys/privileges.js';

const FLUSH_MS = 400;

function sourceOf(config: string | undefined, watch: string[]): PolicySource {
  if (watch.length > 0)
    return { file: config ?? null, load: () => policyForWatches(watch, config) };
  const file = config ?? DEFAULT_POLICY_FILE;
  return { file, load: () => loadPolicy(file) };
}

/** Throws if the daemon cannot start. Once it has, only the end of the process ends this. */
export async function runDaemon(options: { config?: string; watch: string[] }): Promise<never> {
  const source = sourceOf(options.config, options.watch);
  const policy = await source.load();
  const features = requireFanotify();
  const log = new Log(policy.log.level);
  const daemon = new Daemon(policy, source, features, log);

  let ending: Promise<never> | undefined;
  const end = (status: number): Promise<never> =>
    (ending ??= (async () => {
      await daemon.stop();
      await daemon.sayStopped();
      await log.flush(FLUSH_MS);
      return addon().exitNow(status);
    })());

  const started = daemon.start();
  for (const signal of ['SIGTERM', 'SIGINT']) process.on(signal, () => void end(0));
  process.on(
    'SIGHUP',
    () =>
      void started.then(
        () => daemon.reload(null),
        () => undefined,
      ),
  );
  // Without a listener this signal would open Node's debugger, as root.
  process.on('SIGUSR1', () => undefined);
  process.on('uncaughtException', (error) => {
    log.event('fatal', `Stopping after an internal error: ${messageOf(error)}`, {
      stack: error.stack,
    });
    void end(1);
  });

  try {
    await started;
  } catch (error) {
    await (ending ?? daemon.stop());
    throw error;
  }
  return new Promise(() => undefined);
}
