// Hears one clamd open its databases, and gathers that into the load that is under way.
import { existsSync } from 'node:fs';
import { latin1Of } from '../../../model/raw.js';
import { addon } from '../../../sys/addon.js';
import { type FileUse, type FileUses, newOpenFeed } from '../../../sys/open-feed.js';
import { Serial } from '../../../sys/serial.js';
import { DATABASE, type Listing, stampOf } from './databases.js';
import type { ClamdProcess } from './process.js';

/** Between reads that nobody waits for, so that a backup of the directory costs little. */
const PAUSE_MS = 20;
/** A thread that loads never rests. One that scans does, for IdleTimeout, before it ends. */
const IDLE_MS = 1000;

/** clamd loads on a new thread, which ends just before the new set is put to use. */
export class Load {
  /** The stamp of each file that clamd has opened, by its path. */
  readonly opened = new Map<string, string>();
  /** Rises with everything that is heard. */
  heard = 0;
  /** The threads that may still be loading, and since when each has slept. */
  readonly threads = new Map<number, { sleep: string | null; since: number }>();
  /** A thread has ended that was, or may have been, one of them. */
  ended = false;
  /** What it has read cannot be told from `opened`. */
  spoilt = false;
  /** It is really several, which met different files. */
  repeated = false;

  /** Takes out the threads that have ended, and gives those that have turned out to be workers. */
  review(clamd: ClamdProcess): number[] {
    const now = performance.now();
    const workers: number[] = [];
    for (const [tid, last] of this.threads) {
      const sleep = clamd.sleepOf(tid);
      if (!clamd.hasThread(tid)) {
        this.threads.delete(tid);
        this.ended = true;
        this.heard++;
      } else if (sleep === null || sleep !== last.sleep) {
        this.threads.set(tid, { sleep, since: now });
      } else if (now - last.since >= IDLE_MS) {
        this.threads.delete(tid);
        workers.push(tid);
      }
    }
    return workers;
  }
}

export class LoadFeed {
  load: Load | undefined;
  /** Events were lost. Whoever has dealt with that resets it. */
  lost = false;
  private readonly feed = newOpenFeed();
  private readonly calls = new Serial();
  private directory = '';
  /** The files that links lead to, by stamp, with their inode numbers. */
  private targets = new Map<string, bigint>();
  private unwatch: (() => void)[] = [];
  private timer: NodeJS.Timeout | undefined;
  private reading = false;
  /** clamd was among the openers of the last batch. The two groups are read one after the other. */
  private heardClamd = false;
  private closed = false;

  constructor(
    private readonly clamd: ClamdProcess,
    private readonly onNews: () => void,
  ) {
    this.listen();
  }

  get hasUnread(): boolean {
    return this.closed || this.reading || this.feed.hasUnread();
  }

  /** Marks what is new in `listing`. False if all of it is, so that a load could have gone unheard. */
  async cover({ directory, databases }: Listing): Promise<boolean> {
    const { dev, ino, birthtimeNs } = directory.stats;
    const same = this.directory === `${dev} ${ino} ${birthtimeNs}`;
    const heard = databases.some(({ linked, stamp }) => (linked ? this.targets.has(stamp) : same));
    if (!same) await this.calls.run(() => this.feed.add(directory.path));
    this.directory = `${dev} ${ino} ${birthtimeNs}`;
    const links = databases.filter(({ linked }) => linked);
    for (const { path, stamp } of links) {
      if (!this.targets.has(stamp)) await this.calls.run(() => this.feed.add(path));
    }
    this.targets = new Map(links.map(({ stamp, stats }) => [stamp, stats.ino]));
    return heard || (same && databases.length === 0);
  }

  /** Resolves once all that has happened so far has been heard. */
  drain(): Promise<void> {
    return this.calls.runOnce(async () => {
      if (this.closed || !this.feed.hasUnread()) return;
      this.reading = true;
      try {
        this.hear(await this.feed.drain());
      } catch {
        this.lost = true;
      }
      this.reading = false;
      if (this.load || this.lost) this.onNews();
    });
  }

  close(): void {
    this.closed = true;
    clearTimeout(this.timer);
    this.pause();
    void this.calls.run(() => this.feed.close());
  }

  private listen(): void {
    this.unwatch = this.feed.descriptors.map((fd) =>
      addon().whenReadable(fd, () => {
        this.pause();
        void this.drain().then(() => {
          if (!this.closed) this.timer = setTimeout(() => this.listen(), PAUSE_MS);
        });
      }),
    );
  }

  private pause(): void {
    for (const unwatch of this.unwatch.splice(0)) unwatch();
  }

  private hear({ byProcess, byThread, lost }: FileUses): void {
    const targets = new Set(this.targets.values());
    const pathOf = ({ path }: FileUse): string => latin1Of(path).replace(/ \(deleted\)$/, '');
    const isDatabase = (use: FileUse): boolean =>
      DATABASE.test(pathOf(use)) || targets.has(use.ino);
    const strangers = new Set<number>();
    const heardBefore = this.heardClamd;
    this.heardClamd = false;

    for (const use of byProcess.filter(isDatabase)) {
      const before = this.load?.opened.get(pathOf(use));
      if (use.user === this.clamd.pid && use.opened) {
        const load = this.news();
        this.heardClamd = true;
        load.repeated ||= before !== undefined && before !== stampOf(use);
        load.opened.set(pathOf(use), stampOf(use));
      } else {
        strangers.add(use.user);
        // Our stamp is from after clamd's open, and perhaps from after this write too.
        if (use.written && before !== undefined) this.news().opened.set(pathOf(use), 'rewritten');
      }
    }
    // Any user's threads can open a database and end, and must not keep a load from ending.
    const mayBeClamd = (tid: number): boolean =>
      (heardBefore || this.heardClamd) && !strangers.has(tid);
    for (const tid of new Set(byThread.filter(isDatabase).map(({ user }) => user))) {
      if (this.clamd.hasThread(tid)) this.news().threads.set(tid, { sleep: null, since: 0 });
      else if (this.load && mayBeClamd(tid) && !existsSync(`/proc/${tid}`))
        this.news().ended = true;
    }
    if (lost && this.load) this.news().spoilt = true;
    this.lost ||= lost;
  }

  private news(): Load {
    this.load ??= new Load();
    this.load.heard++;
    return this.load;
  }
}
