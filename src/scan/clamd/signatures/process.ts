// A clamd that /proc shows: when it started, as whom it runs, and its threads.
import { type BigIntStats, existsSync, readFileSync } from 'node:fs';
import { readdir, readFile } from 'node:fs/promises';
import { uptime } from 'node:os';
import { CLAMD } from '../installation.js';
import type { Located } from './locate.js';

/** The kernel gives start times in hundredths of a second. */
const TICK_MS = 10;

/** Empty once the thread has ended. This needs no disk, so it cannot hold up the event loop. */
function readTask(pid: number, tid: number, file: string): string {
  try {
    return readFileSync(`/proc/${pid}/task/${tid}/${file}`, 'latin1');
  } catch {
    return '';
  }
}

/** In ticks since the boot. Undefined unless the process is a living clamd. */
function startOf(pid: number): string | undefined {
  const [, name, rest = ''] = /^\d+ \((.*)\) ([^ZX].*)/s.exec(readTask(pid, pid, 'stat')) ?? [];
  return name === CLAMD.processName ? rest.split(' ')[19] : undefined;
}

export class ClamdProcess {
  /** By the wall clock, and never too early. Read once, so that setting the clock cannot move it. */
  readonly startedAt: number;
  /** Equal for no other process, at any boot. */
  readonly key: string;
  readonly root: string;

  private constructor(
    readonly pid: number,
    private readonly start: string,
  ) {
    this.startedAt = Date.now() - uptime() * 1000 + (Number(start) + 1) * TICK_MS;
    this.key = `${readFileSync('/proc/sys/kernel/random/boot_id', 'latin1').trim()} ${pid} ${start}`;
    this.root = `/proc/${pid}/root`;
  }

  static at(pid: number): ClamdProcess | undefined {
    const start = startOf(pid);
    return start === undefined ? undefined : new ClamdProcess(pid, start);
  }

  isAlive(): boolean {
    return startOf(this.pid) === this.start;
  }

  hasThread(tid: number): boolean {
    return existsSync(`/proc/${this.pid}/task/${tid}`);
  }

  async threads(): Promise<number[]> {
    return (await readdir(`/proc/${this.pid}/task`)).map(Number);
  }

  /** Null unless the thread sleeps. The same at two times if it has not woken between them. */
  sleepOf(tid: number): string | null {
    const status = readTask(this.pid, tid, 'status');
    return /^State:\tS/m.test(status) ? (/^voluntary_ctxt.*/m.exec(status)?.[0] ?? null) : null;
  }

  async commandLine(): Promise<string[]> {
    return (await readFile(`/proc/${this.pid}/cmdline`, 'utf8')).split('\0').slice(1, -1);
  }

  /** By the mode bits alone, so a file that only an ACL opens to it counts as closed. */
  mayRead({ stats, parents }: Located): boolean {
    const status = readTask(this.pid, this.pid, 'status');
    const ids = (name: string): string[] =>
      new RegExp(`^${name}:(.*)`, 'm').exec(status)?.[1]?.trim().split(/\s+/) ?? [];
    const [uid, groups] = [ids('Uid')[3], [ids('Gid')[3], ...ids('Groups')]];
    const allows = (file: BigIntStats, bit: number): boolean => {
      const shift = String(file.uid) === uid ? 6 : groups.includes(String(file.gid)) ? 3 : 0;
      return uid === '0' || ((Number(file.mode) >> shift) & bit) !== 0;
    };
    return allows(stats, 4) && parents.every((parent) => allows(parent.stats, 1));
  }
}
