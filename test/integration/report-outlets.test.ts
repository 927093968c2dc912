// The built log in a process of its own, with each kind of standard output.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { EVENTS } from '../../src/report/log-events.js';
import { datagramReceiver } from '../support/datagrams.js';
import { testSandbox } from '../support/fixtures.js';
import { PROJECT, run, until } from '../support/project.js';

const FLOOD = 2000;

const PRELUDE = `
import fs from 'node:fs';
import { once } from 'node:events';
import { Log } from ${JSON.stringify(`${PROJECT}/dist/report/log.js`)};
const log = new Log('info');
const detect = (path) => log.decision({
  event: 'detection', decision: 'deny', reason: 'infected', access: 'open', signature: 'Bad',
  path: Buffer.from(path, 'latin1'), file_id: '8:1:2',
  opener: { pid: 7, uid: 0, exe: '/bin/cat', login_uid: -1, cgroup: '' },
});
const flood = async () => {
  for (let n = 0; n < ${FLOOD}; n++) {
    detect('/' + n + 'x'.repeat(4000));
    await new Promise(setImmediate);
  }
  await log.flush(50);
  console.error(log.dropped);
};
const claimJournal = (skew = 0) => {
  const { dev, ino } = fs.fstatSync(1);
  process.env.JOURNAL_STREAM = dev + ':' + (ino + skew);
};
`;

/** Gives its command an output of the named kind, and reads that only after a line on stdin. */
const LATE_READER = `
import os, socket, subprocess, sys
kind, *command = sys.argv[1:]
if kind == 'terminal': ours, theirs = os.openpty()
elif kind == 'socket': ours, theirs = (end.detach() for end in socket.socketpair())
else: ours, theirs = os.pipe()
os.set_blocking(theirs, kind != 'non-blocking pipe')
child = subprocess.Popen(command, stdout=theirs, stdin=subprocess.DEVNULL)
os.close(theirs)
sys.stdin.readline()
try:
    while data := os.read(ours, 65536): sys.stdout.buffer.write(data)
except OSError: pass
sys.exit(child.wait())
`;

const lateReader = (kind: string) => ['python3', '-c', LATE_READER, kind];

/** Runs `script` and then flushes. `wrapper` is a command that runs the rest of its arguments. */
function start(script: string, wrapper: string[] = [], env = {}) {
  const code = `${PRELUDE}${script}; await log.flush(50_000);`;
  const command = [...wrapper, process.execPath, '--input-type=module', '-e', code];
  const child = spawn('timeout', ['55', ...command], { env: { ...process.env, ...env } });
  onTestFinished(() => void child.kill());
  const seen = { stdout: '', stderr: '' };
  child.stdout.on('data', (data) => (seen.stdout += data));
  child.stderr.on('data', (data) => (seen.stderr += data));
  const closed = once(child, 'close');
  return {
    child,
    /** The count of drops, which the script prints only if its event loop kept turning. */
    dropped: async () => Number(await until('the flood to end', () => seen.stderr, 50_000)),
    async finish() {
      child.stdin.on('error', () => undefined).end();
      expect(await closed, seen.stderr).toEqual([0, null]);
      return seen.stdout.split(/\r?\n/).slice(0, -1);
    },
  };
}

/** Every line of the flood was written or counted, and the count was reported. */
function expectAccounted(lines: string[], dropped: number): void {
  expect(dropped).toBeGreaterThan(0);
  expect(lines.filter((line) => line.includes('Found Bad'))).toHaveLength(FLOOD - dropped);
  expect(lines.filter((line) => !line.includes('Found Bad'))).toEqual([
    expect.stringContaining(`Dropped ${dropped} log lines`),
  ]);
}

test.each(['pipe', 'non-blocking pipe', 'socket', 'terminal'])(
  'a %s that nobody reads holds nothing up, and the drops are reported',
  async (kind) => {
    const logger = start('await flood()', lateReader(kind));
    const dropped = await logger.dropped();
    expectAccounted(await logger.finish(), dropped);
  },
);

test('a reader that has gone costs the lines and not the process', async () => {
  const logger = start(`await once(process.stdin.resume(), 'end'); await flood();
    await log.flush(50_000); process.exitCode = log.dropped === ${FLOOD} ? 0 : 1`);
  await once(logger.child.stdout.destroy(), 'close');
  await logger.finish();
});

test('after a full disk, the next line starts on a line of its own', async () => {
  const box = testSandbox();
  const disk = box.mountWith('small', (at) => run('mount', '-t', 'tmpfs', '-osize=64k', 'x', at));
  const ballast = box.write('small/ballast', Buffer.alloc(60 * 1024));
  const script = `detect('/' + 'x'.repeat(4000)); await log.flush(50_000);
    fs.rmSync('${ballast}'); detect('/after')`;
  await start(script, ['sh', '-c', `exec "$@" >${disk}/log`, 'sh']).finish();
  const [torn, ...whole] = readFileSync(`${disk}/log`, 'utf8').trimEnd().split('\n');
  expect(torn).toHaveLength(4096);
  expect(whole.map((line) => JSON.parse(line))).toMatchObject([
    { path: '/after' },
    { event: 'dropped', count: 1 },
  ]);
});

test.each([
  ['', '\x1b[31merror\x1b[0m'],
  ['1', 'error'],
])('a terminal gets a readable line (NO_COLOR=%j)', async (NO_COLOR, tag) => {
  const env = { NO_COLOR, TERM: 'xterm' };
  const lines = await start(`detect('/a\\x1b[2J\\n')`, lateReader('terminal'), env).finish();
  expect(lines.map((line) => line.replace(/^\d\d:\d\d:\d\d /, ''))).toEqual([
    `${tag} Found Bad in "/a\\x1b[2J\\x0a"; "/bin/cat" (pid 7, user root) was not allowed to open it.`,
  ]);
});

/** A wrapper under which the journal's socket is the test's own. */
async function privateJournal(options?: { paused: boolean }) {
  const directory = testSandbox().scratch();
  const receiver = await datagramReceiver(`${directory}/socket`, options);
  const steps = `mount -t tmpfs run /run; mkdir /run/systemd; ln -s ${directory} /run/systemd/journal`;
  return { ...receiver, wrapper: ['unshare', '--mount', 'sh', '-ec', `${steps}; exec "$@"`, 'sh'] };
}

test('journald gets native fields, which a file name cannot add to', async () => {
  const { received, wrapper } = await privateJournal();
  const script = `claimJournal(); detect('/a\\nPRIORITY=7\\xff')`;
  expect(await start(script, wrapper).finish()).toEqual([]);
  const entry = await until('the entry', () => received[0]);
  expect(entry.trimEnd().split('\n')).toEqual([
    expect.stringMatching(/^MESSAGE=Found Bad in /),
    ...[`MESSAGE_ID=${EVENTS.detection.id}`, 'PRIORITY=3', 'SYSLOG_IDENTIFIER=fangate'],
    ...['FANGATE_EVENT=detection', 'FANGATE_PATH=/a\\x0aPRIORITY=7\\xff', 'FANGATE_FILE_ID=8:1:2'],
    ...['FANGATE_SIGNATURE=Bad', 'FANGATE_OUTCOME=denied'],
    ...['FANGATE_DECISION=deny', 'FANGATE_REASON=infected'],
    ...['FANGATE_ACCESS=open', 'FANGATE_PID=7', 'FANGATE_UID=0', 'FANGATE_EXE=/bin/cat'],
    'FANGATE_USER=root',
  ]);
});

test('an inherited JOURNAL_STREAM does not take the lines from a pipe', async () => {
  const { wrapper } = await privateJournal();
  const [line] = await start(`claimJournal(1); detect('/a')`, wrapper).finish();
  expect(JSON.parse(line)).toMatchObject({ event: 'detection', path: '/a' });
});

test('a stopped journald holds nothing up, and the drops are reported', async () => {
  const { received, resume, wrapper } = await privateJournal({ paused: true });
  const logger = start('claimJournal(); await flood()', wrapper);
  const dropped = await logger.dropped();
  resume();
  await logger.finish();
  await until('every entry', () => received.length > FLOOD - dropped);
  expectAccounted(received, dropped);
});
