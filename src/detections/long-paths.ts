// Reads back a path that is too long for readlink. A user can make that take seconds, with the
// reader's memory locked, so it is done by a child process with a time limit, one at a time.
import { spawn } from 'node:child_process';
import { buffer } from 'node:stream/consumers';
import { addon } from '../sys/addon.js';
import { Serial } from '../sys/serial.js';
import { within } from '../sys/within.js';

const UNKNOWN = Buffer.from('.../');
const LIMIT_MS = 3000;
/** Each holds a descriptor, and delays a log line. */
const MAX_WAITING = 4;
const ADDON = new URL('../sys/addon.js', import.meta.url).href;
const PROGRAM = `import(process.argv[1]).then(({ addon }) => process.stdout.write(addon().longPathOf(3)))`;

async function read(fd: number): Promise<Buffer> {
  const child = spawn(process.execPath, ['--eval', PROGRAM, ADDON], {
    stdio: ['ignore', 'pipe', 'ignore', fd],
    timeout: LIMIT_MS,
    killSignal: 'SIGKILL',
  });
  child.on('error', () => undefined);
  // A child that is stuck in the kernel outlives its SIGKILL.
  const path = child.stdout && (await within(LIMIT_MS, buffer(child.stdout)));
  return path?.length ? path : UNKNOWN;
}

export class LongPaths {
  private readonly line = new Serial();
  /** What ends the wait of each file that is in line. */
  private readonly waiting = new Set<(path: Buffer) => void>();

  /** A child closes the descriptors that it inherits, and `spawn` waits while it does. */
  constructor(private readonly holdsRemoteFiles: () => boolean) {}

  /** Borrows `fd`, which may be -1. Gives `.../` where the path cannot be had. */
  async of(fd: number): Promise<Buffer> {
    if (fd < 0 || this.waiting.size >= MAX_WAITING) return UNKNOWN;
    return new Promise((resolve) => {
      this.waiting.add(resolve);
      void this.line.run(async () => {
        const possible =
          this.waiting.has(resolve) && !this.holdsRemoteFiles() && !addon().closesAreStuck();
        resolve(possible ? await read(fd).catch(() => UNKNOWN) : UNKNOWN);
        this.waiting.delete(resolve);
      });
    });
  }

  giveUp(): void {
    for (const resolve of this.waiting) resolve(UNKNOWN);
    this.waiting.clear();
  }
}
