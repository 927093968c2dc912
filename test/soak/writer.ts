// A user who puts files into one filesystem's watches at a steady pace, moves them about, and has
// some of them read. It knows nothing of the daemon, and goes on until its input is closed.
//
//   writer.ts TOP SEED
import { execFile } from 'node:child_process';
import { linkSync, mkdirSync, renameSync, unlinkSync, writeFileSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import { eicar } from '../../src/demo/samples.js';
import { codeOf, messageOf } from '../../src/model/printable.js';
import { USER } from '../support/opener.js';
import { nowMs } from './clock.js';
import { Dice } from './dice.js';
import { type Manner, MANNERS, OUTSIDE, type WriterReport, type Written } from './written.js';

const PERIOD_MS = 60;
const READ_PERIOD_MS = 500;
const INFECTED_SHARE = 1 / 3;
/** The others can be found only by their writes. */
const READ_SHARE = 1 / 2;

const [top, seed] = [process.argv[2]!, Number(process.argv[3])];
const outside = join(top, OUTSIDE);
const dice = new Dice(seed);
const toRead: string[] = [];
let serial = 0;

function report(what: WriterReport): void {
  process.stdout.write(`${JSON.stringify(what)}\n`);
}

function chance(share: number): boolean {
  return dice.between(top, 0, 1) < share;
}

function create(directory: string, watch: Written['watch'], manner: Manner): Written {
  const infected = chance(INFECTED_SHARE);
  const path = join(directory, `${infected ? 'infected' : 'clean'}-${seed}-${serial++}`);
  const start = nowMs();
  writeFileSync(path, infected ? eicar() : `${path}\n`, { flag: 'wx' });
  return { infected, watch, manner, start, end: start, names: [path], kept: [path], litter: [] };
}

/** Makes one change to a file's names, unless the quarantine has been quicker. */
function change(file: Written, act: () => void, kept: string[]): void {
  try {
    act();
  } catch (error) {
    if (codeOf(error) === 'ENOENT' && file.infected && file.watch === 'quarantining') return;
    throw error;
  }
  file.kept = kept;
  file.names = [...new Set([...file.names, ...kept])];
}

function putDirectory(watch: Written['watch']): Written[] {
  const name = `directory-${seed}-${serial++}`;
  const [from, to] = [join(outside, name), join(top, watch, name)];
  mkdirSync(join(from, 'below'), { recursive: true });
  const files = ['below', 'below', '.'].map((part) =>
    create(join(from, part), watch, 'in a directory'),
  );
  renameSync(from, to);
  return files.map((file) => {
    const path = to + file.names[0]!.slice(from.length);
    const litter = [...new Set([dirname(path), to])];
    return { ...file, names: [...file.names, path], kept: [path], litter };
  });
}

async function put(watch: Written['watch'], manner: Manner): Promise<Written[]> {
  if (manner === 'in a directory') return putDirectory(watch);
  const inside = join(top, watch);
  const comesIn = manner === 'moved in' || manner === 'linked in';
  const file = create(comesIn ? outside : inside, watch, manner);
  const first = file.names[0]!;
  const next = join(manner === 'moved out' ? outside : inside, `${basename(first)}.next`);
  if (manner === 'renamed later') await sleep(dice.between(top, 0, 2000));
  if (manner === 'linked' || manner === 'relinked') {
    change(file, () => linkSync(first, next), [first, next]);
    if (manner === 'relinked') change(file, () => unlinkSync(first), [next]);
  } else if (manner === 'linked in') {
    change(file, () => linkSync(first, next), [next]);
    file.litter = [first];
  } else if (manner !== 'left') change(file, () => renameSync(first, next), [next]);
  return [file];
}

async function putSomething(): Promise<void> {
  const watch = chance(1 / 2) ? 'quarantining' : 'monitored';
  const read = chance(READ_SHARE) && watch === 'monitored';
  for (const file of await put(watch, dice.pick(top, MANNERS))) {
    report({ file: { ...file, end: nowMs() } });
    if (read) toRead.push(...file.kept);
  }
}

async function readSome(): Promise<void> {
  const paths = toRead.splice(0);
  if (paths.length > 0) await promisify(execFile)('cat', paths);
  report({ reads: paths.length });
}

async function every(periodMs: number, step: () => Promise<void>): Promise<void> {
  for (let due = nowMs(); !process.stdin.readableEnded; due += periodMs) {
    step().catch((error: unknown) => report({ error: messageOf(error) }));
    // After a wait it catches up at twice its pace, as the openers do.
    await sleep(Math.max(due + periodMs - nowMs(), periodMs / 2));
  }
}

process.chdir(top);
process.setuid!(USER);
process.stdin.resume();
await Promise.all([every(PERIOD_MS, putSomething), every(READ_PERIOD_MS, readSome)]);
