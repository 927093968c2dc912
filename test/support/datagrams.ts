// A Unix datagram socket in the place of journald's or systemd's. Node cannot listen on one.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { onTestFinished } from 'vitest';

const RECEIVER = `
import json, socket, sys
receiver = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
receiver.bind(sys.argv[1].replace('@', '\\0', 1) if sys.argv[1][0] == '@' else sys.argv[1])
print('bound', file=sys.stderr, flush=True)
input()
while True: print(json.dumps(receiver.recv(1 << 20).decode()), flush=True)
`;

/** Binds `address` until the test ends. With `paused`, it reads nothing before `resume()`. */
export async function datagramReceiver(address: string, { paused = false } = {}) {
  const child = spawn('python3', ['-c', RECEIVER, address]);
  onTestFinished(() => void child.kill('SIGKILL'));
  const received: string[] = [];
  createInterface(child.stdout).on('line', (line) => received.push(JSON.parse(line)));
  await once(child.stderr, 'data');
  const resume = () => void child.stdin.write('\n');
  if (!paused) resume();
  return { received, resume };
}
