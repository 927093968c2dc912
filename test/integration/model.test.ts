// No open's answer may disagree with the file's content, whatever users have done to the file.
//
//   FANGATE_MODEL_OPS=100000   operations on each filesystem, for a long run
//   FANGATE_MODEL_SEED=7       other operations
import { expect, test } from 'vitest';
import { FALLBACK_REASONS } from '../../src/model/decision.js';
import { Daemon } from '../support/daemon.js';
import { nativeFault } from '../support/faults.js';
import { testSandbox } from '../support/fixtures.js';
import { Disagreement, type Watcher, World } from '../support/model.js';
import type { Filesystem } from '../support/sandbox.js';
import { startClamd } from '../support/protect.js';

const SHORT_RUN = 4000;
const OPERATIONS = Number(process.env['FANGATE_MODEL_OPS'] ?? SHORT_RUN);
const SEED = Number(process.env['FANGATE_MODEL_SEED'] ?? 1);
const LIMIT_SECONDS = 120 + Math.ceil(OPERATIONS / 100);
/** They run at once on one filesystem, and so reuse each other's inode numbers. */
const WORLDS = 4;

async function runModel(
  type: Filesystem,
  operations: number,
  env: Record<string, string> = {},
  strict = false,
) {
  const box = testSandbox();
  const clamd = await startClamd(box, { lifetimeSeconds: LIMIT_SECONDS });
  const disk = box.mount(type, 'disk');
  const watcher: Watcher = {
    settled: () => daemon.status(),
    awaitReport:
      (since = daemon.log.length) =>
      (path) =>
        daemon
          .waitForLog(
            { event: 'detection', path },
            { since, limitMs: env['FANGATE_FAULT'] ? 1000 : 30_000 },
          )
          .then(Boolean, () => false),
  };
  const worlds = Array.from(
    { length: WORLDS },
    (_, at) => new World(`${disk}/${at}`, SEED * WORLDS + at, strict ? null : watcher),
  );
  for (const world of worlds) world.start(box);
  const policy = {
    watch: worlds.map((_, at) => ({ path: `${disk}/${at}/watched` })),
    scanner: { clamd_conf: clamd.confFile, timeout: '60s' },
    fallback: { error: strict ? 'deny' : 'allow' },
  };
  const daemon = await Daemon.start(box, policy, { env, limitSeconds: LIMIT_SECONDS });
  await daemon.waitForScanner();

  const failures: unknown[] = [];
  await Promise.all(
    worlds.map(async (world) => {
      for (let done = 0; done < operations / WORLDS && failures.length === 0; done++) {
        await world.step().catch((error) => failures.push(error));
      }
    }),
  );
  const { decisions, ignored_directories } = (await daemon.status()).counters;
  await daemon.stop();

  // A disagreement counts only if the model is right about the files, and every open had a verdict.
  for (const reason of FALLBACK_REASONS)
    expect(decisions[reason], reason).toEqual({ allow: 0, deny: 0 });
  const counts = Object.fromEntries(
    worlds[0]!.kinds.map((kind) => [
      kind,
      worlds.reduce((sum, world) => sum + (world.counts[kind] ?? 0), 0),
    ]),
  );
  for (const { real, model } of worlds.map((world) => world.contents()))
    expect(real, String(failures[0])).toEqual(model);
  if (failures.length > 0) throw failures[0];
  return { counts, decisions, ignored_directories };
}

const timeout = LIMIT_SECONDS * 1000;

test.each(['tmpfs', 'ext4'] as const)(
  `on %s, every open in ${OPERATIONS} random operations agrees with the file's content`,
  { timeout },
  async (type) => {
    const { counts, decisions, ignored_directories } = await runModel(type, OPERATIONS);
    if (OPERATIONS > SHORT_RUN) console.log(type, counts, decisions);
    // The run did everything, and the cache took part in it.
    for (const [kind, count] of Object.entries(counts)) expect(count, kind).toBeGreaterThan(0);
    expect(ignored_directories).toBeGreaterThanOrEqual(WORLDS);
    expect(decisions.cached_clean.allow).toBeGreaterThan(OPERATIONS / 100);
    expect(decisions.cached_infected.deny).toBeGreaterThan(OPERATIONS / 100);
  },
);

test.each(['leases', 'fine_timestamps', 'evictable_marks,directory_events,open_flags'])(
  'every open agrees on a kernel without %s',
  { timeout },
  async (features) => {
    const { counts } = await runModel('ext4', SHORT_RUN / 2, { FANGATE_DISABLE: features });
    expect(counts['denied']).toBeGreaterThan(100);
  },
);

test(
  'beside a deny fallback, a directory that a user moves in is never open for a moment',
  { timeout },
  async () => {
    const { counts } = await runModel('ext4', SHORT_RUN / 2, {}, true);
    expect(counts['swap directories']).toBeGreaterThan(10);
  },
);

// A run ends at its first disagreement, long before this many operations.
test.each(['ignore_writers', 'ignore_stamps', 'ignore_closes', 'keep_directory_marks'] as const)(
  'the model catches a daemon that is broken with %s',
  { timeout },
  async (fault) => {
    await expect(runModel('tmpfs', 5 * SHORT_RUN, nativeFault(fault))).rejects.toThrow(
      Disagreement,
    );
  },
);
