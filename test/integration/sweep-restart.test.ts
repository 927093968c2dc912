// A sweep outlasts its client and its daemon, and others that are asked for meanwhile.
import * as fs from 'node:fs';
import { join } from 'node:path';
import { gunzipSync } from 'node:zlib';
import { expect, test } from 'vitest';
import type { State } from '../../src/background/sweep/stored.js';
import { eicar } from '../../src/demo/samples.js';
import { startSlowClamd } from '../support/clamd.js';
import type { Daemon } from '../support/daemon.js';
import { testSandbox } from '../support/fixtures.js';
import { run, until } from '../support/project.js';
import { clean, infected, missesOf, numbered, protect, suiteClamd } from '../support/protect.js';
import { foundBy, launchSweep, sweep, untilSweeping } from '../support/sweep.js';
import { sha256 } from '../support/content.js';

const clamd = suiteClamd();

function storedBy({ stateDirectory }: Daemon): State {
  return JSON.parse(gunzipSync(fs.readFileSync(join(stateDirectory, 'sweep/state'))).toString());
}

test.for(['SIGTERM', 'SIGKILL'] as const)(
  'after %s it goes on where it was, with its totals and its client',
  async (signal) => {
    const box = testSandbox();
    const slow = await startSlowClamd(box);
    const blocked = clean();
    // The sweep is held at b/m. What is blocked needs no scanner, and has gone by the restart.
    numbered(20, (n) => box.write(`a/${n}`, clean()));
    numbered(64, (n) => box.write(`b/a${n}`, clean()));
    const finds = [box.write('a/taken', blocked), box.write('b/m', eicar())];
    numbered(9, (n) => box.write(`b/below/${n}`, clean()));
    finds.push(box.write('c/taken', blocked), box.write('logged/stays', blocked));
    const first = await protect(box, slow.clamd, {
      watch: [{ path: box.root, on_detect: 'quarantine' }, { path: box.path('logged') }],
      block: { sha256: [sha256(blocked)] },
    });
    const { ended } = launchSweep(box, first, '--json');
    await untilSweeping(first, ({ files }) => files === 96);
    await until('that to be stored', () => {
      const { totals, place } = storedBy(first).running?.progress ?? {};
      return totals?.infected === 3 && place?.rest && totals.files === 87;
    });
    await until('the quarantine', () => !fs.existsSync(box.path('c/taken')));
    await first.stop(signal);
    slow.release();

    const second = await first.again();
    const { code, stdout } = await ended;
    const report = JSON.parse(stdout);
    const id = first.lines({ event: 'sweep_started' })[0]?.['sweep_id'];
    expect({ code, ...report }).toMatchObject({
      code: 1,
      id,
      files: 97,
      infected: 4,
      unscanned: 0,
    });
    expect(foundBy(report)).toEqual(finds.sort());
    expect(await missesOf(second)).toBe(10);
    await second.waitForLog({ event: 'sweep_started', sweep_id: id, resumed: true });
    expect(first.lines({ event: 'sweep_finished' })).toEqual([]);
  },
);

test('it goes on in the middle of a large directory', async () => {
  const box = testSandbox();
  const disk = box.mountImage(box.image('ext4', undefined, '-N', '8000'), 'disk');
  const slow = await startSlowClamd(box);
  const names = numbered(4000, (n) => join(disk, `many/${n}`));
  box.write(join(disk, 'many/below/file'), clean());
  for (const name of names) fs.writeFileSync(name, '');
  const listed = run('ls', '-U', join(disk, 'many')).match(/^\d+$/gm)!;
  fs.writeFileSync(join(disk, 'many', listed.at(-1)!), infected());
  const first = await protect(box, slow.clamd, { watch: [{ path: disk }] });
  const client = launchSweep(box, first);
  await slow.untilHolding(1);
  await until('a place', () => storedBy(first).running?.progress.place?.rest);
  expect(storedBy(first).running?.progress.totals.files).toBeGreaterThan(1000);
  // As at a reboot.
  client.child.kill('SIGTERM');
  await client.ended;
  await first.stop();
  slow.release();
  const second = await first.again();
  expect(await second.waitForLog({ event: 'sweep_finished' })).toMatchObject({
    state: 'finished',
    files: 4001,
    infected: 1,
  });
});

test('a second sweep joins one of the same paths, and waits for any other', async () => {
  const box = testSandbox();
  const slow = await startSlowClamd(box);
  const [bad, other] = [box.write('bad', infected()), box.write('other', clean())];
  const daemon = await protect(box, slow.clamd);
  const first = launchSweep(box, daemon);
  await slow.untilHolding(1);
  const [joiner, waiter] = [launchSweep(box, daemon), launchSweep(box, daemon, other)];
  await until('the one to join', () => joiner.output.stderr.includes('Following the sweep'));
  await until('the other to wait', () =>
    waiter.output.stderr.includes(`Waiting for the sweep of ${box.root}.`),
  );
  slow.release();
  for (const { ended } of [first, joiner])
    expect(await ended).toMatchObject({ code: 1, stdout: expect.stringContaining(bad) });
  expect(await waiter.ended).toMatchObject({ code: 0, stdout: '1 file: 1 clean, 0 infected.\n' });
  await daemon.waitForLog({ event: 'sweep_finished', files: 1 });
  expect(daemon.lines({ event: 'sweep_started' })).toHaveLength(2);
});

test('Ctrl-C ends a sweep only for the command that began it, and --stop ends any', async () => {
  const box = testSandbox();
  const slow = await startSlowClamd(box);
  box.write('bad', infected());
  const daemon = await protect(box, slow.clamd);
  const isRunning = async () => (await daemon.status()).sweep.running !== null;
  const first = launchSweep(box, daemon);
  await slow.untilHolding(1);
  const joiner = launchSweep(box, daemon);
  await until('it to join', () => joiner.output.stderr.includes('Following the sweep'));
  joiner.child.kill('SIGINT');
  expect(await joiner.ended).toMatchObject({ code: 2, stderr: expect.stringContaining('--stop') });
  expect(await isRunning()).toBe(true);
  first.child.kill('SIGINT');
  const stopped = { code: 2, stdout: expect.stringContaining('It was stopped by ') };
  expect(await first.ended).toMatchObject(stopped);
  expect(storedBy(daemon)).toMatchObject({ running: null, last: { state: 'failed' }, full: null });

  const next = launchSweep(box, daemon);
  await until('the next sweep', isRunning);
  const stop = () => daemon.cli('sweep', '--stop');
  expect(await stop()).toMatchObject({ code: 0, stdout: 'Stopped the sweep after 0 files.\n' });
  expect(await next.ended).toMatchObject(stopped);
  expect(await stop()).toMatchObject({ code: 0, stdout: 'No sweep is running.\n' });
  slow.release();
  expect(await sweep(daemon)).toMatchObject({ code: 1, files: 1, infected: 1 });
});

test('it runs without its stored state, if that is damaged or cannot be written', async () => {
  const box = testSandbox();
  box.write('bad', eicar());
  const directory = box.scratch('state');
  fs.mkdirSync(join(directory, 'sweep/draft/in-the-way'), { recursive: true });
  fs.writeFileSync(join(directory, 'sweep/state'), 'half of a fi');
  const daemon = await protect(box, clamd, { state: { directory } });
  expect((await daemon.status()).problems.join()).toContain('sweeps is lost: its file is damaged');
  expect(await sweep(daemon)).toMatchObject({ code: 1, state: 'finished' });
  await daemon.waitForLog((line) => JSON.stringify(line).includes('The sweep cannot be kept in'));
});
