import { createHash } from 'node:crypto';
import { symlinkSync, writeFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { SIGNATURES } from '../../../src/demo/private-clamd.js';
import { eicar, infectedProgram } from '../../../src/demo/samples.js';
import { startSlowClamd } from '../../support/clamd.js';
import { execute, FANGATE, fangateAsUser, idlePolicy, inShell } from '../../support/commands.js';
import { fangate, type TestPolicy } from '../../support/daemon.js';
import { testSandbox } from '../../support/fixtures.js';
import { run } from '../../support/project.js';
import { clean, numbered, protect, startClamd, suiteClamd } from '../../support/protect.js';

const clamd = suiteClamd();

describe.each(['daemon', 'own'])('through the %s pool', (scanner) => {
  async function setUp(policy?: Partial<TestPolicy>, through = clamd) {
    const box = testSandbox();
    const config =
      scanner === 'own'
        ? idlePolicy(box, through, policy)
        : (await protect(box, through, policy)).policyFile;
    const scan = async (...paths: string[]) => {
      const { code, stdout } = await fangate('scan', ...paths, '--json', '--config', config);
      return { code, ...(stdout && JSON.parse(stdout)) };
    };
    return { box, config, scan };
  }

  test('a tree is walked without following links, and a find exits with 1', async () => {
    const { box, config, scan } = await setUp();
    numbered(30, (index) => box.write(`tree/${index % 3}/${index}`, clean()));
    box.write('tree/empty', '');
    symlinkSync(box.write('outside/bad', eicar()), box.path('tree/file-link'));
    symlinkSync(box.path('outside'), box.path('tree/directory-link'));
    run('mkfifo', box.path('tree/fifo'));
    const totals = { clean: 31, infected: 0, allowlisted: 0, error: 0, skipped: 3 };
    expect(await scan(box.path('tree'))).toEqual({
      code: 0,
      scanner,
      totals,
      stopped: null,
      results: [],
    });
    expect((await scan(box.path('tree/file-link'))).code).toBe(1);

    writeFileSync(Buffer.from(`${box.root}/tree/1/\x1b[2J\xff\n`, 'latin1'), eicar());
    const { code, stdout } = await fangate('scan', box.path('tree'), '--config', config);
    expect(code).toBe(1);
    expect(stdout.split('\n').slice(0, 2)).toEqual([
      `infected     ${box.root}/tree/1/\\x1b[2J\\xff\\x0a  (${SIGNATURES.eicar})`,
      '32 files: 31 clean, 1 infected.',
    ]);
  });

  test('what was not scanned is an error, never clean', async () => {
    const { box, scan } = await setUp({ scanner: { max_file_size: '1KiB' } });
    run('mkfifo', box.path('fifo'));
    const paths = [box.write('big', infectedProgram()), box.path('fifo'), box.path('missing')];
    const { code, totals, results } = await scan(...paths, box.write('good', clean()));
    expect([code, totals.clean, totals.error]).toEqual([2, 1, 3]);
    expect(results.map(({ path }) => path).sort()).toEqual(paths);
    for (const { detail } of results) expect(detail).toMatch(/large|regular|no such file/);
  });

  test('with clamd down nothing is clean, whatever the fallback allows', async () => {
    const doomed = await startClamd(testSandbox());
    const { box, scan } = await setUp({}, doomed);
    await doomed.kill();
    expect((await scan(box.write('good', clean()))).code).toBe(2);
  });

  test('the allow lists hold', async () => {
    const sha256 = [createHash('sha256').update(eicar()).digest('hex')];
    const { box, scan } = await setUp({ allow: { sha256, signatures: [SIGNATURES.program] } });
    const allowed = [box.write('by-sum', eicar()), box.write('by-name', infectedProgram())];
    expect(await scan(...allowed)).toMatchObject({ code: 0, totals: { allowlisted: 2 } });
    expect((await scan(box.write('other-sum', `${eicar()}\n`))).code).toBe(1);
  });
});

test("a user who may not use the daemon's socket scans with their own rights", async () => {
  const box = testSandbox();
  const daemon = await protect(box, clamd, { watch: [{ path: box.mkdir('w') }] });
  box.write('home/bad', eicar());
  box.write('home/secret', eicar(), { mode: 0o600 });
  box.write('w/gated', eicar());
  const scan = [...fangateAsUser(box), 'scan', box.root, '-c', daemon.policyFile];
  const { code, stdout } = await execute(box, scan);
  expect(code).toBe(1);
  expect(stdout).toMatch(/^infected .*home\/bad/m);
  expect(stdout).toMatch(/^not scanned .*secret .*permission denied/m);
  expect(stdout).toMatch(/^not scanned .*gated .*denied/m);
});

test("the file scanned is the caller's, where the daemon sees another under its name", async () => {
  const box = testSandbox();
  const daemon = await protect(box, clamd, { watch: [{ path: box.mkdir('w') }] });
  const [good, bad] = [box.write('good', clean()), box.write('bad', eicar())];
  const scan = [...FANGATE, 'scan', good, '-c', daemon.policyFile];
  const hidden = ['unshare', '-m', ...inShell(`mount --bind ${bad} ${good} && "$@"`, ...scan)];
  expect(await execute(box, hidden)).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('other mounts'),
  });
});

test('a scan that loses its daemon exits with 2', async () => {
  const box = testSandbox();
  const slow = await startSlowClamd(box);
  const daemon = await protect(box, slow.clamd);
  const scan = daemon.cli('scan', box.write('bad', eicar()));
  await slow.untilHolding(1);
  await daemon.stop('SIGKILL');
  expect(await scan).toMatchObject({ code: 2, stdout: expect.stringContaining('did not finish') });
});

test('a pseudo filesystem inside a tree is left out', async () => {
  const box = testSandbox();
  const scan = [...FANGATE, 'scan', box.root, '--json', '-c', idlePolicy(box, clamd)];
  const script = `mount -t proc proc ${box.mkdir('proc')} && "$@"`;
  const { code, stdout } = await execute(box, ['unshare', '-m', ...inShell(script, ...scan)]);
  expect([code, JSON.parse(stdout).totals]).toMatchObject([0, { clean: 0, error: 0, skipped: 1 }]);
});

test('--exclude takes whole, bare and relative globs, and refuses a bad one', async () => {
  const box = testSandbox();
  const names = ['a.iso', 'd/b.iso', 'd/cache/x', 'cache/x', 'top/y', 'd/top/y', 'whole/z', 'kept'];
  for (const name of names) box.write(`tree/${name}`, eicar());
  symlinkSync(box.path('tree'), box.path('link'));
  const config = idlePolicy(box, clamd);
  const scan = (...globs: string[]) => {
    const words = ['scan', '.', '--json', '-c', config, ...globs.flatMap((g) => ['--exclude', g])];
    return execute(box, inShell(`cd ${box.path('tree')} && "$@"`, ...FANGATE, ...words));
  };
  const { stdout } = await scan('*.iso', 'cache/', './top/*', box.path('link/whole/**'));
  const found = JSON.parse(stdout).results.map(({ path }: { path: string }) => path);
  expect(found.sort()).toEqual([box.path('tree/d/top/y'), box.path('tree/kept')]);
  for (const [glob, why] of Object.entries({ '': 'it is empty', '*/../x': 'no real path holds' }))
    expect(await scan(glob)).toMatchObject({ code: 2, stderr: expect.stringContaining(why) });
});

test('the exit status outlasts a closed pipe, and a full disk is an error', async () => {
  const box = testSandbox();
  const scan = (path: string) => [...FANGATE, 'scan', path, '-c', idlePolicy(box, clamd)];
  const closed = inShell('exec 3> >(:); wait $!; "$@" >&3', ...scan(box.write('bad', eicar())));
  expect(await execute(box, closed)).toEqual({ code: 1, stdout: '', stderr: '' });
  const full = await execute(box, inShell('"$@" > /dev/full', ...scan(box.write('good', clean()))));
  expect(full).toMatchObject({ code: 2, stderr: expect.stringContaining('no space left') });
});

test('a terminal gets a progress bar, which is gone before the summary', async () => {
  const box = testSandbox();
  numbered(20, (index) => box.write(`file${index}`, clean()));
  const scan = [...FANGATE, 'scan', box.root, '-c', idlePolicy(box, clamd)];
  const command = ['script', '-qec', scan.map((word) => `'${word}'`).join(' '), '/dev/null'];
  const { stdout } = await execute(box, command, { TERM: 'xterm', NO_COLOR: '1' });
  expect(stdout).toMatch(/\[[#-]+\] +\d+% +\d+ of \d+ files/);
  expect(stdout.split('\r\x1b[K').at(-1)).toBe('20 files: 20 clean, 0 infected.\r\n');
});
