// The work that is timed under one gate after another, round by round.
import { randomInt } from 'node:crypto';
import { cpSync, readFileSync, rmSync } from 'node:fs';
import { basename, join } from 'node:path';
import { range } from '../support/long-run.js';
import { USER } from '../support/opener.js';
import { run, until } from '../support/project.js';
import type { FigureName, Figures } from './figures.js';
import { type Gate, type GateName, GATES, untilScanned, withScans } from './gates.js';
import { output, type Rig, WORKERS } from './rig.js';

export interface Workload {
  gates: readonly GateName[];
  /** The gates of a close target, which only many rounds can settle. Others skip most rounds. */
  everyRound?: readonly GateName[];
  /** Runs before each gate starts, so that no gate sees the files being made. */
  renew?(): void;
  measure(gate: Gate, figures: Figures): Promise<void>;
}

const SMALL_BYTES = 1024;
const LARGE_BYTES = 2 ** 20;
const LOG_BYTES = 4 * 2 ** 20;
const PAIR = ['none', 'fangate'] as const;
const SCANNERS = ['none', 'clamonacc', 'fangate'] as const;

function seen(rig: Rig, figure: FigureName, directory: string, uid: number): Workload {
  const files = 100;
  rig.fill(directory, files, SMALL_BYTES, uid);
  return {
    gates: GATES,
    everyRound: GATES,
    async measure({ name, daemon }, figures) {
      await rig.time('open', directory, { files });
      await untilScanned(daemon);
      await rig.time('open', directory, { files });
      const timing = await rig.time('open', directory, { files, seconds: rig.scaled(0.1) });
      figures.add(figure, name, timing.medianUs, timing.p99Us);
    },
  };
}

function firstOpens(rig: Rig, figure: FigureName, processes: number): Workload {
  const directory = join(rig.watched, figure);
  const [lead, files] = [40, rig.scaled(processes === 1 ? 600 : 1200)];
  const warmUp = rig.prepareWarmUp();
  const renew = () => {
    rmSync(directory, { recursive: true, force: true });
    rig.fill(directory, files + lead, SMALL_BYTES, USER);
  };
  return {
    gates: SCANNERS,
    renew,
    async measure({ name, daemon }, figures) {
      if (daemon) await warmUp();
      for (const subject of name === 'none' ? (['ask', 'session'] as const) : [name]) {
        if (subject === 'session') renew();
        const operation = subject === 'ask' || subject === 'session' ? subject : 'open';
        await rig.time(operation, directory, { first: files, files: lead, processes });
        const work = () => rig.time(operation, directory, { files, processes });
        const timing = await (daemon ? withScans(daemon, files, work) : work());
        figures.add(figure, subject, timing.count / timing.seconds, timing.p99Us);
      }
    },
  };
}

function append(rig: Rig): Workload {
  const directory = join(rig.watched, 'append');
  return {
    gates: SCANNERS,
    renew: () => rig.fill(directory, 1, LOG_BYTES, USER),
    async measure({ name }, figures) {
      const timing = await rig.time('append', directory, {
        passes: name === 'clamonacc' ? 3 : 2000,
      });
      figures.add('append', name, timing.medianUs, timing.p99Us);
    },
  };
}

/** clamd works as hard in both halves. Only in the second do its scans pass through fangate. */
function busy(rig: Rig): Workload {
  const [files, processes, seconds] = [100, WORKERS + 2, rig.quick ? 0.5 : 1];
  const small = rig.fill(join(rig.watched, 'busy-small'), files, SMALL_BYTES, USER);
  const gated = rig.fill(join(rig.watched, 'busy-large'), processes, LARGE_BYTES, USER);
  // Each opener is another user, since fangate never gives one user all of its workers.
  run('chmod', '-R', 'a+w', gated);
  const ungated = rig.fill(rig.box.scratch(), processes, LARGE_BYTES, USER);
  const slowScans = { files: processes, processes, change: true, seconds: seconds + 0.3 };
  return {
    gates: ['fangate'],
    async measure({ daemon }, figures) {
      const reopen = () => rig.time('open', small, { files, seconds });
      const reopenWhenFull = async () => {
        const full = async () => (await daemon!.status()).scanner.scanners[0]!.busy >= WORKERS;
        await until('every worker to be busy', full, 5000);
        return reopen();
      };
      await rig.time('open', small, { files });
      const [, elsewhere] = await Promise.all([rig.time('ask', ungated, slowScans), reopen()]);
      figures.add('busy-elsewhere', 'fangate', elsewhere.p99Us);
      const [, waiting] = await Promise.all([
        rig.time('open', gated, { ...slowScans, uid: USER }),
        reopenWhenFull(),
      ]);
      figures.add('busy-waiting', 'fangate', waiting.p99Us);

      // The same openers wait, but the processors are free.
      rig.clamd.freeze();
      const [, frozen] = await Promise.all([
        rig.time('open', gated, { ...slowScans, uid: USER }),
        reopenWhenFull().finally(() => rig.clamd.thaw()),
      ]);
      figures.add('busy-frozen', 'fangate', frozen.medianUs, frozen.p99Us);
    },
  };
}

/** Openers wait on a frozen clamd, so the processors are free. */
function besideCrowd(rig: Rig): Workload {
  const [files, waiters] = [100, 200];
  const places = {
    'crowd-seen': rig.fill(join(rig.watched, 'crowd-seen'), files, SMALL_BYTES, USER),
    'crowd-excluded': rig.fill(join(rig.excluded, 'crowd'), files, SMALL_BYTES, USER),
    'crowd-outside': rig.fill(join(rig.disk, 'crowd-outside'), files, SMALL_BYTES, USER),
  };
  const unseen = join(rig.watched, 'crowd-unseen');
  return {
    gates: ['fangate'],
    everyRound: ['fangate'],
    renew: () => rig.fill(unseen, waiters, SMALL_BYTES, USER),
    async measure({ daemon }, figures) {
      await rig.time('open', places['crowd-seen'], { files });
      rig.clamd.freeze();
      const waiting = rig.time('open', unseen, { files: waiters, processes: waiters });
      const allWait = async () =>
        (await daemon!.status()).counters.held_descriptors === 2 * waiters;
      try {
        await until('the crowd', allWait, 3000);
        for (const [figure, directory] of Object.entries(places)) {
          const timing = await rig.time('open', directory, { files, seconds: rig.scaled(0.1) });
          figures.add(figure as FigureName, 'fangate', timing.medianUs, timing.p99Us);
        }
        if (!(await allWait())) throw new Error('The crowd left before the timing ended.');
      } finally {
        rig.clamd.thaw();
        await waiting;
      }
    },
  };
}

function firstMonitored(rig: Rig): Workload {
  const [directory, files] = [join(rig.watched, 'first-monitored'), rig.scaled(1500)];
  return {
    gates: ['none', 'notify', 'monitor'],
    renew: () => rig.fill(directory, files, SMALL_BYTES, USER),
    async measure({ name, daemon }, figures) {
      const timing = await rig.time('open', directory, { files });
      figures.add('first-monitored', name, timing.medianUs, timing.p99Us);
      await untilScanned(daemon);
    },
  };
}

/** Does the work once to warm every cache, and times the second run. */
function secondRun(figure: FigureName, work: () => Promise<unknown>): Workload {
  return {
    gates: SCANNERS,
    async measure({ name }, figures) {
      await work();
      const start = performance.now();
      await work();
      figures.add(figure, name, performance.now() - start);
    },
  };
}

function grep(rig: Rig): Workload {
  const tree = join(rig.watched, 'grep');
  cpSync(`/usr/include/linux${rig.quick ? '/netfilter' : ''}`, tree, { recursive: true });
  run('chown', '-R', `${USER}`, tree);
  return secondRun('grep', () => output('grep', ['-rc', '--include=*.h', 'define', tree]));
}

/** A user's sources and temporary files, and root's headers, all below the watch. */
function build(rig: Rig): Workload {
  const project = join(rig.watched, 'build');
  const includes = ['stdio', 'stdlib', 'string'].map((name) => `#include <${name}.h>\n`).join('');
  const routine = (name: string, n: number) => `
    long ${name}(const char* text, FILE* log) {
      long sum = BUILD + ${n};
      for (size_t i = 0; i < strlen(text); i++) sum = sum * ${n + 31} + (text[i] ^ (i % ${n + 3}));
      if (sum % 7 == 0) fprintf(log, "%ld\\n", strtol(text, NULL, 10));
      return sum;
    }`;
  const units = range(rig.quick ? 2 : 8).map((unit) => {
    const code = range(10).map((n) => routine(`f${unit}_${n}`, n));
    if (unit === 0) code.push('\nint main(void) { return 0; }\n');
    rig.box.write(join(project, `${unit}.c`), includes + code.join(''), { uid: USER });
    return `${unit}.o`;
  });
  const sysroot = rig.box.mkdir(join(rig.watched, 'sysroot'));
  const headers = run('cc', '-O2', '-M', join(project, '0.c')).match(/\/usr\/include\/\S+/g)!;
  run('cp', '--parents', '--dereference', ...new Set(headers), sysroot);
  const rules = `CFLAGS = -O2 -isysroot ${sysroot}\nprogram: ${units.join(' ')}\n\tcc -o $@ $^\n`;
  rig.box.write(join(project, 'Makefile'), rules, { uid: USER });
  const env = { PATH: process.env['PATH'], TMPDIR: rig.box.mkdir(join(project, 'tmp')) };
  const asUser = [`--reuid=${USER}`, `--regid=${USER}`, '--clear-groups'];
  // No two builds write the same bytes, or all but the first would find their verdicts known.
  const make = () => {
    const unique = `CPPFLAGS=-DBUILD=${randomInt(2 ** 40)}`;
    return output('setpriv', [...asUser, 'make', '-Bj2', '-C', project, unique], env);
  };
  return { ...secondRun('build', make), everyRound: PAIR };
}

function spawn(rig: Rig): Workload {
  const directory = join(rig.watched, 'spawn');
  rig.box.write(join(directory, '0'), readFileSync('/bin/true'));
  return secondRun('spawn', () => rig.time('spawn', directory, { passes: rig.scaled(1000) }));
}

/** The program, its loader and its libraries are all on the marked filesystem. */
function spawnOutside(rig: Rig): Workload {
  const directory = rig.box.mkdir(join(rig.disk, 'spawn-outside'));
  const libraries = rig.box.mkdir(join(directory, 'lib'));
  const needed = run('ldd', '/bin/true').match(/\/\S+/g)!;
  run('cp', '--dereference', ...needed, libraries);
  const loader = join(libraries, basename(needed.find((path) => path.includes('/ld-'))!));
  const source = rig.box.write(join(directory, 'true.c'), 'int main(void) { return 0; }\n');
  run(
    'cc',
    '-O2',
    `-Wl,-rpath,${libraries},--dynamic-linker,${loader}`,
    '-o',
    join(directory, '0'),
    source,
  );
  const work = () => rig.time('spawn', directory, { passes: rig.scaled(1000) });
  return { ...secondRun('spawn-outside', work), gates: PAIR, everyRound: PAIR };
}

/** Each makes its files when called. */
export const WORKLOADS: Record<string, (rig: Rig) => Workload> = {
  'seen-root': (rig) => seen(rig, 'seen-root', join(rig.watched, 'seen-root'), 0),
  'seen-user': (rig) => seen(rig, 'seen-user', join(rig.watched, 'seen-user'), USER),
  excluded: (rig) => seen(rig, 'excluded', rig.excluded, USER),
  outside: (rig) => seen(rig, 'outside', join(rig.disk, 'outside'), USER),
  'first-1': (rig) => firstOpens(rig, 'first-1', 1),
  'first-8': (rig) => firstOpens(rig, 'first-8', 8),
  append,
  busy,
  crowd: besideCrowd,
  'first-monitored': firstMonitored,
  grep,
  build,
  spawn,
  'spawn-outside': spawnOutside,
};
