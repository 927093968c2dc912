// However the daemon ends, whoever waits for it goes on.
import { existsSync, readdirSync, readFileSync, readlinkSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { eicar } from '../../src/demo/samples.js';
import { nativeFault } from '../support/faults.js';
import { testSandbox } from '../support/fixtures.js';
import { crowd, Opener, tally, tryOpen } from '../support/opener.js';
import { stick, STUCK_OPENERS, withScansStuck } from '../support/outages.js';
import { until } from '../support/project.js';
import { clean, numbered, protect, startClamd } from '../support/protect.js';

test.each(['the local socket', 'TCP'] as const)(
  'with scans stuck on %s, SIGTERM answers them and exits 0',
  async (transport) => {
    const { daemon, attempts } = await withScansStuck(transport);
    daemon.child.kill('SIGTERM');
    expect(await daemon.waitForExit()).toEqual({ code: 0, signal: null });
    // The kernel would have allowed them: a denial is the daemon's own answer.
    expect(tally(await attempts)).toEqual({ EPERM: STUCK_OPENERS });
    await daemon.waitForLog({ event: 'stopped' });
  },
);

test('after SIGKILL every opener goes on, although a child of the daemon lives', async () => {
  const box = testSandbox();
  const clamd = await startClamd(box);
  const files = numbered(STUCK_OPENERS, (n) => box.write(`file-${n}`, clean()));
  const pidFile = join(box.scratch(), 'pid');
  const command = ['/bin/sh', '-c', 'echo $$ > "$0"; exec sleep 50', pidFile];
  const daemon = await protect(box, clamd, { notify: { command }, fallback: { timeout: 'deny' } });

  expect(await tryOpen(box.write('infected', eicar()))).toBe('EPERM');
  const child = await until(
    'the child',
    () => existsSync(pidFile) && Number(readFileSync(pidFile, 'utf8')),
  );
  box.defer(() => process.kill(Number(child), 'SIGKILL'));
  await until('its exec', () =>
    /^\d+ \(sleep\) S/.test(readFileSync(`/proc/${child}/stat`, 'utf8')),
  );
  clamd.freeze();
  const { attempts } = await stick(daemon, files);
  const held = readdirSync(`/proc/${child}/fd`).map((fd) =>
    readlinkSync(`/proc/${child}/fd/${fd}`),
  );
  expect(
    held.filter((target) => target.includes('fanotify') || target.startsWith(box.root)),
  ).toEqual([]);

  const began = performance.now();
  daemon.child.kill('SIGKILL');
  await daemon.waitForExit();
  expect(tally(await attempts)).toEqual({ ok: STUCK_OPENERS });
  expect(performance.now() - began).toBeLessThan(5000);
  expect(readFileSync(`/proc/${child}/stat`, 'utf8')).toMatch(/\(sleep\) S/);
});

test('when the gate thread stalls the daemon ends itself, and the openers go on', async () => {
  const box = testSandbox();
  const clamd = await startClamd(box);
  const files = ['stall', 'other'].map((name) => box.write(name, clean()));
  const daemon = await protect(box, clamd, {}, { env: nativeFault('stall_gate') });

  const attempts = crowd('open', files);
  expect((await daemon.waitForExit(15_000)).code).not.toBe(0);
  expect(tally(await attempts)).toEqual({ ok: 2 });
});

test('a detection that waits for its long path is still logged at SIGTERM', async () => {
  const box = testSandbox();
  const daemon = await protect(box, await startClamd(box));
  const user = Opener.start(box);
  await user.must('chdir', box.root);
  for (const name of numbered(25, (level) => String(level).padEnd(200, 'd'))) {
    await user.must('mkdir', name);
    await user.must('chdir', name);
  }
  const names = numbered(4, (name) => `infected-${name}`);
  for (const name of names) await user.must('write', name, eicar());
  for (const name of names) expect(await user.open(name)).toBe('EPERM');
  await daemon.stop();
  expect(daemon.lines({ event: 'detection' })).toHaveLength(names.length);
});
