// Reads back a path that is too long for readlink. A user can make that take seconds, with the
// reader's memory locked, so it is done by a child process with a time limit, one at a time.
import { runProgram } from '../sys/program.js';
import { Serial } from '../sys/serial.js';

const UNKNOWN = Buffer.from('.../');
const LIMIT_MS = 3000;
/** Each holds a descriptor, and delays a log line. */
const MAX_WAITING = 4;
const ADDON = new URL('../sys/addon.js', import.meta.url).href;
const PROGRAM = `import(process.argv[1]).then(({ addon }) => process.stdout.write(addon().longPathOf(3)))`;

async function read(fd: number): Promise<Buffer> {
  const command = [process.execPath, '--eval', PROGRAM, ADDON];
  const { output } = await runProgram(command, { limitMs: LIMIT_MS, keep: 'stdout', lent: fd });
  return output.length > 0 ? output : UNKNOWN;
}

export class LongPaths {
  private readonly line = new Serial();
  /** What ends the wait of each file that is in line. */
  private readonly waiting = new Set<(path: Buffer) => void>();

  /** Borrows `fd`, which may be -1. Gives `.../` where the path cannot be had. */
  async of(fd: number): Promise<Buffer> {
    if (fd < 0 || this.waiting.size >= MAX_WAITING) return UNKNOWN;
    return new Promise((resolve) => {
      this.waiting.add(resolve);
      void this.line.run(async () => {
        resolve(this.waiting.has(resolve) ? await read(fd) : UNKNOWN);
        this.waiting.delete(resolve);
      });
    });
  }

  giveUp(): void {
    for (const resolve of this.waiting) resolve(UNKNOWN);
    this.waiting.clear();
  }
}
