// The released exit statuses and JSON of the commands that ask a daemon, and its metrics.
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { execute, FANGATE, fangateAsUser, launch } from '../../support/commands.js';
import { fangate } from '../../support/daemon.js';
import { suiteSandbox } from '../../support/fixtures.js';
import { Opener, tryOpen, USER } from '../../support/opener.js';
import { run, until } from '../../support/project.js';
import { numbered, protect, untilCached } from '../../support/protect.js';
import { recording } from './recording.js';
import {
  ALLOW,
  EXCUSED,
  exits,
  FLAGGED,
  freeAddress,
  fussyClamd,
  groupBy,
  jsonLines,
  jsonOf,
} from './support.js';

const { expectNames, expectShape } = recording('with-daemon');
const box = suiteSandbox();
const good = box.write('w/good', 'text');
const bad = box.write('w/bad', FLAGGED);
const excused = box.write('w/excused', EXCUSED);
let clamd, daemon, policy;

/** By `--socket` alone, so that the flag is shown to work. */
const words = (...args) => [...args, '--json', '--socket', daemon.controlSocket];
const ask = (...args) => fangate(...words(...args));

beforeAll(async () => {
  clamd = await fussyClamd(box);
  await clamd.start();
  box.mountWith('w/left-out', (point) => run('mount', '-t', 'ramfs', 'ramfs', point));
  daemon = await protect(box, clamd, {
    watch: [{ path: box.path('w') }, { path: box.mkdir('w/reads'), events: ['read'] }],
    allow: ALLOW,
    exclude: { paths: ['**/*.log'], filesystems: ['ramfs'] },
    metrics: { listen: await freeAddress() },
  });
  policy = daemon.policy;
  expect([await tryOpen(good), await tryOpen(bad)]).toEqual(['ok', 'EPERM']);
});

function restorePolicyAfterwards() {
  onTestFinished(() => daemon.reload(policy));
}

describe('status', () => {
  test('0 while protecting, with every reason among its counters', async () => {
    const status = await jsonOf(0, ask('status'));
    expect(status.state).toBe('protecting');
    expectShape('status', status);
  });

  test('1 while degraded', async () => {
    restorePolicyAfterwards();
    const scanner = { ...policy.scanner, address: join(box.aside, 'absent.sock') };
    const watch = [...policy.watch, { path: box.path('absent') }];
    await daemon.reload({ ...policy, watch, scanner });
    await daemon.waitForLog({ event: 'scanner_down' });
    const { state, problems, watches, scanner: pool } = await jsonOf(1, ask('status'));
    expect([state, pool.scanners[0].state]).toEqual(['degraded', 'down']);
    expectShape('status, degraded', { state, problems, watches, scanner: pool });
  });

  test('1 for an ordinary user', async () => {
    const status = await jsonOf(1, execute(box, [...fangateAsUser(box), ...words('status')]));
    expect(status.state).toBe('forbidden');
    expectShape('status, forbidden', status);
  });
});

test('reload: 0, or 2 for a broken policy', async () => {
  restorePolicyAfterwards();
  daemon.writePolicy({ ...policy, metrics: { listen: null } });
  const accepted = await jsonOf(0, ask('reload'));
  daemon.writePolicy({ ...policy, mode: 'neither' });
  const refused = await jsonOf(2, ask('reload'));
  expect([accepted.ok, refused.ok]).toEqual([true, false]);
  expectShape('reload', accepted);
  expectShape('reload, refused', refused);
});

test('explain: 0', async () => {
  await daemon.waitForScanner();
  await untilCached(daemon, Opener.start(box), bad);
  const cached = await jsonOf(0, ask('explain', bad));
  expect(cached).toMatchObject({ source: 'daemon', cached: { verdict: 'infected' } });
  expectShape('explain, cached', cached);
  const leftOut = box.write('w/left-out/a.log', 'text');
  expectShape('explain, left out', await jsonOf(0, ask('explain', leftOut)));
});

test('top: 0', async () => {
  expectShape('top', await jsonOf(0, ask('top')));
});

test('scan: 1 for a find, with each verdict', async () => {
  await daemon.waitForScanner();
  const found = await jsonOf(1, ask('scan', good, bad, excused, box.path('absent')));
  expect(found.scanner).toBe('daemon');
  expectShape('scan', found);
  const verdicts = found.results.map(({ verdict }) => verdict);
  expectNames('verdicts', verdicts);
});

test('scan: 2 when it loses the daemon', async () => {
  const socket = join(box.aside, 'once.sock');
  // Passes on the first connection, and takes no other.
  const relay = createServer((client) => {
    relay.close();
    const upstream = connect(daemon.controlSocket).on('error', () => client.destroy());
    client.on('error', () => upstream.destroy());
    client.pipe(upstream).pipe(client);
  });
  box.defer(() => relay.close());
  await once(relay.listen(socket), 'listening');
  const { stopped } = await jsonOf(2, fangate('scan', good, '--json', '--socket', socket));
  expectShape('scan, stopped', { stopped });
});

test('trace: 0 at Ctrl-C, after a line of each kind', async () => {
  await daemon.waitForScanner();
  const deep = box.write(`w/${numbered(14, () => 'd'.repeat(250)).join('/')}/file`, 'text');
  const read = box.write('w/reads/bad', FLAGGED);
  const trace = launch(box, [...FANGATE, ...words('trace', box.path('w'))]);
  await until('the trace', () => trace.output.stderr);

  const user = Opener.start(box, { uid: USER });
  const [made, moved] = [box.path('w/made'), box.path('w/moved')];
  await user.must('write', made, FLAGGED);
  await user.must('chmod', made, 0o755);
  await user.try('open', made);
  await user.try('exec', made);
  await user.try('read', read);
  await user.must('rename', made, moved);
  await user.must('unlink', moved);
  // Each comes from a thread of its own, and must not be among the lines that are dropped below.
  for (const what of ['read', 'write', 'delete']) {
    await until(`the ${what}`, () => trace.output.stdout.includes(`"${what}"`));
  }

  // Megabytes of lines, for a reader that has stopped.
  trace.child.stdout.pause();
  await user.crowd('open', [deep], 1, 1000);
  await daemon.status();
  trace.child.stdout.resume();
  await until('the count of lost lines', () => trace.output.stdout.includes('"dropped"'));
  const lines = groupBy(jsonLines(trace.output.stdout), ({ what }) => what);
  trace.child.kill('SIGINT');
  await exits(0, trace.ended);
  expectShape('trace', lines);
});

test('the metrics keep their names, types and labels', async () => {
  const page = await (await fetch(`http://${policy.metrics.listen}/metrics`)).text();
  const types = [...page.matchAll(/^# TYPE (.*)$/gm)].map(([, nameAndType]) => nameAndType);
  expectNames('metrics', types);

  const series = [...page.matchAll(/^(\w+)(?:\{(.*)\})? \S+$/gm)].flatMap(([, name, labels]) => [
    name,
    ...[...(labels ?? '').matchAll(/(\w+)="(.*?)"/g)].map(([, label, value]) => {
      const isVocabulary = ['reason', 'decision', 'mode'].includes(label);
      return `${name} ${label}${isVocabulary ? `=${value}` : ''}`;
    }),
  ]);
  expectNames('series and labels', series);
});
