// Puts a question that a dead file server could hold to another program. A call of our own would
// keep a thread, and this process cannot exit without it.
import { spawn } from 'node:child_process';
import { within } from '../sys/within.js';

const ANSWER_MS = 5000;
/** Not the caller's: a look-up in a home directory can hang too. */
const PATH = '/usr/local/samba/bin:/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin';

export interface Answer {
  /** False too if the program is missing. */
  succeeded: boolean;
  /** A character for each byte. */
  output: string;
}

/** Undefined if the program does not end in time. */
export async function ask(program: string, ...args: string[]): Promise<Answer | undefined> {
  const child = spawn(program, args, {
    cwd: '/',
    env: { PATH, LC_ALL: 'C' },
    stdio: ['ignore', 'pipe', 'ignore'],
  });
  let output = '';
  child.stdout.setEncoding('latin1').on('data', (text: string) => (output += text));
  const ended = new Promise<Answer>((resolve) => {
    child.on('error', () => resolve({ succeeded: false, output }));
    child.on('close', (status) => resolve({ succeeded: status === 0, output }));
  });
  const answer = await within(ANSWER_MS, ended);
  if (!answer) {
    // It may outlive this, so it is not waited for.
    child.kill('SIGKILL');
    child.stdout.destroy();
    child.unref();
  }
  return answer;
}
