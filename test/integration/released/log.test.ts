// The released log events, each provoked from a real daemon: as JSON lines, and in the journal.
import * as fs from 'node:fs';
import { Socket } from 'node:net';
import { once } from 'node:events';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { parse, stringify } from 'yaml';
import { FANGATE, idlePolicy, launch } from '../../support/commands.js';
import { fangate } from '../../support/daemon.js';
import { datagramReceiver } from '../../support/datagrams.js';
import { loopFault } from '../../support/faults.js';
import { testSandbox } from '../../support/fixtures.js';
import { Opener } from '../../support/opener.js';
import { run, until, untilStopped } from '../../support/project.js';
import { recording } from './recording.js';
import { exits, FLAGGED, fussyClamd, groupBy, jsonLines, withOwnRun } from './support.js';

const { expectShape, expectNames } = recording('log');

// An outlet has the shell `steps` that lead the log to it, and can refuse lines for a while.

function pipe(box) {
  const fifo = join(box.scratch(), 'log');
  run('mkfifo', fifo);
  let [reader, text] = [undefined, ''];
  const accept = () => {
    const fd = fs.openSync(fifo, fs.constants.O_RDONLY | fs.constants.O_NONBLOCK);
    reader = new Socket({ fd, writable: false }).on('data', (data) => (text += data));
  };
  accept();
  box.defer(() => reader.destroy());
  return {
    steps: [`exec >${fifo}`],
    accept,
    refuse: () => once(reader.destroy(), 'close'),
    entries: () => jsonLines(text),
    eventOf: ({ event }) => event,
  };
}

async function journal(box) {
  const directory = box.scratch();
  const [socket, away] = [join(directory, 'socket'), join(directory, 'away')];
  const { received } = await datagramReceiver(socket);
  const fieldsOf = (entry) => [...entry.matchAll(/^(\w+)=(.*)$/gm)].map((field) => field.slice(1));
  return {
    steps: [
      `mkdir /run/systemd; ln -s ${directory} /run/systemd/journal`,
      'export JOURNAL_STREAM=$(stat -Lc %d:%i /proc/$$/fd/1)',
    ],
    accept: () => fs.renameSync(away, socket),
    refuse: () => fs.renameSync(socket, away),
    entries: () => received.map((entry) => Object.fromEntries(fieldsOf(entry))),
    eventOf: ({ FANGATE_EVENT }) => FANGATE_EVENT,
  };
}

/** Steps after which the daemon sees `pid` as logged in and in a container, with no real cgroup. */
function disguise(box, pid) {
  const cgroup = `0::/system.slice/docker-${'ab'.repeat(32)}.scope\n`;
  return Object.entries({ cgroup, loginuid: '0' }).map(([name, text]) => {
    return `mount --bind ${box.write(join(box.aside, name), text)} /proc/${pid}/${name}`;
  });
}

/** Gives the daemon more changes than the kernel will queue for it. */
async function overflow(box, pid) {
  const capacity = Number(fs.readFileSync('/proc/sys/fs/fanotify/max_queued_events', 'utf8'));
  process.kill(pid, 'SIGSTOP');
  try {
    await untilStopped(pid);
    for (let name = 0; name <= capacity; name++) {
      fs.renameSync(box.path(`writes/${name}`), box.path(`writes/${name + 1}`));
    }
  } finally {
    process.kill(pid, 'SIGCONT');
  }
}

/** Takes a daemon through every event. Gives its entries, and what the notify command was told. */
async function provokeAll(box, outlet) {
  const clamd = await fussyClamd(box);
  await clamd.start();
  const [bad, taken, stuck] = ['opens/bad', 'takes/taken', 'takes/stuck'].map((name) => {
    return box.write(name, FLAGGED);
  });
  fs.linkSync(taken, box.path('takes/second-name'));
  const big = box.write('opens/big', 'x'.repeat(2048));
  box.write('writes/0', '');
  const notice = join(box.aside, 'notice');
  const variables = 'echo "$CLAM_VIRUSEVENT_VIRUSNAME $CLAM_VIRUSEVENT_FILENAME"';
  const file = idlePolicy(box, clamd, {
    watch: [
      { path: box.path('opens') },
      { path: box.path('takes'), on_detect: 'quarantine' },
      { path: box.path('writes'), events: ['write'] },
      { path: box.path('absent') },
    ],
    scanner: { max_file_size: '1KiB' },
    notify: { command: ['/bin/sh', '-c', `cat >$0; ${variables} >$0.env; exit 1`, notice] },
    log: { level: 'debug' },
  });
  const policy = parse(fs.readFileSync(file, 'utf8'));
  const reload = (status, changes) => {
    fs.writeFileSync(file, stringify({ ...policy, ...changes }));
    return exits(status, fangate('reload', '-c', file));
  };
  const status = async () => JSON.parse((await fangate('status', '--json', '-c', file)).stdout);
  const logged = (event) =>
    until(`the event ${event}`, () => outlet.entries().map(outlet.eventOf).includes(event));

  // No input makes the daemon throw, so an exception is planted in its process.
  const env = loopFault('throw');
  const opener = Opener.start(box);
  const wrapper = withOwnRun(...disguise(box, opener.pid), ...outlet.steps);

  const daemon = launch(box, [...wrapper, ...FANGATE, 'run', '-c', file], env);
  await logged('started');
  await logged('scanner_up');
  const { pid } = await status();

  await opener.open(taken);
  await logged('notify_failed');
  const told = JSON.parse(fs.readFileSync(notice, 'utf8'));
  expect(fs.readFileSync(`${notice}.env`, 'utf8')).toBe(`${told.signature} ${told.path}\n`);

  // A quarantine that anyone can write to is refused. This notify command outlasts the daemon.
  fs.chmodSync(policy.quarantine.directory, 0o777);
  await reload(2, { mode: 'neither' });
  await reload(0, { notify: { command: ['/bin/sleep', 50] }, metrics: { listen: '127.0.0.1:1' } });
  await opener.open(stuck);
  await logged('quarantine_failed');

  await outlet.refuse();
  await opener.open(big);
  await until('a lost line', async () => (await status()).dropped_log_lines);
  outlet.accept();
  await opener.open(big);
  await logged('dropped');

  // Enough repeats to be folded into summaries, which the end flushes.
  await opener.crowd('open', [bad, big], 1, 500);
  await overflow(box, pid);
  await logged('overflow');
  await reload(0, { notify: { command: ['/bin/sleep', 50] }, cache: { entries: 1000 } });
  await logged('cache_dropped');
  await clamd.kill();
  await opener.open(box.write('opens/unseen', 'text'));
  await logged('scanner_down');

  process.kill(pid, 'SIGUSR2');
  await exits(1, daemon.ended);
  await logged('stopped');
  return { entries: outlet.entries(), told };
}

test('as JSON, each event keeps its level, its fields and their types', async () => {
  const box = testSandbox();
  const { entries, told } = await provokeAll(box, pipe(box));
  const levels = entries.map(({ event, level }) => `${event} ${level}`);
  expectNames('levels', levels);
  expectShape(
    'lines',
    groupBy(entries, ({ event }) => event),
  );
  expectShape('input of the notify command', told);
});

test('in the journal, each event keeps its priority, its MESSAGE_ID and its fields', async () => {
  const box = testSandbox();
  const { entries } = await provokeAll(box, await journal(box));
  const ids = entries.map(({ SYSLOG_IDENTIFIER, FANGATE_EVENT, PRIORITY, MESSAGE_ID }) => {
    return [SYSLOG_IDENTIFIER, FANGATE_EVENT, PRIORITY, MESSAGE_ID].join(' ');
  });
  expectNames('priorities and ids', ids);
  const fields = entries.flatMap((entry) => {
    return Object.keys(entry).map((name) => `${entry.FANGATE_EVENT} ${name}`);
  });
  expectNames('journal fields', fields);
});
