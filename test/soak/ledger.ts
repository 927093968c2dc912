// Runs the writers, and accounts for each of their files by its names.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readdirSync, rmdirSync, rmSync, statSync } from 'node:fs';
import { basename, join } from 'node:path';
import { createInterface } from 'node:readline';
import type { LogLine } from '../support/daemon.js';
import { PROJECT } from '../support/project.js';
import type { Sandbox } from '../support/sandbox.js';
import { nowMs } from './clock.js';
import { isOnOverlay, type WriterReport, type Written } from './written.js';

/** A file whose account is closed is deleted at this age, so that a long run does not fill the disk. */
const KEEP_MS = 30_000;
const WRITER_END_MS = 20_000;

export class Ledger {
  readonly counts = { clean: 0, infected: 0, reads: 0 };
  /** Each watch and manner that an infected file was put in. */
  readonly ways = new Set<string>();
  /** What the writers and their readers could not do. */
  readonly errors: string[] = [];
  /** Clean files that a detection named, or that have gone. */
  readonly wronged: string[] = [];
  private readonly open = new Set<Written>();
  private readonly detected = new Set<string>();
  /** By name, what the log says of each file that the quarantine has left. */
  readonly stayed = new Map<string, string>();

  constructor(
    private readonly box: Sandbox,
    private readonly filesystems: string[],
  ) {}

  /** Keeps a writer on each filesystem until `load` has ended. Each call needs its own seed. */
  async writeDuring(load: Promise<unknown>, seed: number): Promise<void> {
    await Promise.all(this.filesystems.map((top) => this.runWriter(top, seed, load)));
  }

  hear(lines: LogLine[]): void {
    for (const line of lines) {
      // On an overlay, that is how a file is named whose other link has been kept.
      const path = String(line['path']).replace(/ \(deleted\)$/, '');
      if (line['event'] === 'quarantine_failed' || line['removed'] === false)
        this.stayed.set(path, String(line['msg']));
      if (line['event'] !== 'detection') continue;
      if (basename(path).startsWith('clean-')) this.wronged.push(path);
      this.detected.add(path);
    }
  }

  /** Closes the account of each file of this age that nothing more is owed for. */
  settle(ageMs = KEEP_MS): void {
    for (const file of this.open) {
      if (nowMs() - file.end < ageMs) continue;
      if (!file.infected) this.wronged.push(...file.kept.filter((path) => !existsSync(path)));
      else if (!this.isReported(file) || isOwedToQuarantine(file)) continue;
      this.open.delete(file);
      for (const name of file.names) this.detected.delete(name);
      for (const path of [...file.kept, ...file.litter]) remove(path);
    }
  }

  /** Call once the backlog has drained. */
  close(): { unreported: Written[]; unquarantined: Written[] } {
    this.settle(0);
    const owed = [...this.open];
    return {
      unreported: owed.filter((file) => !this.isReported(file)),
      unquarantined: owed.filter((file) => this.isReported(file)),
    };
  }

  private isReported({ names }: Written): boolean {
    return names.some((name) => this.detected.has(name));
  }

  private async runWriter(top: string, seed: number, load: Promise<unknown>): Promise<void> {
    const args = [...process.execArgv, join(PROJECT, 'test/soak/writer.ts'), top, String(seed)];
    const child = spawn(process.execPath, args, { stdio: ['pipe', 'pipe', 'inherit'] });
    const closed = once(child, 'close');
    this.box.defer(() => (child.kill('SIGKILL'), closed));
    const end = () => {
      child.stdin.end();
      setTimeout(() => child.kill('SIGKILL'), WRITER_END_MS).unref();
    };
    load.then(end, end);
    for await (const line of createInterface({ input: child.stdout }))
      this.enter(JSON.parse(line) as WriterReport);
    const [code] = await closed;
    if (code !== 0) throw new Error(`The writer on ${top} failed or hung.`);
  }

  private enter(report: WriterReport): void {
    if ('error' in report) this.errors.push(report.error);
    else if ('reads' in report) this.counts.reads += report.reads;
    else {
      const { infected, watch, manner } = report.file;
      this.open.add(report.file);
      this.counts[infected ? 'infected' : 'clean']++;
      if (infected) this.ways.add(`${watch} ${manner}`);
    }
  }
}

function isOwedToQuarantine(file: Written): boolean {
  const { watch, manner, kept, names } = file;
  // An overlay tells of no new link, so only the name that was written is known there.
  const known = isOnOverlay(file) && manner.endsWith('linked') ? names.slice(0, 1) : kept;
  return watch === 'quarantining' && known.some((path) => existsSync(path));
}

/** Leaves a directory that still holds something. */
function remove(path: string): void {
  if (!statSync(path, { throwIfNoEntry: false })?.isDirectory()) rmSync(path, { force: true });
  else if (readdirSync(path).length === 0) rmdirSync(path);
}
