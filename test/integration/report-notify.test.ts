import { EventEmitter } from 'node:events';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { getPriority, setPriority } from 'node:os';
import { afterEach, describe, expect, onTestFinished, test, vi } from 'vitest';
import { Notifier } from '../../src/detections/notify.js';
import type { Decision } from '../../src/model/decision.js';
import type { Events } from '../../src/model/events.js';
import { FOLD_INTERVAL_MS } from '../../src/report/repeats.js';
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
  let sent = 0;
  const send = (command: string[], fields: Record<string, unknown>) =>
    notifier.send(command, fields, `${sent++}`);
  return { notifier, send, failures, lines, sh };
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
  const { send, lines, sh } = setUp();
  const words = '"$CLAM_VIRUSEVENT_FILENAME" "$CLAM_VIRUSEVENT_VIRUSNAME" "$1" "$NOTIFY_SOCKET"';
  send(sh(`{ cat; printf '%s\\n' ${words}; } >$0`, '$HOME *'), FIELDS);
  await until('the output', () => lines().length === 5);
  expect(lines()).toEqual([JSON.stringify(FIELDS), FIELDS.path, 'Bad', '$HOME *', '']);
});

test.each([
  [['/no/such/program'], /could not be started: .*ENOENT/],
  [['a\0b'], /could not be started/],
  [['sh', '-c', 'echo no route >&2; exit 3'], /exited with status 3: no route/],
  [['sh', '-c', 'kill -9 $$'], /was killed by SIGKILL/],
])('the failure of %j is logged, and frees its place', async (command, detail) => {
  const { send, failures, lines, sh } = setUp({ running: 1 });
  send(command, { ...FIELDS, unread: 'x'.repeat(1 << 20) });
  send([], FIELDS);
  send(sh('echo next >$0'), FIELDS);
  await until('the next command', () => lines().length);
  expect(failures).toMatchObject([
    { event: 'notify_failed', path: FIELDS.path, detail: expect.stringMatching(detail) },
  ]);
});

test('a command that overstays is ended', async () => {
  const { send, failures } = setUp({ timeMs: 200 });
  send(['sleep', '50'], FIELDS);
  expect(await until('the failure', () => failures[0])).toMatchObject({
    detail: 'was ended after 0.2 s',
  });
});

test('a flood runs a few at a time, and what does not fit is counted', async () => {
  const { send, failures, lines, sh } = setUp({ running: 1, waiting: 3 });
  for (let n = 0; n < 10; n++) send(sh(`echo ${n} >>$0; sleep 0.05; echo end >>$0`), {});
  await until('four commands', () => lines().length === 8);
  expect(lines().join(' ')).toBe('0 end 1 end 2 end 3 end');
  expect(failures).toMatchObject([{ event: 'notify_failed', count: 6 }]);
});

test('stop ends a command with its children, and says how many were missed', async () => {
  const { notifier, send, failures, lines, sh } = setUp({ running: 1 });
  for (let n = 0; n < 3; n++) send(sh('sleep 50 & echo $! >>$0; wait'), FIELDS);
  const child = await until('the child', () => lines()[0]);
  notifier.stop();
  await until('the child to end', () => gone(child));
  expect(failures).toMatchObject([{ count: 3 }]);
});

test('a command has no descriptor, signal setting or priority of the daemon', async () => {
  const { send, lines, sh } = setUp();
  const before = getPriority();
  setPriority(-5);
  onTestFinished(() => setPriority(before));
  const facts = `grep -E '^(PPid|SigIgn)' /proc/$$/status; nice; cat /proc/$$/oom_score_adj`;
  send(sh(`{ ${facts}; ls -m /proc/self/fd; } | cat >$0`), FIELDS);
  await until('the output', () => lines().length === 5);
  const none = '0'.repeat(16);
  expect(lines()).toEqual([`PPid:\t${process.pid}`, `SigIgn:\t${none}`, '0', '0', '0, 1, 2, 3']);
});

describe('notices of detections', () => {
  /** Each command records its notice, and ends once `release` has been called. */
  function subscribed() {
    const { failures, lines, sh } = setUp();
    const notifier = new Notifier({ event: (...line) => failures.push({ line }) });
    onTestFinished(() => notifier.stop());
    const events: Events = new EventEmitter();
    const command = sh('read -r n; echo "$n" >>$0; until [ -e $0.go ]; do sleep 0.05; done');
    notifier.subscribe(events, () => command);
    const opener = { pid: 7, uid: 1000, exe: '/bin/cat', login_uid: -1, cgroup: '' };
    const detect = (name: string, rest: object = {}, id?: string) => {
      const what = { event: 'detection', decision: 'deny', reason: 'infected', access: 'open' };
      const file = { path: Buffer.from(name), file_id: name, signature: 'Bad' };
      const decision = { ...what, ...file, opener, monitored: false, ...rest };
      events.emit('threat_handled', decision as Decision, id);
    };
    const notices = () => lines().map((line) => JSON.parse(line));
    const release = () => writeFileSync(`${command[3]}.go`, '');
    return { detect, notices, release, failures };
  }

  /** Runs `work` once in each of so many intervals, which take no time. */
  function inIntervals(count: number, work: () => void): void {
    vi.useFakeTimers();
    for (let n = 0; n < count; n++) {
      work();
      vi.advanceTimersByTime(FOLD_INTERVAL_MS);
    }
    vi.useRealTimers();
  }

  test('a file that is retried leaves room for others, and every try is counted', async () => {
    const { detect, notices, release, failures } = subscribed();
    inIntervals(5, () => {
      for (let n = 0; n < 2000; n++) detect('/retried');
    });
    detect('/other');
    await until('the other file', () => notices().some(({ path }) => path === '/other'));
    release();
    const counts = () => notices().flatMap((n) => (n.path === '/retried' ? [n.count ?? 1] : []));
    await until('the last summary', () => counts().length === 3);
    expect(counts().sort()).toEqual([1, 1999, 8000]);
    expect(failures).toEqual([]);
  });

  test("the gate's counts add up, and all who open an unscannable file share a notice", async () => {
    const { detect, notices } = subscribed();
    const oversize = { event: 'fallback', reason: 'oversize', signature: undefined };
    inIntervals(1, () => {
      detect('/large', oversize);
      detect('/large', { ...oversize, count: 40 });
      detect('/large', { ...oversize, opener: { pid: 8, uid: 0, exe: '', cgroup: '' } });
    });
    await until('the summary', () => notices().length === 2);
    expect(new Set(notices().map(({ count }) => count))).toEqual(new Set([undefined, 41]));
  });

  test('a repeat that brings the id in the quarantine is not folded', async () => {
    const { detect, notices } = subscribed();
    detect('/file');
    detect('/file', {}, 'the-id');
    await until('the id', () => notices().some(({ quarantine_id }) => quarantine_id === 'the-id'));
  });

  test('1,000 files at once are all notified', async () => {
    const { detect, notices, release, failures } = subscribed();
    release();
    for (let n = 0; n < 1000; n++) detect(`/${n}`);
    await until('the notices', () => notices().length === 1000 || failures.length > 0, 50_000);
    expect(failures).toEqual([]);
    expect(new Set(notices().map(({ path }) => path)).size).toBe(1000);
  });
});
