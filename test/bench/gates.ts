// Puts one gate at a time on the rig's filesystem, and proves that it is at work.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { eicar } from '../../src/demo/samples.js';
import { FALLBACK_REASONS } from '../../src/model/decision.js';
import { Daemon } from '../support/daemon.js';
import { Opener, OTHER_USER, tryOpen } from '../support/opener.js';
import { run, until } from '../support/project.js';
import { LIMIT_SECONDS, type Rig, WORKERS } from './rig.js';

export const GATES = [
  'none',
  'ignore',
  'directory',
  'allow',
  'probe',
  'clamonacc',
  'fangate',
  'notify',
  'monitor',
] as const;
export type GateName = (typeof GATES)[number];

export interface Gate {
  name: GateName;
  /** fangate alone has one. */
  daemon?: Daemon;
  /** Throws if the gate did not do its job to the end. */
  stop(): Promise<void>;
}

async function expectInfected(rig: Rig, gate: string, expected: 'ok' | 'EPERM'): Promise<void> {
  const result = await tryOpen(rig.infected);
  if (result !== expected) throw new Error(`Under ${gate}, opening EICAR gave ${result}.`);
}

/** Starts a program that dies with this process, or at the time limit. */
function background(rig: Rig, program: string, ...args: string[]) {
  const child = spawn('setpriv', ['--pdeathsig', 'KILL', program, ...args], {
    timeout: LIMIT_SECONDS * 1000,
    killSignal: 'SIGKILL',
  });
  let text = '';
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (data) => (text += data));
  const closed = once(child, 'close');
  const end = async (signal: NodeJS.Signals) => (child.kill(signal), await closed, text);
  const running = { stop: () => end('SIGKILL') };
  rig.box.daemons.add(running);
  child.on('close', () => rig.box.daemons.delete(running));
  const waitFor = (ready: (text: string) => unknown) =>
    until(program, () => {
      if (child.exitCode !== null) throw new Error(`${program} ended: ${text}`);
      return ready(text);
    });
  return { waitFor, end };
}

/** A floor allows everything, so its proof is the number of events that it saw. */
async function startFloor(
  rig: Rig,
  name: 'ignore' | 'directory' | 'allow' | 'probe' | 'notify',
): Promise<Gate> {
  const start = async () => {
    const floor = background(rig, rig.floorProgram, name, rig.disk, `${LIMIT_SECONDS}`);
    await floor.waitFor((text) => text.includes('ready'));
    return floor;
  };
  const trial = await start();
  for (let turn = 0; turn < 3; turn++) await expectInfected(rig, name, 'ok');
  const events = Number((await trial.end('SIGTERM')).replace('ready', ''));
  // Opens that nobody answers may not all have been read.
  if (
    name === 'notify' ? !(events > 0) : events !== (['ignore', 'directory'].includes(name) ? 1 : 3)
  ) {
    throw new Error(`The ${name} floor saw ${events} events for three opens of one file.`);
  }
  const floor = await start();
  const stop = async () => {
    const text = await floor.end('SIGTERM');
    if (!/^ready\n\d+\n$/.test(text)) throw new Error(`The ${name} floor failed: ${text}`);
  };
  return { name, stop };
}

/** Puts an infected file in every directory that a gate should cover. */
function plantCanaries(rig: Rig): string[] {
  const directories = run('find', rig.watched, '-type', 'd').trim().split('\n');
  return directories
    .filter((directory) => !directory.startsWith(rig.excluded))
    .map((directory) => rig.box.write(join(directory, 'canary'), eicar()));
}

/** It marks each directory below the include path, and no mount or filesystem. */
export async function startClamonacc(rig: Rig): Promise<Gate> {
  rig.box.checkWatch(rig.watched);
  const conf = join(rig.box.scratch(), 'clamonacc.conf');
  const settings = [
    `OnAccessIncludePath ${rig.watched}`,
    `OnAccessExcludePath ${rig.excluded}`,
    'OnAccessPrevention yes',
    `OnAccessMaxThreads ${WORKERS}`,
    `OnAccessExcludeUID ${OTHER_USER}`, // It will not start without one. No opener has this uid.
  ];
  writeFileSync(conf, `${readFileSync(rig.clamd.confFile, 'utf8')}${settings.join('\n')}\n`);
  const canaries = plantCanaries(rig);
  const clamonacc = background(rig, 'clamonacc', '--foreground', '--fdpass', '-c', conf);
  // It gives no sign when it has marked every directory, so each must deny its own canary.
  const opener = Opener.start(rig.box);
  for (const canary of canaries) {
    await clamonacc.waitFor(async () => (await opener.open(canary)) === 'EPERM');
  }
  await opener.stop();
  const stop = async () => {
    await expectInfected(rig, 'clamonacc', 'EPERM');
    await clamonacc.end('SIGKILL');
    for (const canary of canaries) rmSync(canary);
  };
  return { name: 'clamonacc', stop };
}

/** The default policy, with one exclusion for the workload that needs it, and no stored verdicts yet. */
export function spawnFangate(rig: Rig, watch = rig.watched, more = {}): Daemon {
  const policy = {
    watch: [{ path: watch }],
    exclude: { paths: [`${rig.excluded}/**`] },
    scanner: { clamd_conf: rig.clamd.confFile },
    ...more,
  };
  return Daemon.spawn(rig.box, policy, { limitSeconds: LIMIT_SECONDS });
}

export async function startFangate(rig: Rig, more = {}): Promise<Required<Gate>> {
  const daemon = spawnFangate(rig, rig.watched, more);
  await daemon.waitForLog({ event: 'started' });
  await until('a scanner', async () => (await daemon.status()).state === 'protecting');
  await expectInfected(rig, 'fangate', 'EPERM');
  const stop = async () => {
    await expectInfected(rig, 'fangate', 'EPERM');
    const { decisions } = (await daemon.status()).counters;
    await daemon.stop();
    const reason = FALLBACK_REASONS.find((each) => decisions[each].allow > 0);
    if (reason) throw new Error(`fangate fell back (${reason}), so its figures would flatter it.`);
  };
  return { name: 'fangate', daemon, stop };
}

/** How many files this daemon has sent to clamd. */
export async function scansBy(daemon: Daemon): Promise<number> {
  return (await daemon.status()).scanner.scans;
}

/** Throws unless `work` costs this many scans: with any other number, it times something else. */
export async function withScans<T>(
  daemon: Daemon,
  expected: number,
  work: () => Promise<T>,
): Promise<T> {
  const before = await scansBy(daemon);
  const result = await work();
  const scans = (await scansBy(daemon)) - before;
  if (scans !== expected) throw new Error(`Work meant to cost ${expected} scans cost ${scans}.`);
  return result;
}

/** Its proof is the line that it logs. */
export async function startMonitor(rig: Rig): Promise<Required<Gate>> {
  const daemon = spawnFangate(rig, rig.watched, { mode: 'monitor' });
  await daemon.waitForLog({ event: 'started' });
  await daemon.waitForScanner();
  const expectReport = async () => {
    const since = daemon.log.length;
    await expectInfected(rig, 'monitor mode', 'ok');
    await daemon.waitForLog({ event: 'detection', path: rig.infected }, { since });
  };
  await expectReport();
  const stop = async () => {
    await expectReport();
    await daemon.stop();
    if (daemon.lines({ event: 'overflow' }).length > 0)
      throw new Error('fangate lost events, so its figures would flatter it.');
  };
  return { name: 'monitor', daemon, stop };
}

export async function untilScanned(daemon: Daemon | undefined): Promise<void> {
  // An open that is only heard of takes a moment to become work.
  if (daemon?.policy['mode'] !== 'monitor') return;
  await sleep(150);
  const done = async () => {
    const { background, counters } = await daemon.status();
    return background.backlog + counters.held_descriptors === 0;
  };
  await until('the background scans', done, 120_000);
}

export async function startGate(rig: Rig, name: GateName): Promise<Gate> {
  await expectInfected(rig, 'no gate', 'ok');
  if (name === 'none') return { name, stop: async () => {} };
  if (name === 'fangate') return startFangate(rig);
  if (name === 'monitor') return startMonitor(rig);
  return name === 'clamonacc' ? startClamonacc(rig) : startFloor(rig, name);
}
