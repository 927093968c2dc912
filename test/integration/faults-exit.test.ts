// However the daemon ends, whoever waits for it goes on.
import { existsSync, readdirSync, readFileSync, readlinkSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { eicar } from '../../src/demo/samples.js';
import { tcp } from '../support/clamd.js';
import type { Daemon } from '../support/daemon.js';
import { datagramReceiver } from '../support/datagrams.js';
import { loopFault, nativeFault } from '../support/faults.js';
import { testSandbox } from '../support/fixtures.js';
import { crowd, Opener, tally, tryOpen } from '../support/opener.js';
import { until } from '../support/project.js';
import { clean, numbered, protect, startClamd } from '../support/protect.js';

const OPENERS = 30;

/** Resolves once every opener waits for a frozen clamd, with the promise of their attempts. */
async function stick(daemon: Daemon, files: string[]) {
  const attempts = crowd('open', files);
  await until('every opener to wait', async () => {
    const { queued, scanners } = (await daemon.status()).scanner;
    return queued + scanners[0]!.busy >= files.length;
  });
  return { attempts };
}

test.each(['the local socket', 'TCP'])(
  'with scans stuck on %s, SIGTERM answers them and exits 0 within 2 s',
  async (transport) => {
    const box = testSandbox();
    const clamd = await startClamd(box, { tcp: true });
    const files = numbered(OPENERS, (n) => box.write(`file-${n}`, clean()));
    const address = transport === 'TCP' ? tcp(clamd).text : clamd.socket;
    const daemon = await protect(box, clamd, {
      scanner: { address },
      fallback: { timeout: 'deny', error: 'deny' },
    });
    clamd.freeze();
    const { attempts } = await stick(daemon, files);

    const began = performance.now();
    daemon.child.kill('SIGTERM');
    expect(await daemon.waitForExit()).toEqual({ code: 0, signal: null });
    // The kernel would have allowed them: a denial is the daemon's own answer.
    expect(tally(await attempts)).toEqual({ EPERM: OPENERS });
    expect(performance.now() - began).toBeLessThan(2000);
    await daemon.waitForLog({ event: 'stopped' });
  },
);

test('after SIGKILL every opener goes on, although a child of the daemon lives', async () => {
  const box = testSandbox();
  const clamd = await startClamd(box);
  const files = numbered(OPENERS, (n) => box.write(`file-${n}`, clean()));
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
  expect(tally(await attempts)).toEqual({ ok: OPENERS });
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

test('the watchdog goes unfed while the event loop alone is blocked', async () => {
  const box = testSandbox();
  const socket = `${box.scratch()}/notify`;
  const { received } = await datagramReceiver(socket);
  // It is fed every second, and the fault blocks the loop for five.
  const env = { ...loopFault('block'), NOTIFY_SOCKET: socket, WATCHDOG_USEC: '4000000' };
  const daemon = await protect(box, await startClamd(box), {}, { env });
  const feeds = () => received.filter((message) => message === 'WATCHDOG=1').length;
  await until('two feeds', () => feeds() >= 2);

  daemon.child.kill('SIGUSR2');
  await until('the loop to block', () => daemon.status(300).then(() => false, Boolean));
  const before = feeds();
  await sleep(2500);
  expect(feeds()).toBe(before);
  daemon.child.kill('SIGKILL');
  await daemon.waitForExit();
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
