// npm run soak [-- --minutes N --seed S]: steady load on the real daemon while clamd fails and
// filesystems come and go. Daemons are first killed and stopped for a third of that time. The last
// one then lives for all of it, so that a leak can show.
// Exits 1 if a promise was broken, and 2 if the run could not finish.
import { setTimeout as sleep } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { type Cell, formatCount, print, table } from '../../src/cli/output.js';
import { PrivateClamd } from '../../src/demo/private-clamd.js';
import { checkpointOf } from '../support/queue-files.js';
import { Daemon } from '../support/daemon.js';
import { compile, residentMiB, runInSandbox } from '../support/long-run.js';
import { until } from '../support/project.js';
import { Dice } from './dice.js';
import { Disturbances } from './disturbances.js';
import { handlesOf } from './handles.js';
import { type Check, DEADLINE_MS, type Footprint, judge, type Outcome } from './judge.js';
import { Ledger } from './ledger.js';
import { Lives } from './lives.js';
import { FAIL_CLOSED_PACE, FAIL_OPEN_PACE, Load, MAX_STRETCH } from './load.js';
import { buildSite } from './site.js';

const RESTARTS_SHARE = 1 / 3;
const WARM_UP_SECONDS = 25;
/** Longer than the daemon's interval between probes of clamd. */
const REST_MS = 5000;
const DRAIN_MS = 150_000;
const CACHE_ENTRIES = 1000;
const LISTED_CASES = 200;

function readOptions(): { minutes: number; seed: number } {
  const { values } = parseArgs({
    options: { minutes: { type: 'string', default: '20' }, seed: { type: 'string', default: '1' } },
  });
  const [minutes, seed] = [Number(values.minutes), Number(values.seed)];
  if (!(minutes > 0 && minutes <= 1440)) throw new Error('--minutes takes a number up to 1440.');
  if (!/^\d{1,9}$/.test(values.seed)) throw new Error('--seed takes up to nine digits.');
  return { minutes, seed };
}

async function printProgress(minute: number, daemon: Daemon): Promise<void> {
  const resident = `${Math.round(residentMiB(daemon.pid))} MiB resident`;
  const backlog = await daemon.status().then(
    ({ background }) => `${background.backlog} queued, for up to ${background.oldest_seconds} s`,
    () => 'then it was stopped',
  );
  print(`${minute} min: ${resident}, ${backlog}`);
}

/** Gives whether every promise was kept. */
function printVerdict(outcome: Outcome): boolean {
  const decisions = Object.entries(outcome.decisions)
    .filter(([, { allow, deny }]) => allow + deny > 0)
    .map(([reason, { allow, deny }]) => [reason, formatCount(allow), formatCount(deny)]);
  print(`\n${table(decisions, { header: ['Reason', 'Allowed', 'Denied'], right: [1, 2] })}`);
  const verdict = ({ kept }: Check): Cell => {
    if (kept === null) return 'apart';
    return kept ? { text: 'ok', style: 'green' } : { text: 'MISSED', style: 'red' };
  };
  const sections = Object.entries(judge(outcome));
  for (const [heading, checks] of sections) {
    print(`\n${heading}\n${table(checks.map((each) => [verdict(each), each.promise, each.seen]))}`);
    for (const { promise, cases = [] } of checks) {
      if (cases.length > 0) print(`\nAgainst "${promise}":`);
      for (const line of cases.slice(0, LISTED_CASES)) print(`  ${line}`);
      if (cases.length > LISTED_CASES) print(`  and ${cases.length - LISTED_CASES} more`);
    }
  }
  return sections.every(([, checks]) => checks.every(({ kept }) => kept !== false));
}

await runInSandbox(async (box) => {
  const { minutes, seed } = readOptions();
  const restartSeconds = Math.ceil(minutes * 60 * RESTARTS_SHARE);
  print(
    `${restartSeconds} s of restarts, a ${WARM_UP_SECONDS} s warm-up and a last life of ${minutes} min, seed ${seed}`,
  );
  process.umask(0o022);
  const loadSeconds = restartSeconds + WARM_UP_SECONDS + Math.ceil(minutes * 60);
  const limitSeconds = loadSeconds * MAX_STRETCH + 420;
  const site = buildSite(box);
  const program = compile(box, 'test/soak/openers.c');
  const failOpen = Load.prepare(box, program, site.failOpen, FAIL_OPEN_PACE);
  const failClosed = Load.prepare(box, program, site.failClosed, FAIL_CLOSED_PACE);
  const ledger = new Ledger(box, site.filesystems);
  const clamd = new PrivateClamd({ directory: box.scratch(), lifetimeSeconds: limitSeconds });
  box.defer(() => clamd.stop());
  await clamd.start();
  const policy = {
    watch: site.watch,
    scanner: { clamd_conf: clamd.confFile, timeout: `${DEADLINE_MS}ms` },
    cache: { entries: CACHE_ENTRIES },
  };
  const lives = await Lives.begin(Daemon.prepare(box, policy, { limitSeconds }), limitSeconds);
  const trouble = new Disturbances(box, lives, clamd, site.failOpen, new Dice(seed));

  let part = 0;
  const underLoad = async (seconds: number, options?: { restarts: boolean }) => {
    const partSeed = 3 * seed + part++;
    const opening = Promise.all([failOpen, failClosed].map((load) => load.run(seconds, partSeed)));
    let tick = 0;
    const upkeep = setInterval(() => {
      ledger.hear(lives.takeLines());
      ledger.settle();
      if (++tick % 60 === 0 && !lives.away && !lives.daemon.exit)
        void printProgress(tick / 60, lives.daemon);
    }, 1000);
    await Promise.all([
      trouble.during(opening, options),
      ledger.writeDuring(opening, partSeed),
    ]).finally(() => clearInterval(upkeep));
  };
  const atRest = async (): Promise<Footprint> => {
    const { daemon } = lives;
    // Before the rest, in which V8 may or may not shrink its heap by more than the slack.
    const loadedMiB = residentMiB(daemon.pid);
    const drained = async () =>
      (await daemon.status()).background.backlog === 0 || sleep(50, false);
    await until('the backlog to drain', drained, DRAIN_MS).catch(async (cause: unknown) => {
      const { background } = await daemon.status();
      const first = checkpointOf(daemon).files.slice(0, 5);
      throw new Error(`The backlog did not drain: ${JSON.stringify({ background, first })}`, {
        cause,
      });
    });
    await trouble.restartClamd();
    await sleep(REST_MS);
    return { ...(await handlesOf(daemon.pid)), residentMiB: loadedMiB };
  };
  const guardNow = async (): Promise<Footprint> => ({
    ...(await handlesOf(lives.guard.pid)),
    residentMiB: residentMiB(lives.guard.pid),
  });

  // The guard has stood in once already, for the first daemon.
  const guardBefore = await guardNow();
  await underLoad(restartSeconds, { restarts: true });
  await underLoad(WARM_UP_SECONDS);
  const before = await atRest();
  const earlierOpens = failOpen.total('opens');
  const began = performance.now();
  await underLoad(minutes * 60);
  const seconds = (performance.now() - began) / 1000;
  const [after, guardAfter] = await Promise.all([atRest(), guardNow()]);
  ledger.hear(lives.takeLines());

  const kept = printVerdict({
    ...{ minutes, seconds, site, failOpen, failClosed, ledger, lives, trouble },
    opens: failOpen.total('opens') - earlierOpens,
    decisions: await lives.decisions(),
    daemon: [before, after],
    guard: [guardBefore, guardAfter],
  });
  return kept ? 0 : 1;
});
