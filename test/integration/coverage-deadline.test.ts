// How soon coverage follows the mount table, and what waiting for it costs.
import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { eicar } from '../../src/demo/samples.js';
import { testSandbox } from '../support/fixtures.js';
import { Opener, USER } from '../support/opener.js';
import { until } from '../support/project.js';
import { protect, suiteClamd } from '../support/protect.js';

const clamd = suiteClamd();

test('a filesystem that is mounted later is covered within 200 ms', async () => {
  const box = testSandbox();
  await protect(box, clamd);
  const user = Opener.start(box, { uid: USER });
  for (const type of ['tmpfs', 'ext4', 'overlay'] as const) {
    const point = type === 'overlay' ? box.overlay(type).merged : box.mount(type, type);
    const mounted = performance.now();
    const file = box.write(`${point}/file`, eicar());
    let lastMiss = mounted;
    await until('a denial', async () => {
      const asked = performance.now();
      if ((await user.open(file)) === 'EPERM') return true;
      lastMiss = asked;
    });
    expect(lastMiss - mounted, type).toBeLessThanOrEqual(200);
  }
});

test('waiting for a watch path that does not exist leaves the processor idle', async () => {
  const box = testSandbox();
  const daemon = await protect(box, clamd, { watch: [{ path: box.path('missing') }] });
  const busyMs = () => {
    const fields = readFileSync(`/proc/${daemon.pid}/stat`, 'utf8').split(') ')[1]!.split(' ');
    return (Number(fields[11]) + Number(fields[12])) * 10;
  };
  const before = busyMs();
  await sleep(2000);
  expect(busyMs() - before).toBeLessThan(200);
});
