// The descriptors and threads that a process holds while at rest.
import { readdirSync, readFileSync, readlinkSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';

/** Each of the two closers starts with one thread, and keeps a second once it has needed it. */
const CLOSERS_AT_REST = 4;

export interface Handles {
  descriptors: number;
  threads: number;
  /** What each descriptor leads to, without the numbers that differ each time. */
  targets: string[];
}

function descriptorTable(task: string): string[] {
  const table = readdirSync(`${task}/fd`).map((fd) => `${fd} ${readlinkSync(`${task}/fd/${fd}`)}`);
  // A thread opens its own list of descriptors when it first needs a path, and keeps that one.
  return table.filter((entry) => !/\/task\/\d+\/fd$/.test(entry));
}

/** Null if a descriptor or a thread went away while it was being counted. */
function sample(pid: number): Handles | null {
  try {
    const tasks = readdirSync(`/proc/${pid}/task`);
    // Gate threads have tables of their own. Threads that share one list the same entries.
    const entries = new Set(tasks.flatMap((task) => descriptorTable(`/proc/${pid}/task/${task}`)));
    const targets = [...entries].map((entry) => entry.replace(/^\d+ |:\[\d+\]$/g, ''));
    const closers = tasks.filter(
      (task) => readFileSync(`/proc/${pid}/task/${task}/comm`, 'utf8') === 'fangate-close\n',
    );
    const threads = tasks.length + Math.max(CLOSERS_AT_REST - closers.length, 0);
    return { descriptors: entries.size, threads, targets };
  } catch (error) {
    if (['ENOENT', 'ESRCH'].includes((error as NodeJS.ErrnoException).code ?? '')) return null;
    throw error;
  }
}

/** The least of each figure over two seconds, which leaves out a passing probe of clamd. */
export async function handlesOf(pid: number): Promise<Handles> {
  const samples: Handles[] = [];
  for (let turn = 0; turn < 8; turn++) {
    await sleep(250);
    const taken = sample(pid);
    if (taken) samples.push(taken);
  }
  if (samples.length === 0) throw new Error(`Process ${pid} has ended, or never came to rest.`);
  const [fewest] = samples.toSorted((a, b) => a.descriptors - b.descriptors);
  return { ...fewest!, threads: Math.min(...samples.map(({ threads }) => threads)) };
}

export function heldBy(pid: number, directory: string): string[] {
  return sample(pid)?.targets.filter((target) => target.startsWith(directory)) ?? [];
}
