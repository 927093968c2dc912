// Watches clamd's database directory. clamd loads changed files at a time of its own and does not
// say when, so from a change until it must have loaded them, no verdict may be kept for long.
import { open, readdir, readFile, stat } from 'node:fs/promises';
import { uptime } from 'node:os';
import { join } from 'node:path';
import type { ClamdConf } from '../../policy/policy.js';
import type { ScannerStatus } from '../../model/results.js';

const POLL_MS = 5000;
/** For the reload itself, once clamd's self-check has seen the change. */
const RELOAD_MARGIN_MS = 300_000;
/** The error in a process's start time, which the kernel gives in hundredths of a second. */
const START_ERROR_MS = 20;

/** What clamd loads. freshclam's own state file, which changes at every check, is not among them. */
const DATABASE =
  /\.(c[vlu]d|[hm][ds][bu]|[nl]d[bu]|s?fp|[scipgw]?db|[zr]md|cat|crb|cbc|ftm|cfg|ign2?|imp|ioc|yara?|pwdb)$/i;
const DAILY = /^daily\.c[vlu]d$/;

interface DatabaseFile {
  /** Empty once the file is gone. */
  stamp: string;
  changedAt: number;
}

export class SignatureWatch {
  private readonly files = new Map<string, DatabaseFile>();
  /** By process id. Read once, so that setting the clock cannot move a start past a change. */
  private starts = new Map<number | null, number | null>();
  private listedAt: number | undefined;
  private startedAt = 0;
  private unsettled = false;
  private stopped = false;
  private timer: NodeJS.Timeout | undefined;

  constructor(
    private readonly conf: ClamdConf,
    private readonly scanners: () => ScannerStatus[],
    private readonly verdictsStale: (why: string) => void,
  ) {}

  start(): void {
    this.startedAt = Date.now();
    void this.list().then(() => this.schedule());
  }

  stop(): void {
    this.stopped = true;
    clearTimeout(this.timer);
  }

  /** One round of the watch. */
  async poll(): Promise<void> {
    const changed = await this.list();
    const unsettled = await this.mayBeUnloaded();
    // The round after the last unsettled one drops what was cached just before clamd's reload.
    const stale = changed || unsettled || this.unsettled;
    this.unsettled = unsettled;
    if (stale && !this.stopped)
      this.verdictsStale(`signatures changed in ${this.conf.databaseDirectory}`);
  }

  private schedule(): void {
    if (this.stopped) return;
    this.timer = setTimeout(() => void this.poll().then(() => this.schedule()), POLL_MS);
  }

  /** Whether anything has changed since the last listing. */
  private async list(): Promise<boolean> {
    const previous = this.listedAt;
    const began = Date.now();
    const found = await listDatabases(this.conf.databaseDirectory);
    if (!found) return false;
    this.listedAt = began;
    for (const name of this.files.keys()) {
      if (!found.has(name)) found.set(name, { stamp: '', changedAt: 0 });
    }
    let changed = false;
    for (const [name, file] of found) {
      if (this.files.get(name)?.stamp === file.stamp) continue;
      // A removal, or a link turned to an older file, leaves no time of its own.
      if (previous !== undefined && file.changedAt < previous) file.changedAt = Date.now();
      this.files.set(name, file);
      changed = previous !== undefined;
    }
    return changed;
  }

  private async mayBeUnloaded(): Promise<boolean> {
    const { selfCheckSeconds, databaseDirectory } = this.conf;
    const windowMs = selfCheckSeconds > 0 ? selfCheckSeconds * 1000 + RELOAD_MARGIN_MS : Infinity;
    const recent: [string, DatabaseFile][] = [];
    for (const [name, file] of this.files) {
      if (Date.now() - file.changedAt < windowMs) recent.push([name, file]);
      else if (!file.stamp) this.files.delete(name);
    }

    const scanners = this.scanners().filter(({ state }) => state !== 'down');
    const starts = new Map<number | null, number | null>();
    for (const { pid } of scanners) {
      if (pid) starts.set(pid, this.starts.get(pid) ?? (await startOf(pid)));
    }
    this.starts = starts;

    for (const { pid, version } of scanners) {
      // A clamd whose start we cannot see is taken to have loaded what was there at ours.
      const loadedUntil = starts.get(pid) ?? this.startedAt;
      const unloaded = recent.filter(([, file]) => file.changedAt > loadedUntil);
      if (unloaded.some(([name]) => !DAILY.test(name))) return true;
      if (unloaded.length === 0) continue;
      const names = [...this.files.keys()].filter((name) => DAILY.test(name));
      const onDisk = await Promise.all(
        names.map((name) => versionOf(join(databaseDirectory, name))),
      );
      if (Number(version?.split('/')[1]) !== Math.max(...onDisk)) return true;
    }
    return false;
  }
}

/** Null when the directory cannot be read just now. A missing one is empty. */
async function listDatabases(directory: string): Promise<Map<string, DatabaseFile> | null> {
  const absent = (error: NodeJS.ErrnoException): undefined => {
    if (error.code !== 'ENOENT' && error.code !== 'ELOOP') throw error;
  };
  const found = new Map<string, DatabaseFile>();
  try {
    for (const name of (await readdir(directory).catch(absent)) ?? []) {
      const file = DATABASE.test(name) && (await stat(join(directory, name)).catch(absent));
      if (!file) continue;
      found.set(name, {
        stamp: `${file.ino} ${file.size} ${file.ctimeMs}`,
        changedAt: Math.floor(file.ctimeMs),
      });
    }
    return found;
  } catch {
    return null;
  }
}

/** When a process started, by the wall clock. */
async function startOf(pid: number): Promise<number | null> {
  const line = await readFile(`/proc/${pid}/stat`, 'latin1').catch(() => '');
  const ticks = Number(line.slice(line.lastIndexOf(')') + 2).split(' ')[19]);
  return Number.isNaN(ticks) ? null : Date.now() - uptime() * 1000 + ticks * 10 + START_ERROR_MS;
}

/** The version in a database's header, `ClamAV-VDB:DATE:VERSION:...`, or 0. */
async function versionOf(path: string): Promise<number> {
  try {
    const file = await open(path);
    const { buffer } = await file.read(Buffer.alloc(512)).finally(() => file.close());
    return Number(/^ClamAV-VDB:[^:]*:(\d+):/.exec(buffer.toString('latin1'))?.[1] ?? 0);
  } catch {
    return 0;
  }
}
