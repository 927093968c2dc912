// Closes that hang, made in this process against a FUSE server that never answers them.
import { existsSync, openSync } from 'node:fs';
import { expect, test } from 'vitest';
import { gateCalls } from '../../src/gate/native.js';
import { addon } from '../../src/sys/addon.js';
import { runProgram } from '../../src/sys/program.js';
import { testSandbox } from '../support/fixtures.js';
import { mountFuse } from '../support/fuse.js';
import { threadsNamed } from '../support/project.js';
import { numbered, PATIENTLY } from '../support/protect.js';
import { sampleRules } from '../support/rules.js';

const LIMIT = 4096;

test('closes that hang hold up no other, take a bounded number of threads, and lose nothing', async () => {
  const box = testSandbox();
  const backing = box.scratch();
  const local = openSync(box.write(`${backing}/hangs-on-close`, 'text'), 'r');
  const fuse = mountFuse(box, 'fuse', backing);
  const gate = gateCalls().startGate(await sampleRules());
  const files = numbered(LIMIT + 50, () => openSync(`${fuse.point}/hangs-on-close`, 'r'));
  // Less the one that waits for the lanes.
  const threads = () => threadsNamed(process.pid, 'fangate-close').length - 1;
  // A descriptor leaves the table as its close begins.
  const untouched = (fds: number[]) =>
    fds.filter((fd) => existsSync(`/proc/self/fdinfo/${fd}`)).length;

  for (const fd of [...files.slice(0, 100), local]) addon().closeInBackground(fd);
  await expect.poll(() => untouched([local]), PATIENTLY).toBe(0);
  await fuse.untilHanging();

  for (const fd of files.slice(100)) addon().closeInBackground(fd);
  await expect.poll(threads, PATIENTLY).toBeGreaterThanOrEqual(LIMIT);
  await expect.poll(() => untouched(files), PATIENTLY).toBe(50);
  expect(threads()).toBe(LIMIT);
  // Neither a program nor a new lane has copies to close of the files that wait.
  const { output } = await runProgram(['echo', 'ran'], { limitMs: 50_000, keep: 'stdout' });
  expect(String(output)).toBe('ran\n');
  gate.openLane(1, 'remote', 'gate');

  await fuse.kill();
  await expect.poll(threads, PATIENTLY).toBeLessThanOrEqual(2);
  await expect.poll(() => untouched(files), PATIENTLY).toBe(0);
});
