// What systemd is told. The system test has the real systemd and the real systemd-notify.
import { readFileSync } from 'node:fs';
import { afterEach, expect, test, vi } from 'vitest';
import { ServiceNotifier } from '../../src/report/service.js';
import { datagramReceiver } from '../support/datagrams.js';
import { testSandbox } from '../support/fixtures.js';
import { until } from '../support/project.js';

afterEach(() => void vi.unstubAllEnvs());

/** `program` is the body of the only systemd-notify on the PATH. */
async function underSystemd(program: string | null, { paused = false, abstract = false } = {}) {
  const box = testSandbox();
  const socket = (abstract ? '@' : '') + box.path('notify');
  const receiver = await datagramReceiver(socket, { paused });
  if (program) box.write('bin/systemd-notify', `#!/bin/sh\n${program}\n`);
  const path = process.env['PATH'];
  vi.stubEnv('NOTIFY_SOCKET', socket).stubEnv('WATCHDOG_USEC', '8000000');
  vi.stubEnv('WATCHDOG_PID', `${process.pid}`).stubEnv('PATH', box.path('bin'));
  box.defer(() => void (process.env['PATH'] = path));
  return { ...receiver, box, service: new ServiceNotifier() };
}

test('the first READY goes through systemd-notify, and the rest as datagrams', async () => {
  const { service, received, box } = await underSystemd('printf "%s\\n" "$@" >"$0.args"');
  await service.ready('Protecting');
  service.status('Protecting');
  service.status('Degraded\nMAINPID=1');
  service.watchdog();
  service.reloading();
  await service.ready('Protecting');
  service.stopping();
  await until('STOPPING', () => received.includes('STOPPING=1'));
  expect(readFileSync(box.path('bin/systemd-notify.args'), 'utf8')).toBe(
    `--ready\n--pid=${process.pid}\n--status=Protecting\n`,
  );
  expect(received).toEqual([
    'STATUS=Degraded\\x0aMAINPID=1',
    'WATCHDOG=1',
    expect.stringMatching(/^RELOADING=1\nMONOTONIC_USEC=\d+$/),
    'READY=1\nSTATUS=Protecting',
    'STOPPING=1',
  ]);
});

test.each([
  ['is missing', null],
  ['fails', 'exit 1'],
  ['hangs', 'while [ -e "$0" ]; do /bin/sleep 0.1; done'],
])('READY still arrives when systemd-notify %s', async (_, program) => {
  const { service, received } = await underSystemd(program, { abstract: true });
  await service.ready('Protecting');
  expect(await until('READY', () => received[0])).toBe('READY=1\nSTATUS=Protecting');
});

test("a READY that finds systemd's queue full is sent later", async () => {
  const { service, received, resume } = await underSystemd(null, { paused: true });
  for (let n = 0; n < 5000; n++) service.status(`${n}`);
  await service.ready('Protecting');
  resume();
  await until('READY', () => received.includes('READY=1\nSTATUS=Protecting'));
  expect(received.length).toBeLessThan(5000);
});

test('the watchdog interval is a quarter of the period, if that is meant for us', async () => {
  expect((await underSystemd(null)).service.watchdogIntervalMs).toBe(2000);
  vi.stubEnv('WATCHDOG_PID', '1');
  expect(new ServiceNotifier().watchdogIntervalMs).toBeNull();
});

test('outside systemd, nothing is run', async () => {
  const { box } = await underSystemd(': >"$0.ran"');
  vi.stubEnv('NOTIFY_SOCKET', undefined);
  const service = new ServiceNotifier();
  await service.ready('Protecting');
  service.stopping();
  expect(service.watchdogIntervalMs).toBeNull();
  expect(() => readFileSync(box.path('bin/systemd-notify.ran'))).toThrow('ENOENT');
});
