// `fangate selftest` proves each watch, fails where one would let the file through, and leaves
// nothing behind.
import { existsSync, readdirSync } from 'node:fs';
import { expect, test } from 'vitest';
import { SIGNATURES } from '../../../src/demo/private-clamd.js';
import { eicar } from '../../../src/demo/samples.js';
import { FANGATE, launch } from '../../support/commands.js';
import type { Daemon } from '../../support/daemon.js';
import { testSandbox } from '../../support/fixtures.js';
import { tryOpen } from '../../support/opener.js';
import { run, until } from '../../support/project.js';
import { PATIENTLY, protect, startClamd, suiteClamd, untilIdle } from '../../support/protect.js';

const clamd = suiteClamd();

async function selftest(daemon: Daemon) {
  const { code, stdout, stderr } = await daemon.cli('selftest', '--json');
  expect(stderr).toBe('');
  const { ok, watches } = JSON.parse(stdout);
  expect(code).toBe(ok ? 0 : 1);
  return { ok, results: watches.map(({ result, detail }) => `${result}: ${detail}`) };
}

test('passes each kind of watch, with no file, entry, notice, line or count left', async () => {
  const box = testSandbox();
  const noticed = `${box.scratch()}/noticed`;
  box.mount('ext4', 'uploads');
  const daemon = await protect(box, clamd, {
    on_detect: 'quarantine',
    notify: { command: ['touch', noticed] },
    watch: [
      { path: box.mkdir('plain') },
      { path: box.path('uploads'), events: ['open', 'write'] },
      { path: box.mkdir('programs'), events: ['exec'] },
      { path: box.mkdir('reads'), events: ['read'] },
      { path: box.mkdir('watched'), mode: 'monitor' },
      { path: box.mkdir('picky'), exclude: { users: [0], paths: ['**/.*'] } },
    ],
  });
  const before = run('find', box.root);
  expect(await selftest(daemon)).toEqual({
    ok: true,
    results: [
      'open denied',
      'write detected, open denied',
      'exec denied',
      'read denied',
      'open detected',
      'open denied',
    ].map((seen) => `passed: ${seen}`),
  });
  await untilIdle(daemon);

  const { counters, state } = await daemon.status();
  expect([state, counters.detections, counters.decisions.infected]).toEqual([
    'protecting',
    0,
    { allow: 0, deny: 0 },
  ]);
  expect(daemon.lines(({ level }) => Number(level) > 30)).toEqual([]);
  expect(run('find', box.root)).toBe(before);
  expect([existsSync(noticed), await daemon.json('quarantine', 'list')]).toEqual([false, []]);

  // The same file under a name that the daemon did not give out is a detection like any other.
  const copy = box.write(`plain/.fangate-selftest-${'0'.repeat(24)}-0`, eicar());
  expect(await tryOpen(copy)).toBe('EPERM');
  await until('a notice', () => existsSync(noticed));
});

test('names the cause for each watch that would not catch the file', async () => {
  const box = testSandbox();
  run('mount', '-o', 'remount,ro', box.mount('tmpfs', 'frozen'));
  const daemon = await protect(box, clamd, {
    watch: [
      { path: box.mkdir('good') },
      { path: box.path('missing') },
      { path: box.path('frozen') },
      { path: box.mkdir('blind'), exclude: { paths: ['**/*test*'] } },
    ],
  });
  expect(await selftest(daemon)).toEqual({
    ok: false,
    results: [
      '^passed',
      '^failed.*does not exist',
      '^failed.*EROFS',
      '^failed: the exclusion ',
    ].map((pattern) => expect.stringMatching(pattern)),
  });
  const watch = daemon.policy.watch.slice(0, 1);
  await daemon.reload({ ...daemon.policy, watch, allow: { signatures: [SIGNATURES.eicar] } });
  expect((await selftest(daemon)).results).toEqual([expect.stringMatching('^failed.*allows')]);
  await daemon.cli('pause', '1m');
  expect((await selftest(daemon)).results).toEqual(['failed: fangate is paused']);
});

test('asks clamd whatever is stored, and the daemon clears up if it is killed', async () => {
  const box = testSandbox();
  const own = await startClamd(box);
  const daemon = await protect(box, own);
  const directory = box.root;
  const known = box.write('known', eicar());
  expect(await tryOpen(known)).toBe('EPERM');
  const before = readdirSync(directory);

  own.freeze();
  const { child } = launch(box, [...FANGATE, 'selftest', '--config', daemon.policyFile]);
  await until('its scan', async () => (await daemon.status()).scanner.scanners[0]!.busy > 0);
  expect(readdirSync(directory)).toHaveLength(before.length + 1);
  // This ends its time limit, which kills it.
  child.kill('SIGALRM');
  await expect.poll(() => readdirSync(directory), PATIENTLY).toEqual(before);
  own.thaw();
  await untilIdle(daemon);
  expect((await daemon.status()).counters.detections).toBe(1);
});
