import { existsSync, readFileSync } from 'node:fs';
import { afterEach, expect, onTestFinished, test, vi } from 'vitest';
import { Notifier } from '../../src/detections/notify.js';
import { testSandbox } from '../support/fixtures.js';
import { until } from '../support/project.js';

const FIELDS = { path: '/w/$(touch pwned); "a"', signature: 'Bad' };

afterEach(() => void vi.unstubAllEnvs());

function setUp(limits = {}) {
  const out = testSandbox().path('out');
  const failures: Record<string, unknown>[] = [];
  const notifier = new Notifier(
    { event: (event, message, fields) => failures.push({ event, message, ...fields }) },
    { running: 4, waiting: 8, timeMs: 50_000, ...limits },
  );
  onTestFinished(() => notifier.stop());
  const lines = () => (existsSync(out) ? readFileSync(out, 'utf8').split('\n').slice(0, -1) : []);
  /** The script's $0 is a file that `lines` reads. */
  const sh = (script: string, ...args: string[]) => ['sh', '-c', script, out, ...args];
  return { notifier, failures, lines, sh };
}

function gone(pid: string): boolean {
  try {
    return readFileSync(`/proc/${pid}/stat`, 'utf8').includes(') Z ');
  } catch {
    return true;
  }
}

test("the command gets JSON, clamd's variables, its arguments as written, and no NOTIFY_SOCKET", async () => {
  vi.stubEnv('NOTIFY_SOCKET', '/nowhere');
  const { notifier, lines, sh } = setUp();
  const words = '"$CLAM_VIRUSEVENT_FILENAME" "$CLAM_VIRUSEVENT_VIRUSNAME" "$1" "$NOTIFY_SOCKET"';
  notifier.send(sh(`{ cat; printf '%s\\n' ${words}; } >$0`, '$HOME *'), FIELDS);
  await until('the output', () => lines().length === 5);
  expect(lines()).toEqual([JSON.stringify(FIELDS), FIELDS.path, 'Bad', '$HOME *', '']);
});

test.each([
  [['/no/such/program'], /could not be started: .*ENOENT/],
  [['a\0b'], /could not be started/],
  [['sh', '-c', 'echo no route >&2; exit 3'], /exited with status 3: no route/],
  [['sh', '-c', 'kill -9 $$'], /was killed by SIGKILL/],
])('the failure of %j is logged, and frees its place', async (command, detail) => {
  const { notifier, failures, lines, sh } = setUp({ running: 1 });
  notifier.send(command, { ...FIELDS, unread: 'x'.repeat(1 << 20) });
  notifier.send([], FIELDS);
  notifier.send(sh('echo next >$0'), FIELDS);
  await until('the next command', () => lines().length);
  expect(failures).toMatchObject([
    { event: 'notify_failed', path: FIELDS.path, detail: expect.stringMatching(detail) },
  ]);
});

test('a command that overstays is ended', async () => {
  const { notifier, failures } = setUp({ timeMs: 200 });
  notifier.send(['sleep', '50'], FIELDS);
  expect(await until('the failure', () => failures[0])).toMatchObject({
    detail: 'was ended after 0.2 s',
  });
});

test('a flood runs a few at a time, and what does not fit is counted', async () => {
  const { notifier, failures, lines, sh } = setUp({ running: 1, waiting: 3 });
  for (let n = 0; n < 10; n++) notifier.send(sh(`echo ${n} >>$0; sleep 0.05; echo end >>$0`), {});
  await until('four commands', () => lines().length === 8);
  expect(lines().join(' ')).toBe('0 end 1 end 2 end 3 end');
  expect(failures).toMatchObject([{ event: 'notify_failed', count: 6 }]);
});

test('stop ends a command with its children, and says how many were missed', async () => {
  const { notifier, failures, lines, sh } = setUp({ running: 1 });
  for (let n = 0; n < 3; n++) notifier.send(sh('sleep 50 & echo $! >>$0; wait'), FIELDS);
  const child = await until('the child', () => lines()[0]);
  notifier.stop();
  await until('the child to end', () => gone(child));
  expect(failures).toMatchObject([{ count: 3 }]);
});
