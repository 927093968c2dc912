// Reads back a path that is too long for readlink. A user can make that take seconds, with the
// reader's memory locked, so it is done by a child process with a time limit, one at a time.
import { spawn } from 'node:child_process';
import { buffer } from 'node:stream/consumers';
import { Serial } from '../async/serial.js';

const UNKNOWN = Buffer.from('.../');
const LIMIT_MS = 3000;
/** Each holds a descriptor, and delays a log line. */
const MAX_WAITING = 4;
const ADDON = new URL('../native/addon.js', import.meta.url).href;
const PROGRAM = `import(process.argv[1]).then(({ addon }) => process.stdout.write(addon().longPathOf(3)))`;

async function read(fd: number): Promise<Buffer> {
  const child = spawn(process.execPath, ['--eval', PROGRAM, ADDON], {
    stdio: ['ignore', 'pipe', 'ignore', fd],
    timeout: LIMIT_MS,
    killSignal: 'SIGKILL',
  });
  child.on('error', () => undefined);
  const path = child.stdout && (await buffer(child.stdout));
  return path?.length ? path : UNKNOWN;
}

export class LongPaths {
  private readonly line = new Serial();
  private waiting = 0;

  /** Borrows `fd`, which may be -1. Gives `.../` where the path cannot be had. */
  async of(fd: number): Promise<Buffer> {
    if (fd < 0 || this.waiting >= MAX_WAITING) return UNKNOWN;
    this.waiting++;
    const path = await this.line.run(() => read(fd)).catch(() => UNKNOWN);
    this.waiting--;
    return path;
  }
}
