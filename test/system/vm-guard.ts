// A watch with fallback.stopped: deny, and a service that opens its files from early in the boot.
// These are chapters of the story in vm.test.ts.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { PROJECT } from '../support/project.js';
import {
  as,
  install,
  journal,
  plant,
  POLICY,
  protecting,
  reloadWith,
  setPolicy,
  STAMP,
  SWEEP,
  TIMER,
  unit,
  VERSIONS,
  vm,
  write,
} from './vm-steps.js';

const GUARD = 'fangate-guard';
const INFECTED = '/srv/uploads/infected';
const CLEAN = '/srv/uploads/clean';
/** On a disk, to outlast the boot. */
const TRIES = '/var/log/uploads';

const AS_DPKG = 'DPKG_MAINTSCRIPT_PACKAGE=fangate';
/** Of an upgrade, only this step touches the services. */
const UPGRADE = `${AS_DPKG} /var/lib/dpkg/info/fangate.postinst configure ${VERSIONS[0]}`;

const SHUT = { timeout: 'deny', error: 'deny', overload: 'deny', stopped: 'deny' };

/** Openers wait out a boot or a restart, which under emulation can take minutes. */
export const guarding = (...others: string[]) => ({
  version: 1,
  watch: [...others.map((path) => ({ path })), { path: '/srv/uploads', fallback: SHUT }],
  scanner: { timeout: '4m' },
});

/** Prints "held" if an open of the infected file waits. */
const PROBE = `
  exec 2>/dev/null
  cat ${INFECTED} & opener=$!
  while [ -e /proc/$opener ]; do
    if [[ $(</proc/$opener/wchan) == fanotify* ]]; then
      sleep 1; kill -KILL $opener && echo held; break
    fi
  done`;

/** An ordinary service. Ordered so, it starts before the daemon and stops after it. */
const UPLOADS = `
[Unit]
Before=fangate.service
[Service]
User=alice
ExecStart=/bin/bash /usr/local/bin/uploads ${INFECTED} ${CLEAN}
ExecStop=/bin/bash /usr/local/bin/probe
# bash handles SIGTERM, and so would first wait out the guard.
KillSignal=SIGKILL
StandardOutput=append:${TRIES}
[Install]
WantedBy=multi-user.target
`;

/** How often each line has been printed. */
async function tries(): Promise<Record<string, number | undefined>> {
  const lines = (await vm.sh(`sort ${TRIES} | uniq -c`)).matchAll(/(\d+) (.*)/g);
  return Object.fromEntries([...lines].map(([, count, line]) => [line, Number(count)]));
}

/** Waits until both files get verdicts again, and then looks at every try so far. */
async function expectNoGap(kills = 0): Promise<void> {
  const from = Number(await vm.sh(`wc -l <${TRIES}`)) + 1;
  const since = `tail -n +${from} ${TRIES}`;
  await vm.eventually(`${since} | grep -c 'infected denied' && ${since} | grep -c 'clean opened'`);
  const all = await tries();
  expect(all['infected opened']).toBeUndefined();
  expect(all['clean denied'] ?? 0).toBeLessThanOrEqual(kills);
}

async function guarded(): Promise<{ daemon: number; guard: string }> {
  const status = await protecting();
  expect(status).toMatchObject({ guard: 'present' });
  return { daemon: status.pid, guard: await unit('MainPID', GUARD) };
}

/** Gives a way to check that the guard has ended for good, and that the watch is open. */
export async function whileGuarded(): Promise<() => Promise<void>> {
  const { guard } = await guarded();
  return async () => {
    await vm.sh(as('alice', `timeout 60 cat ${INFECTED}`));
    await vm.eventually(`[ ! -e /proc/${guard} ]`);
    await expect.poll(() => unit('ActiveState', GUARD), { timeout: 60_000 }).toBe('inactive');
  };
}

/** For chapters without it. A guard that only reads the policy and ends doubles each start's time. */
export const maskGuard = () => vm.sh(`systemctl mask --runtime ${GUARD}`);
const unmaskGuard = () => vm.sh(`systemctl unmask --runtime ${GUARD}`);

async function plantUploads(): Promise<void> {
  await vm.sh('mkdir -p /srv/uploads');
  await plant(INFECTED);
  await write(CLEAN, 'harmless\n');
}

export function beforeTheShutdown(): void {
  test('a reload that needs the guard starts it', async () => {
    await plantUploads();
    await unmaskGuard();
    await reloadWith(guarding('/'));
    const { guard } = await guarded();
    await vm.sh(`[ /proc/${guard}/ns/mnt -ef /proc/1/ns/mnt ]`);
    expect(await vm.sh(`cat /proc/${guard}/cgroup`)).toBe(`0::/system.slice/${GUARD}.service`);

    const loop = readFileSync(join(PROJECT, 'test/system/vm-uploads.sh'), 'utf8');
    await write('/usr/local/bin/uploads', loop);
    await write('/usr/local/bin/probe', PROBE);
    await write('/etc/systemd/system/uploads.service', UPLOADS);
    await vm.sh(`: >${TRIES}; systemctl enable --now --no-reload uploads`);
    await expectNoGap();
  });
}

export function afterTheBoot(): void {
  test('the watch was shut while the last service stopped, and before the first one started', async () => {
    expect(await tries()).toMatchObject({ held: 1 });
    const startOf = async (name: string) =>
      Number(await unit('ActiveEnterTimestampMonotonic', name));
    const times = [];
    for (const name of [GUARD, 'sysinit.target', 'uploads', 'fangate'])
      times.push(await startOf(name));
    expect(times).toEqual([...times].sort((a, b) => a - b));
    await guarded();
    await expectNoGap();
  });

  test('an upgrade keeps the edited policy, and replaces the daemon and then the guard', async () => {
    const before = await guarded();
    await vm.sh(`touch -d '8 days ago' ${STAMP}`);
    await install(VERSIONS[1]);
    // Started again, the timer would make up for that week.
    expect(await unit('UnitFileState', TIMER)).toBe('enabled');
    expect(await unit('ActiveState', TIMER)).toBe('inactive');
    expect(await vm.sh("dpkg-query --show -f '${Version}' fangate")).toBe(VERSIONS[1]);
    expect(JSON.parse(await vm.sh(`cat ${POLICY}`))).toEqual(guarding('/'));
    const after = await guarded();
    expect(after.daemon).not.toBe(before.daemon);
    expect(after.guard).not.toBe(before.guard);
    await expectNoGap();
    expect((await vm.attempt(as('alice', 'cat /srv/infected'))).status).toBe(1);
  });

  test('a restart and two kills leave the guard running, and the watch shut', async () => {
    const { guard } = await guarded();
    // A daemon starts sooner where the system's own files are not watched.
    await setPolicy(guarding());
    await vm.sh('systemctl restart fangate');
    await expectNoGap();
    for (const kills of [1, 2]) {
      const { daemon } = await guarded();
      await vm.sh(`kill -KILL ${daemon}`);
      expect((await guarded()).daemon).not.toBe(daemon);
      await expectNoGap(kills);
    }
    expect((await guarded()).guard).toBe(guard);
  });

  test('a frozen guard is killed and replaced', async () => {
    const before = await guarded();
    await vm.sh(`kill -STOP ${before.guard}`);
    await vm.eventually(`[ ! -e /proc/${before.guard} ] && systemctl is-active ${GUARD}`);
    expect((await guarded()).daemon).toBe(before.daemon);
    await expectNoGap(2);
  });

  test('an upgrade while the policy has a fault leaves the old daemon running, and says so', async () => {
    const before = await guarded();
    await setPolicy({ ...guarding(), mode: 'lenient' });
    // As a version without the timer leaves the host. The next test is about that.
    await vm.sh(`rm ${STAMP}; ${AS_DPKG} deb-systemd-helper purge ${TIMER}`);
    expect(await vm.sh(UPGRADE)).toMatch(
      /old daemon runs on[^]*policy\.yaml:1:\d+: .*lenient[^]*systemctl restart fangate/,
    );
    expect(await guarded()).toEqual(before);
    const warnings = await journal({ SYSLOG_IDENTIFIER: 'fangate', _TRANSPORT: 'stdout' });
    expect(JSON.stringify(warnings)).toContain('old daemon runs on');
  });

  test('that upgrade, from a version without the timer, leaves the timer off and says so', async () => {
    const notices = await journal({ SYSLOG_IDENTIFIER: 'fangate', _TRANSPORT: 'stdout' });
    expect(JSON.stringify(notices)).toContain(`systemctl enable --now ${TIMER}`);
    expect(await unit('UnitFileState', TIMER)).toBe('disabled');
    expect(await unit('ActiveState', TIMER)).toBe('inactive');
  });

  test('the watch stays shut while the daemon cannot start, until systemctl stop frees it', async () => {
    const expectFreed = await whileGuarded();
    expect((await vm.attempt('systemctl restart fangate')).status).toBe(1);
    expect(await unit('ActiveState')).toBe('failed');
    expect(await vm.sh(as('alice', 'bash /usr/local/bin/probe'))).toBe('held');
    expect(await tries()).not.toHaveProperty(['infected opened']);

    await vm.sh('systemctl stop fangate');
    await expectFreed();
    await vm.eventually(`grep -c 'infected opened' ${TRIES}`);
    await setPolicy(guarding());
  });

  test('a sweep does not start a daemon that has been stopped', async () => {
    expect((await vm.attempt(`systemctl start ${SWEEP}`)).output).toContain('dependency');
    expect(await unit('MainPID')).toBe('0');
    await vm.sh('systemctl stop uploads; systemctl start fangate');
  });
}

export function lockOutTest(): void {
  test("the manual's line for a lock-out ends the daemon and the guard", async () => {
    await plantUploads();
    await unmaskGuard();
    await reloadWith(guarding());
    const expectFreed = await whileGuarded();
    await vm.sh(`
      for procs in /sys/fs/cgroup/system.slice/fangate*.service/cgroup.procs; do
        while read -r pid; do kill "$pid"; done < "$procs"
      done`);
    await expectFreed();
    await expect.poll(() => unit('ActiveState'), { timeout: 60_000 }).toBe('inactive');
  });
}
