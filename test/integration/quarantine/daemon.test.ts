// Quarantine and the allow lists, through the real daemon and a real clamd.
import { createHash } from 'node:crypto';
import * as fs from 'node:fs';
import { expect, test } from 'vitest';
import { SIGNATURES } from '../../../src/demo/private-clamd.js';
import { eicar, infectedProgram } from '../../../src/demo/samples.js';
import type { Daemon } from '../../support/daemon.js';
import { testSandbox } from '../../support/fixtures.js';
import { attempt, crowd, Opener, tally, tryOpen, USER } from '../../support/opener.js';
import { until } from '../../support/project.js';
import { clean, protect, suiteClamd } from '../../support/protect.js';
import { tree } from './support.js';

const clamd = suiteClamd();
const on_detect = 'quarantine';

const held = (daemon: Daemon) => daemon.json<{ id: string; path: string }[]>('quarantine', 'list');
const untilTaken = (daemon: Daemon, path: string, since = 0) =>
  daemon.waitForLog({ event: 'quarantined', path }, { since });

test('an infected file is denied, then taken, with its opener on record', async () => {
  const box = testSandbox();
  const file = box.write('file', eicar(), { uid: USER });
  const good = box.write('good', clean());
  const daemon = await protect(box, clamd, { on_detect });
  const user = Opener.start(box, { uid: USER });
  expect([await user.open(good), await user.open(file)]).toEqual(['ok', 'EPERM']);
  const { quarantine_id: id, signatures_version } = await untilTaken(daemon, file);
  expect([tree(box.root), signatures_version]).toEqual([['good'], expect.stringMatching(/./)]);
  expect(await held(daemon)).toMatchObject([
    {
      id,
      path: file,
      signature: SIGNATURES.eicar,
      signatures_version,
      opener: { pid: user.pid, uid: USER },
    },
  ]);
});

test('many openers at once make one entry, and none of them gets in', async () => {
  const box = testSandbox();
  const file = box.write('file', eicar());
  const daemon = await protect(box, clamd, { on_detect });
  expect(tally(await crowd('open', [file], { processes: 20 }))).not.toHaveProperty('ok');
  await untilTaken(daemon, file);
  expect([(await held(daemon)).length, tree(box.root)]).toEqual([1, []]);
  expect(daemon.lines({ event: 'quarantine_failed' })).toEqual([]);
});

test('a notify command that sleeps delays no denial, and learns the quarantine id', async () => {
  const box = testSandbox();
  const files = [box.write('first', eicar()), box.write('second', infectedProgram())];
  const inbox = box.write(`${box.aside}/inbox`, '');
  const command = ['/bin/sh', '-c', `cat >> ${inbox}; sleep 30`];
  const daemon = await protect(box, clamd, { on_detect, notify: { command } });
  const notices = () => fs.readFileSync(inbox, 'utf8').split('\n').slice(0, -1);
  for (const [index, file] of files.entries()) {
    const { result, ms } = await attempt('open', file);
    expect(result).toBe('EPERM');
    expect(ms).toBeLessThan(10_000);
    await until('the notice', () => notices()[index]);
  }
  expect(notices().map((line) => JSON.parse(line))).toMatchObject(
    (await held(daemon)).map(({ id, path }) => ({ quarantine_id: id, path })),
  );
});

test('an upload that nobody opens is taken, whether written or moved in', async () => {
  const box = testSandbox();
  const outside = box.write('outside/moved', eicar(), { uid: USER });
  const watch = [{ path: box.mkdir('uploads'), events: ['write'] }];
  const daemon = await protect(box, clamd, { on_detect, watch });
  const user = Opener.start(box, { uid: USER });
  await user.must('write', box.path('uploads/good'), clean());
  await user.must('write', box.path('uploads/written'), eicar());
  await user.must('rename', outside, box.path('uploads/moved'));
  for (const name of ['written', 'moved']) await untilTaken(daemon, box.path('uploads', name));
  expect(tree(box.path('uploads'))).toEqual(['good']);
  expect(await held(daemon)).toMatchObject([{ access: 'write' }, { access: 'write' }]);
});

test('monitor mode never takes a file, and nor does a watch that only denies', async () => {
  const box = testSandbox();
  const events = ['open', 'write'];
  const watch = [
    { path: box.mkdir('monitor'), events, mode: 'monitor' },
    { path: box.mkdir('deny'), events, on_detect: 'deny' },
    { path: box.mkdir('take') },
  ];
  const daemon = await protect(box, clamd, { on_detect, watch });
  for (const [name, answer] of Object.entries({ monitor: 'ok', deny: 'EPERM' })) {
    const path = box.write(`${name}/file`, eicar());
    await daemon.waitForLog({ event: 'detection', access: 'write', path });
    expect(await tryOpen(box.write(`${name}/other`, eicar()))).toBe(answer);
    await daemon.waitForLog({ event: 'detection', path: box.path(name, 'other') });
  }
  // Files are taken in turn, so any earlier one would be gone before this one.
  const last = box.write('take/file', eicar());
  await tryOpen(last);
  await untilTaken(daemon, last);
  expect(await held(daemon)).toMatchObject([{ path: last }]);
});

test.each([
  { sha256: [createHash('sha256').update(eicar()).digest('hex')] },
  { signatures: [SIGNATURES.eicar] },
])('a false positive is restored and opens, under allow %j', async (allow) => {
  const box = testSandbox();
  const file = box.write('file', eicar(), { uid: USER });
  const other = box.write('other', infectedProgram());
  const watch = [{ path: box.root, events: ['open', 'exec', 'write'] }];
  const daemon = await protect(box, clamd, { on_detect, watch });
  expect(await tryOpen(file)).toBe('EPERM');
  const { quarantine_id: id } = await untilTaken(daemon, file);

  await daemon.reload({ ...daemon.policy, allow });
  expect(await daemon.cli('quarantine', 'restore', String(id))).toMatchObject({ code: 0 });
  expect(await tryOpen(file, { uid: USER })).toBe('ok');
  await daemon.waitForLog({ event: 'detection', reason: 'allowlisted', decision: 'allow' });
  expect(await tryOpen(other)).toBe('EPERM');
  await untilTaken(daemon, other);
  expect(await held(daemon)).toMatchObject([{ path: other }]);
  expect(fs.readFileSync(file)).toEqual(eicar());
});

test('a file restored without being allowed is denied and taken again', async () => {
  const box = testSandbox();
  const file = box.write('file', eicar());
  // The quarantine itself is watched too.
  const quarantine = { directory: box.path('quarantine') };
  const daemon = await protect(box, clamd, { on_detect, quarantine });
  await tryOpen(file);
  const { quarantine_id: id } = await untilTaken(daemon, file);
  const since = daemon.log.length;
  expect(await daemon.cli('quarantine', 'restore', String(id))).toMatchObject({ code: 0 });
  expect(await tryOpen(file)).toBe('EPERM');
  await untilTaken(daemon, file, since);
  expect([(await held(daemon)).length, fs.existsSync(file)]).toEqual([1, false]);
});

test('a file that was only denied is taken once the policy says so', async () => {
  const box = testSandbox();
  const file = box.write('file', eicar());
  const daemon = await protect(box, clamd);
  expect(await tryOpen(file)).toBe('EPERM');
  await daemon.reload({ ...daemon.policy, on_detect });
  expect(await tryOpen(file)).toBe('EPERM');
  await untilTaken(daemon, file);
  expect(tree(box.root)).toEqual([]);
});

test('a file opened through a bind mount in another namespace is taken from its own place', async () => {
  const box = testSandbox();
  const file = box.write('real/file', eicar());
  const decoy = box.write('decoy/file', clean());
  const daemon = await protect(box, clamd, { on_detect });
  const script = `mount --bind ${box.path('real')} ${box.path('decoy')} && exec "$@"`;
  const other = Opener.start(box, { wrap: ['unshare', '-m', 'sh', '-c', script, 'sh'] });
  expect(await other.open(decoy)).toBe('EPERM');
  await untilTaken(daemon, file);
  expect(tree(box.root)).toEqual(['decoy', 'decoy/file', 'real']);
});

test('a file with a 5,000-byte path is taken', async () => {
  const box = testSandbox();
  const half = Array(10).fill('d'.repeat(250)).join('/');
  fs.symlinkSync(box.mkdir(half), box.path('shortcut'));
  const near = box.write(`shortcut/${half}/file`, eicar());
  const daemon = await protect(box, clamd, { on_detect });
  expect(await tryOpen(near)).toBe('EPERM');
  expect(await daemon.waitForLog({ event: 'quarantined' })).toMatchObject({ removed: true });
  expect(await held(daemon)).toMatchObject([{ path: box.path(half, half, 'file') }]);
  expect(fs.existsSync(near)).toBe(false);
});

test('when the quarantine is unusable, the file stays, is denied, and the log says why', async () => {
  const box = testSandbox();
  const file = box.write('file', eicar());
  const daemon = await protect(box, clamd, { on_detect, quarantine: { directory: box.aside } });
  expect(await tryOpen(file)).toBe('EPERM');
  const { msg } = await daemon.waitForLog({ event: 'quarantine_failed', path: file });
  expect(msg).toContain('other than root can write');
  await daemon.waitForLog({ event: 'detection', path: file });
  expect(await tryOpen(file)).toBe('EPERM');
});
