// Starting a program while a file server hangs, with the real daemon and a real FUSE mount.
import { chmodSync, existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { eicar } from '../../src/demo/samples.js';
import { testSandbox } from '../support/fixtures.js';
import { mountFuse } from '../support/fuse.js';
import { tryOpen } from '../support/opener.js';
import { until } from '../support/project.js';
import { clean, protect, suiteClamd, untilCovered } from '../support/protect.js';

const clamd = suiteClamd();

test('a notify command that lies on a hung server holds up no scan', async () => {
  const box = testSandbox();
  const backing = box.scratch();
  chmodSync(box.write(`${backing}/hangs-on-open`, '#!/bin/sh\n'), 0o755);
  const fuse = mountFuse(box, 'fuse', backing);
  const watch = box.mount('tmpfs', 'watch');
  const files = [box.write('watch/bad', eicar()), box.write('watch/worse', `${eicar()}\n`)];
  const command = [`${fuse.point}/hangs-on-open`];
  const daemon = await protect(box, clamd, {
    watch: [{ path: watch }],
    notify: { command },
    scanner: { timeout: '10s' },
  });
  expect(await tryOpen(files[0]!)).toBe('EPERM');
  await fuse.untilHanging();
  expect(await tryOpen(files[1]!)).toBe('EPERM');
  expect((await daemon.status()).counters.detections).toBe(2);
});

test('a notify command runs while the daemon has a file open on a hung server', async () => {
  const box = testSandbox();
  const backing = box.scratch();
  box.write(`${backing}/hangs-on-read`, clean());
  const fuse = mountFuse(box, 'fuse', backing);
  const bad = box.write('bad', eicar());
  const out = join(box.aside, 'notified');
  const daemon = await protect(box, clamd, { notify: { command: ['sh', '-c', 'cat >$0', out] } });
  await untilCovered(daemon, fuse.point);
  const waiting = tryOpen(`${fuse.point}/hangs-on-read`);
  await fuse.untilHanging();
  await fuse.freeze();
  expect(await tryOpen(bad)).toBe('EPERM');
  await until('the notice', () => existsSync(out) && readFileSync(out, 'utf8').includes(bad));
  await fuse.kill();
  await waiting;
});
