// One run of the store's thread, as the event loop sees it. No look-up waits long for it.
import { Worker } from 'node:worker_threads';
import type { KnownVerdict } from '../../../model/signatures.js';
import { escapeControls, messageOf } from '../../../model/printable.js';
import type { Condition, Notice, Reply, Request } from './protocol.js';

/** The same file from src/ and from dist/: a thread cannot load TypeScript. */
const WORKER = new URL('../../../../dist/scan/verdicts/stored/worker.js', import.meta.url);

const PATIENCE_MS = 1000;
/** Silence for this long is no slow checkpoint any more. */
const HUNG_MS = 5000;
const CHECK_MS = 100;

export interface ThreadListener {
  /** First heard when the database is open. */
  condition(condition: Condition): void;
  hung(hung: boolean): void;
  /** Its files are closed, and all that it was asked has been given up. */
  ended(why: string): void;
}

interface Asked {
  at: number;
  isLookUp: boolean;
  resolve: (reply: Reply | undefined) => void;
}

export class Thread {
  private readonly worker: Worker;
  private readonly asked: Asked[] = [];
  private timer: NodeJS.Timeout | undefined;
  private late = false;
  private hung = false;
  private why = 'its thread has ended';

  constructor(private readonly listener: ThreadListener) {
    this.worker = new Worker(WORKER, {
      execArgv: [],
      env: { ...process.env, NODE_OPTIONS: '' },
      // Otherwise Node opens the daemon's own two as streams, to pipe these into.
      stdout: true,
      stderr: true,
      resourceLimits: { maxYoungGenerationSizeMb: 1, maxOldGenerationSizeMb: 32 },
    });
    this.worker.on('message', (message: Reply | Notice) => this.hear(message));
    this.worker.on('error', (error) => (this.why = `its thread failed: ${messageOf(error)}`));
    this.worker.on('exit', () => {
      clearTimeout(this.timer);
      for (const { resolve } of this.asked.splice(0)) resolve(undefined);
      listener.ended(escapeControls(this.why));
    });
    this.worker.unref();
  }

  get(sha256: string): Promise<KnownVerdict | null | undefined> | undefined {
    if (this.late) return undefined;
    return this.ask({ get: sha256 }) as Promise<KnownVerdict | null | undefined>;
  }

  /** Undefined if the thread ends first. */
  ask(request: Request): Promise<Reply | undefined> {
    return new Promise((resolve) => {
      this.asked.push({ at: performance.now(), isLookUp: 'get' in request, resolve });
      this.worker.postMessage(request);
      this.checkSoon();
    });
  }

  private hear(message: Reply | Notice): void {
    if (message && 'failed' in message) this.why = message.failed;
    else if (message && 'condition' in message) this.listener.condition(message.condition);
    else {
      this.asked.shift()?.resolve(message);
      if (this.asked.length > 0) return;
      this.late = false;
      if (this.hung) this.listener.hung((this.hung = false));
    }
  }

  private checkSoon(): void {
    // Replies that came while the event loop was busy are read between the two.
    this.timer ??= setTimeout(() => setImmediate(() => this.check()), CHECK_MS);
  }

  private check(): void {
    this.timer = undefined;
    const [oldest] = this.asked;
    if (!oldest) return;
    const waited = performance.now() - oldest.at;
    if (waited >= PATIENCE_MS && !this.late) {
      this.late = true;
      for (const { isLookUp, resolve } of this.asked) if (isLookUp) resolve(undefined);
    }
    if (waited < HUNG_MS) this.checkSoon();
    else if (!this.hung) this.listener.hung((this.hung = true));
  }
}
