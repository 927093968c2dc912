// A real smbd with kernel oplocks holds a write lease on each file that a client has open. The
// kernel cannot open such a file for a gate, and denies whoever else opens it.
import { readFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { expect, test } from 'vitest';
import { testSandbox } from '../support/fixtures.js';
import { doctorWith } from '../support/neighbours.js';
import { attempt, tryOpen, USER } from '../support/opener.js';
import { until } from '../support/project.js';
import { clean, PATIENTLY, protect, suiteClamd } from '../support/protect.js';
import { leaseHolder, startSamba } from '../support/samba.js';

const clamd = suiteClamd();

async function shareFile(...settings: string[]) {
  const box = testSandbox();
  const file = box.write('share/report', clean(), { mode: 0o666, uid: USER });
  const samba = await startSamba(box, dirname(file), ...settings);
  const warnings = async (policyFile: string) => {
    const files = { '/etc/samba/smb.conf': readFileSync(samba.conf, 'utf8') };
    return (await doctorWith(box, policyFile, files)).filter(({ check }) => check === 'samba');
  };
  return { box, file, samba, warnings };
}

/** The client lets go of the file once another opener has begun to break its lease. */
async function openLeased(file: string, close: () => Promise<unknown>): Promise<string> {
  expect(leaseHolder(file)).toMatch(/^smbd/);
  const reading = attempt('read', file, { uid: USER });
  await until('the lease to be broken', () => !leaseHolder(file));
  await close();
  return (await reading).result;
}

test('in monitor mode, a file that a client holds opens', async () => {
  const { box, file, samba } = await shareFile('kernel oplocks = yes');
  const close = await samba.hold(file);
  const daemon = await protect(box, clamd, { mode: 'monitor' });
  expect(await openLeased(file, close)).toBe('ok');
  expect((await daemon.status()).state).toBe('protecting');
});

test("outside the watch, on an enforcing watch's filesystem, it opens", async () => {
  const { box, file, samba } = await shareFile('kernel oplocks = yes');
  const daemon = await protect(box, clamd, { watch: [{ path: box.mkdir('uploads') }] });
  // smbd gets no lease if the gate has yet to close the descriptor of smbd's own open.
  const close = await until('a lease', async () => {
    const close = await samba.hold(file);
    return leaseHolder(file) ? close : void (await close());
  });
  expect(await openLeased(file, close)).toBe('ok');
  expect(await daemon.status()).toMatchObject({
    state: 'protecting',
    counters: { lost_events: 0 },
  });
});

test('and so it does if the client held it before the daemon started', async () => {
  const { box, file, samba } = await shareFile('kernel oplocks = yes');
  const close = await samba.hold(file);
  await protect(box, clamd, { watch: [{ path: box.mkdir('uploads') }] });
  expect(await openLeased(file, close)).toBe('ok');
});

test('inside an enforcing watch, the denial is counted, logged and degrades; doctor has a remedy', async () => {
  const { box, file, samba, warnings } = await shareFile('kernel oplocks = yes');
  const close = await samba.hold(file);
  const daemon = await protect(box, clamd);
  expect(await openLeased(file, close)).toBe('EPERM');
  expect(await warnings(daemon.policyFile)).toMatchObject([
    {
      result: 'warning',
      message: expect.stringContaining('[files]'),
      remedy: expect.stringContaining('"kernel oplocks = no"'),
    },
  ]);
  await expect
    .poll(() => daemon.status(), PATIENTLY)
    .toMatchObject({
      state: 'degraded',
      problems: expect.arrayContaining([expect.stringContaining('The kernel denied')]),
    });
  expect((await daemon.status()).counters.lost_events).toBeGreaterThan(0);
  await daemon.waitForLog({ event: 'dropped', decision: 'deny' });
});

test.each([[['kernel oplocks = no']], [['kernel oplocks = yes', 'oplocks = no']]])(
  'with %j there is no lease, no denial and no warning',
  async (settings) => {
    const { box, file, samba, warnings } = await shareFile(...settings);
    await samba.hold(file);
    const daemon = await protect(box, clamd);
    expect(leaseHolder(file)).toBeUndefined();
    expect(await tryOpen(file, { uid: USER })).toBe('ok');
    expect(await warnings(daemon.policyFile)).toEqual([]);
  },
);
