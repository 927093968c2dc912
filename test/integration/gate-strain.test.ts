// Things that an ordinary user can do which must neither burden the gate thread nor mislead it.
import {
  closeSync,
  linkSync,
  openSync,
  readFileSync,
  unlinkSync,
  writeFileSync,
  writeSync,
} from 'node:fs';
import { expect, test } from 'vitest';
import { eicar, infectedProgram } from '../../src/demo/samples.js';
import { O_PATH } from '../../src/sys/addon.js';
import type { Daemon } from '../support/daemon.js';
import { testSandbox } from '../support/fixtures.js';
import { attempt, crowd, Opener, tryOpen, USER } from '../support/opener.js';
import { threadsNamed, until } from '../support/project.js';
import {
  clean,
  numbered,
  PATIENTLY,
  protect,
  missesDuring,
  startClamd,
  suiteClamd,
} from '../support/protect.js';

const clamd = suiteClamd();

function processorMs(daemon: Daemon, threadName: string) {
  const ranNs = (id: string) =>
    parseInt(readFileSync(`/proc/${daemon.pid}/task/${id}/schedstat`, 'utf8'));
  return threadsNamed(daemon.pid, threadName).reduce((sum, id) => sum + ranNs(id) / 1e6, 0);
}

test.each(['ext4', 'xfs'] as const)(
  'on %s, a removed link outside the watch hides nothing from another namespace',
  async (type) => {
    const box = testSandbox();
    box.mount(type, 'fs');
    const file = box.write('fs/w/infected', eicar());
    await protect(box, clamd, { watch: [{ path: box.path('fs/w') }] });
    linkSync(file, box.path('fs/link'));
    const held = openSync(box.path('fs/link'), O_PATH);
    box.defer(() => closeSync(held));
    unlinkSync(box.path('fs/link'));
    expect(await tryOpen(file, { wrap: ['unshare', '--mount'], uid: USER })).toBe('EPERM');
  },
);

test('the blocks of a deleted file are not freed on the gate thread', async () => {
  const box = testSandbox();
  // Without directory events, as on an overlay, the event of a close comes with the file.
  const daemon = await protect(box, clamd, {}, { env: { FANGATE_DISABLE: 'directory_events' } });
  const file = openSync(box.path('large'), 'w');
  const megabyte = Buffer.alloc(2 ** 20, 1);
  for (let count = 0; count < 128; count++) writeSync(file, megabyte);

  unlinkSync(box.path('large'));
  // While the daemon is stopped, the event of this close is what keeps the file.
  await daemon.whileStopped(() => closeSync(file));
  await expect.poll(() => processorMs(daemon, 'fangate-close'), PATIENTLY).toBeGreaterThan(1);
});

test('a flood of closes overflows its queue, and what it hid is still found and denied', async () => {
  const box = testSandbox();
  const program = box.write('w/program', readFileSync('/bin/true'), { uid: USER });
  const bystander = box.write('x/program', readFileSync('/bin/true'), { uid: USER });
  // Made beforehand, so that only closes are queued, and no directory events.
  const noise = numbered(17_000, (name) => box.write(`noise/${name}`, ''));
  const daemon = await protect(box, clamd, {
    watch: [
      { path: box.path('w'), events: ['exec', 'write'] },
      { path: box.path('x'), events: ['exec'] },
    ],
  });
  const untilCached = (file: string) =>
    until(
      'a cached verdict',
      async () => (await missesDuring(daemon, () => attempt('exec', file))) === 0,
    );
  await untilCached(bystander);
  await untilCached(program);
  await daemon.whileStopped(() => {
    for (const file of noise) writeFileSync(file, '');
    writeFileSync(program, infectedProgram());
  });
  expect((await attempt('exec', program)).result).toBe('EPERM');
  await daemon.waitForLog({ event: 'overflow' });

  await daemon.waitForLog({ event: 'detection', access: 'write', path: program });
  expect(await missesDuring(daemon, () => attempt('exec', bystander))).toBe(1);

  // Closes are heard again, and so verdicts are believed again.
  await untilCached(program);
  const later = box.write('w/later', '');
  writeFileSync(later, eicar());
  await daemon.waitForLog({ event: 'detection', access: 'write', path: later });
});

test('answers that are written together each reach their own opener, though some have gone', async () => {
  const box = testSandbox();
  const files = numbered(60, (index) => box.write(`${index}`, index % 2 ? eicar() : clean()));
  const frozen = await startClamd(box);
  const daemon = await protect(box, frozen);
  frozen.freeze();
  // Six wait for each of the first five files, and so are answered in one call.
  const openers = numbered(30, () => Opener.start(box));
  const opens = openers.map((opener, index) => opener.open(files[index % 5]).catch(() => 'gone'));
  await until('the crowd', async () => (await daemon.status()).counters.held_descriptors === 35);
  const goes = (index: number) => index % 4 === 0;
  await Promise.all(openers.filter((_, index) => goes(index)).map((opener) => opener.stop()));
  frozen.thaw();
  const due = (index: number) => (index % 2 ? 'EPERM' : 'ok');
  expect(await Promise.all(opens)).toEqual(
    numbered(30, (index) => (goes(index) ? 'gone' : due(index % 5))),
  );

  const results = await crowd('open', files, { processes: 300, repeat: 21 });
  expect(results.map(({ result }) => result)).toEqual(numbered(6300, due));
  expect((await daemon.status()).counters.failures.answer).toBe(0);
});
