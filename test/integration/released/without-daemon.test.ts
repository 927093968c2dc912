// The released exit statuses and JSON of the commands, where no daemon answers them.
import { once } from 'node:events';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { execute, FANGATE, idlePolicy } from '../../support/commands.js';
import { fangate } from '../../support/daemon.js';
import { suiteSandbox } from '../../support/fixtures.js';
import { recording } from './recording.js';
import { ALLOW, EXCUSED, exits, FLAGGED, fussyClamd, jsonOf } from './support.js';

const { expectNames, expectShape } = recording('without-daemon');
const box = suiteSandbox();
const absent = join(box.aside, 'absent');
const broken = box.write('broken.yaml', `version: 1\ncontrol: { socket: ${absent} }\nwatch: 7\n`);
let clamd, policy;
const cli = (...words) => fangate(...words, '--json', '-c', policy);

beforeAll(async () => {
  clamd = await fussyClamd(box);
  await clamd.start();
  box.mount('tmpfs', 'left-out');
  const exclude = { paths: ['**/*.log'], filesystems: ['tmpfs'] };
  const scanner = { workers: 1000 }; // More than clamd has threads, which draws a note.
  policy = idlePolicy(box, clamd, { allow: ALLOW, exclude, scanner });
});

test('check: 0 for a valid policy, 2 for a broken one', async () => {
  const { policy: values, ...valid } = await jsonOf(0, cli('check'));
  expect([valid.valid, values.watch[0].path]).toEqual([true, box.root]);
  expectShape('check', valid);
  const invalid = await jsonOf(2, fangate('check', '--json', '-c', broken));
  expect(invalid).toMatchObject({ valid: false, policy: null });
  expect(invalid.faults[0]).toMatch(/broken\.yaml:3:\d+: /);
  expectShape('check, broken', invalid);
});

test('doctor: 0 with warnings, 1 with a failure', async () => {
  const sound = await jsonOf(0, fangate('doctor', '--json', '-c', idlePolicy(box, clamd)));
  const failed = await jsonOf(1, fangate('doctor', '--json', '-c', broken));
  expect([sound.ok, failed.ok]).toEqual([true, false]);
  expectShape('doctor', sound);
  expectShape('doctor, failed', failed);
  const findings = [...sound.findings, ...failed.findings];
  const all = (key) => findings.map((finding) => finding[key]);
  expectNames('checks', all('check'));
  expectNames('results', all('result'));
});

test('explain: 0 from the policy, 2 for a broken one', async () => {
  const file = box.write('left-out/a.log', 'text');
  const answer = await jsonOf(0, cli('explain', file));
  expect(answer.source).toBe('policy');
  expectShape('explain', answer);
  await exits(2, fangate('explain', file, '-c', broken));
});

test('scan with a pool of its own: 0 clean, 1 found, 2 not scanned', async () => {
  const [good, bad] = [box.write('good', 'text'), box.write('bad', FLAGGED)];
  await exits(0, cli('scan', good));
  await exits(2, cli('scan', good, absent));
  const found = await jsonOf(1, cli('scan', bad, box.write('excused', EXCUSED), absent));
  expect(found.scanner).toBe('own');
  expectShape('scan', found);
});

test('with no daemon, status exits with 3, and reload, top and trace with 1', async () => {
  const status = await jsonOf(3, cli('status'));
  expect(status.state).toBe('not_running');
  expectShape('status, not running', status);
  for (const name of ['reload', 'top', 'trace']) await exits(1, cli(name));
});

test('where the socket gives no answer, status and explain exit with 1', async () => {
  const socket = join(box.aside, 'rude.sock');
  const server = createServer((client) => client.destroy()).listen(socket);
  box.defer(() => server.close());
  await once(server, 'listening');
  const status = await jsonOf(1, cli('status', '--socket', socket));
  expect(status.state).toBe('unresponsive');
  expectShape('status, unresponsive', status);
  await exits(1, cli('explain', box.root, '--socket', socket));
});

test('run: 2 for a broken policy', async () => {
  await exits(2, execute(box, [...FANGATE, 'run', '-c', broken]));
});

test('import-clamonacc: 0, or 2 for a file that is not there', async () => {
  const conf = [
    ...['OnAccessIncludePath /srv', 'OnAccessPrevention yes', 'OnAccessExtraScanning yes'],
    ...['OnAccessExcludePath /srv/db', 'OnAccessExcludeUID 61001', 'OnAccessDenyOnError yes'],
    ...['OnAccessMaxThreads 4', 'OnAccessCurlTimeout 2000', 'OnAccessMaxFileSize 1M'],
    'VirusEvent /bin/true',
  ];
  const file = box.write('clamd.conf', conf.join('\n'));
  expectShape('import-clamonacc', await jsonOf(0, fangate('import-clamonacc', '--json', file)));
  await exits(2, fangate('import-clamonacc', absent));
});

test('demo: 0, or 1 without the privilege', async () => {
  const demo = [...FANGATE, 'demo', '--json'];
  expectShape('demo', await jsonOf(0, execute(box, demo)));
  const powerless = ['setpriv', '--bounding-set', '-sys_admin', '--inh-caps', '-sys_admin'];
  await exits(1, execute(box, [...powerless, ...demo]));
});
