// npm run soak [-- --minutes N --seed S]: steady load on the real daemon while clamd fails and
// filesystems come and go. Exits 1 if a promise was broken, and 2 if the run could not finish.
import { setTimeout as sleep } from 'node:timers/promises';
import { getSystemErrorName, parseArgs } from 'node:util';
import { type Cell, formatCount, print, table } from '../../src/cli/output.js';
import { PrivateClamd } from '../../src/demo/private-clamd.js';
import { type Counters, FALLBACK_REASONS } from '../../src/model/decision.js';
import { Daemon } from '../support/daemon.js';
import { residentMiB, runInSandbox } from '../support/long-run.js';
import { Disturbances, type Outage } from './disturbances.js';
import { type Handles, handlesOf } from './handles.js';
import { Load, MAX_STRETCH, OPENERS, QUOTA_PER_MINUTE, type WrongAnswer } from './load.js';

const DEADLINE_MS = 2000;
const LATENESS_MS = 250;
/** Scans that queued up during an outage may still miss their deadline after it. */
const RECOVERY_MS = DEADLINE_MS;
const WARM_UP_SECONDS = 25;
/** Longer than the daemon's interval between probes of clamd. */
const REST_MS = 5000;
const CACHE_ENTRIES = 1000;
/** V8 sizes its heap by recent load, and malloc keeps some of what was freed. */
const MEMORY_SLACK_MIB = 16;

type Footprint = Handles & { residentMiB: number };

interface Outcome {
  minutes: number;
  /** These two begin after the warm-up. Everything else includes it. */
  opens: number;
  seconds: number;
  load: Load;
  trouble: Disturbances;
  counters: Counters;
  before: Footprint;
  after: Footprint;
}

type Check = [promise: string, kept: boolean, seen: string];

function excused({ start, end }: WrongAnswer, outages: Outage[]): boolean {
  return outages.some((outage) => end >= outage.start && start <= outage.end + RECOVERY_MS);
}

function examples(answers: WrongAnswer[]): string {
  const named = answers.slice(0, 3).map(({ path, error, start, end }) => {
    return `${path} ${error ? getSystemErrorName(-error) : 'opened'} in ${Math.round(end - start)} ms`;
  });
  return [formatCount(answers.length), ...named].join('; ');
}

function judge(outcome: Outcome): Check[] {
  const { minutes, opens, seconds, load, trouble, counters, before, after } = outcome;
  const leaks = load.wrong.filter(({ error }) => error === 0);
  const unexcused = leaks.filter((leak) => !excused(leak, trouble.outages));
  const refused = load.wrong.filter(({ error }) => error !== 0);
  const fallbacks = FALLBACK_REASONS.reduce((sum, why) => sum + counters.decisions[why].allow, 0);
  const slowestMs = Math.max(...load.tallies.map((tally) => tally.slowestMs));
  const counts = Object.entries(trouble.counts);
  const change = (field: keyof Footprint) =>
    `${Math.round(before[field])} to ${Math.round(after[field])}`;
  return [
    [
      `At least ${formatCount(Math.ceil(QUOTA_PER_MINUTE * minutes))} opens`,
      opens >= QUOTA_PER_MINUTE * minutes,
      `${formatCount(opens)} in ${Math.round(seconds)} s`,
    ],
    [
      'Every kind of disturbance happened',
      counts.every(([, count]) => count > 0),
      counts.map(([kind, count]) => `${count} ${kind}`).join(', '),
    ],
    [
      'Every kind of file was opened',
      (['denied', 'fresh', 'onVolumes'] as const).every((kind) => load.total(kind) > 0),
      `${formatCount(load.total('denied'))} denied, ${formatCount(load.total('fresh'))} fresh, ` +
        `${formatCount(load.total('onVolumes'))} on volumes`,
    ],
    [
      `No open took over ${DEADLINE_MS + LATENESS_MS} ms`,
      slowestMs <= DEADLINE_MS + LATENESS_MS,
      `slowest ${Math.round(slowestMs)} ms`,
    ],
    [
      'No more infected opens than counted fallbacks',
      leaks.length <= fallbacks,
      `${formatCount(leaks.length)} opened, ${formatCount(fallbacks)} fallbacks`,
    ],
    ['No infected open away from an outage', unexcused.length === 0, examples(unexcused)],
    ['No clean file denied, and no other error', refused.length === 0, examples(refused)],
    ['No more descriptors', after.descriptors <= before.descriptors, change('descriptors')],
    ['No more threads', after.threads <= before.threads, change('threads')],
    [
      `Resident memory within ${MEMORY_SLACK_MIB} MiB`,
      after.residentMiB <= before.residentMiB + MEMORY_SLACK_MIB,
      `${change('residentMiB')} MiB`,
    ],
  ];
}

function readOptions(): { minutes: number; seed: number } {
  const { values } = parseArgs({
    options: { minutes: { type: 'string', default: '20' }, seed: { type: 'string', default: '1' } },
  });
  const [minutes, seed] = [Number(values.minutes), Number(values.seed)];
  if (!(minutes > 0 && minutes <= 1440)) throw new Error('--minutes takes a number up to 1440.');
  if (!/^\d{1,9}$/.test(values.seed)) throw new Error('--seed takes up to nine digits.');
  return { minutes, seed };
}

await runInSandbox(async (box) => {
  const { minutes, seed } = readOptions();
  print(`${OPENERS} openers for ${minutes} min after a ${WARM_UP_SECONDS} s warm-up, seed ${seed}`);
  process.umask(0o022);
  const limitSeconds = Math.ceil(minutes * 60 + WARM_UP_SECONDS) * MAX_STRETCH + 120;
  const directory = box.mount('ext4', 'watched');
  const load = Load.prepare(box, directory);
  const clamd = new PrivateClamd({ directory: box.scratch(), lifetimeSeconds: limitSeconds });
  box.defer(() => clamd.stop());
  await clamd.start();
  const policy = {
    watch: [{ path: directory }],
    scanner: { clamd_conf: clamd.confFile, timeout: `${DEADLINE_MS}ms` },
    cache: { entries: CACHE_ENTRIES },
  };
  const daemon = await Daemon.start(box, policy, { limitSeconds });
  await daemon.waitForScanner();
  const trouble = new Disturbances(box, daemon, clamd, directory, seed);
  const atRest = async () => {
    // Before the rest, in which V8 may or may not shrink its heap by more than the slack.
    const loadedMiB = residentMiB(daemon.pid);
    await trouble.restartClamd();
    await sleep(REST_MS);
    return { ...(await handlesOf(daemon.pid)), residentMiB: loadedMiB };
  };

  await trouble.during(load.run(WARM_UP_SECONDS, 2 * seed));
  const before = await atRest();
  const warmUpOpens = load.total('opens');
  const began = performance.now();
  let minute = 0;
  const progress = setInterval(() => {
    daemon.log.splice(0, daemon.log.length - 100); // Only its end is wanted, should the daemon die.
    if (!daemon.exit) print(`${++minute} min: ${Math.round(residentMiB(daemon.pid))} MiB resident`);
  }, 60_000);
  await trouble.during(load.run(minutes * 60, 2 * seed + 1)).finally(() => clearInterval(progress));
  const seconds = (performance.now() - began) / 1000;
  const after = await atRest();
  const { counters } = await daemon.status();

  const opens = load.total('opens') - warmUpOpens;
  const checks = judge({ minutes, opens, seconds, load, trouble, counters, before, after });
  const decisions = Object.entries(counters.decisions)
    .filter(([, { allow, deny }]) => allow + deny > 0)
    .map(([reason, { allow, deny }]) => [reason, formatCount(allow), formatCount(deny)]);
  print(`\n${table(decisions, { header: ['Reason', 'Allowed', 'Denied'], right: [1, 2] })}\n`);
  const verdict = (kept: boolean): Cell =>
    kept ? { text: 'ok', style: 'green' } : { text: 'MISSED', style: 'red' };
  print(table(checks.map(([promise, kept, seen]) => [verdict(kept), promise, seen])));
  return checks.every(([, kept]) => kept) ? 0 : 1;
});
