// The .deb and its unit on a real Debian: systemd, journald, AppArmor and the distribution's clamd.
// The tests tell one story over two boots, so they run in order.
import { describe, expect, test } from 'vitest';
import type { Status } from '../../src/model/results.js';
import { eicar } from '../../src/demo/samples.js';
import { EVENTS } from '../../src/report/log-events.js';
import { historyAfterTheBoot, serveMetrics, weeklyTests } from './vm-audit.js';
import {
  afterTheBoot,
  beforeTheShutdown,
  guarding,
  lockOutTest,
  whileGuarded,
} from './vm-guard.js';
import { SIGNATURE, USERS } from './vm-image.js';
import { neighbourTests } from './vm-neighbours.js';
import { recipeTests } from './vm-recipes.js';
import {
  as,
  boot,
  DENIED,
  DROP_INS,
  expectDenied,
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
  useVm,
  VERSIONS,
  vm,
  write,
} from './vm-steps.js';
import { quote } from './vm.js';

/** A scan under emulation can take many times as long as on hardware. */
const WHOLE_HOST = { version: 1, watch: [{ path: '/' }], scanner: { timeout: '45s' } };

/** No opener has waited out its deadline, and systemd has not had to step in. */
async function expectNoStall(): Promise<void> {
  expect((await protecting()).counters.decisions.timeout).toEqual({ allow: 0, deny: 0 });
  expect(await unit('NRestarts')).toBe('0');
}

const untilHeld = (pid: string) =>
  `until [[ $(</proc/${pid}/wchan) == fanotify* ]]; do ((SECONDS < 60)); done; echo held`;

/** Stops the daemon, runs `script`, and checks that a new daemon protects. Use only builtins. */
async function whileFrozen(script: string): Promise<string> {
  const { pid } = await protecting();
  const output = await vm.sh(`
    SECONDS=0
    kill -STOP ${pid}
    for task in /proc/${pid}/task/*; do
      # A thread that was opening a file of its own waits for the gate, and never stops.
      until [[ ! -e $task || $(<$task/stat) == *') '[TD]' '* ]]; do ((SECONDS < 60)); done
    done
    ${script}`);
  expect((await protecting()).pid).not.toBe(pid);
  await expectDenied('/tmp/infected');
  return output;
}

useVm();

describe('on a new server', () => {
  test("clamd is Debian's own: socket-activated, and confined by AppArmor", async () => {
    expect(await unit('TriggeredBy', 'clamav-daemon')).toBe('clamav-daemon.socket');
    const pid = await unit('MainPID', 'clamav-daemon');
    await vm.eventually(`grep -Fx '/usr/sbin/clamd (enforce)' /proc/${pid}/attr/current`);
  });

  test('the package installs, and its default policy starts and covers its watches', async () => {
    await install(VERSIONS[0]);
    expect(await unit('ActiveState')).toBe('active');
    expect(await unit('UnitFileState')).toBe('enabled');
    expect((await protecting()).watches).not.toEqual([]);
    const units = `fangate{,-guard}.service ${SWEEP} ${TIMER}`;
    expect(await vm.sh(`systemd-analyze verify --man=no ${units}`)).toBe('');
    expect(await vm.sh(`ls -A ${DROP_INS}`)).toBe('');
    expect(await vm.sh('zcat /usr/share/man/man8/fangate.8.gz')).toMatch(/^\.TH FANGATE 8/m);
    const completion = '. /usr/share/bash-completion/completions/fangate; complete -p fangate';
    expect(await vm.sh(completion)).toMatch(/^complete .* fangate$/);
    await vm.sh('test -s /usr/share/doc/fangate/docs/../config/examples/upload-server.yaml');
  });

  test('the timer is on, and waits for its day', async () => {
    expect(await unit('UnitFileState', TIMER)).toBe('enabled');
    expect(await unit('SubState', TIMER)).toBe('waiting');
    expect((await protecting()).sweep).toMatchObject({ running: null, last: null });
    // That day may come while the tests run.
    await vm.sh(`systemctl stop ${TIMER}`);
  });

  test('that policy keeps no guard running', async () => {
    await vm.eventually('[ $(systemctl is-active fangate-guard) = inactive ]');
    expect(await unit('ExecMainCode', 'fangate-guard')).toBe('1'); // It exited by itself.
    expect(await protecting()).toMatchObject({ guard: 'unneeded' });
  });

  test('the unit is ready only once the marks are placed', async () => {
    await setPolicy(WHOLE_HOST);
    await serveMetrics();
    const marks = await vm.sh('systemctl restart fangate; fangate status --json || true');
    const device = await vm.sh('mountpoint --fs-devno /');
    expect((JSON.parse(marks) as Status).marks).toContainEqual(expect.objectContaining({ device }));
    const [started] = (await journal({ FANGATE_EVENT: 'started' })).slice(-1);
    expect(started._PID).toBe(await unit('MainPID'));
  });

  test("the unit's hardening hides no mount and costs no kernel feature", async () => {
    const pid = await unit('MainPID');
    await vm.sh(`[ /proc/${pid}/ns/mnt -ef /proc/1/ns/mnt ]`);
    expect(await vm.sh(`cat /proc/${pid}/oom_score_adj`)).toBe('-1000');
    expect(await vm.sh(`cat /proc/${pid}/status`)).toMatch(/NoNewPrivs:\s1\nSeccomp:\s2/);
    expect((await protecting()).features).toMatchObject({
      evictable_marks: true,
      directory_events: true,
      leases: true,
      open_flags: true,
    });
  });

  test("the unit's filter lets through the less common calls that the daemon makes", async () => {
    const calls = [
      'memfd_create',
      'sendfile',
      'mincore',
      'preadv2',
      'name_to_handle_at',
      'open_by_handle_at',
    ];
    const epoll = ['create1', 'ctl', 'wait', 'pwait', 'pwait2'].map((call) => `epoll_${call}`);
    const allowed = await unit('SystemCallFilter');
    expect(allowed).not.toMatch(/^~/);
    expect(allowed.split(' ')).toEqual(expect.arrayContaining([...calls, ...epoll]));
  });

  test("the daemon's cgroup is the one that it exempts, and has its CPU weight", async () => {
    const cgroup = '/system.slice/fangate.service';
    expect(await vm.sh(`cat /proc/${await unit('MainPID')}/cgroup`)).toBe(`0::${cgroup}`);
    expect(await vm.sh(`cat /sys/fs/cgroup${cgroup}/cpu.weight`)).toBe('1000');
  });
});

describe('with / watched', () => {
  test.each(['/srv/infected', '/tmp/infected', '/dev/shm/infected'])(
    '%s is denied to an ordinary user, with the fields in the journal',
    async (path) => {
      await expectDenied(await plant(path));
      const [entry] = await journal({ FANGATE_EVENT: 'detection', FANGATE_PATH: path });
      expect(entry).toMatchObject({
        MESSAGE_ID: EVENTS.detection.id,
        PRIORITY: '3',
        _SYSTEMD_UNIT: 'fangate.service',
        _TRANSPORT: 'journal',
        FANGATE_SIGNATURE: expect.stringContaining(SIGNATURE),
        FANGATE_DECISION: 'deny',
        FANGATE_REASON: 'infected',
        FANGATE_ACCESS: 'open',
        FANGATE_PID: expect.stringMatching(/^[1-9]\d*$/),
        FANGATE_UID: `${USERS.alice}`,
        FANGATE_USER: 'alice',
        FANGATE_EXE: '/usr/bin/cat',
      });
    },
  );

  test('a service with PrivateTmp reads its clean file, and is denied its infected one', async () => {
    const script = `echo harmless >/tmp/a; cat /tmp/a; printf %s ${quote(eicar().toString())} >/tmp/b; cat /tmp/b`;
    const service = 'systemd-run --quiet --wait --pipe --unit=upload -p PrivateTmp=yes -p User=bob';
    const { output } = await vm.attempt(`echo ${quote(script)} | ${service} /bin/bash`);
    expect(output).toBe(`harmless\ncat: /tmp/b: ${DENIED}`);
    const [entry] = await journal({ FANGATE_EVENT: 'detection', FANGATE_UNIT: 'upload.service' });
    expect(entry).toMatchObject({ FANGATE_USER: 'bob', FANGATE_DECISION: 'deny' });
    expect(entry.FANGATE_PATH).toMatch(/^\/tmp\/systemd-private-.*\/b$/);
  });

  test('the journal reads as sentences, and -x says what to do', async () => {
    expect(await vm.sh('journalctl -u fangate -p warning -o cat')).toMatch(
      /^Found \S+ in "\/tmp\/infected"; "\/usr\/bin\/cat" \(pid \d+, user alice, .*\) was not allowed to open it\.$/m,
    );
    const explained = await vm.sh('journalctl -x FANGATE_PATH=/tmp/infected');
    expect(explained).toMatch(/File: +\/tmp\/infected\n[^]*allow\.sha256/);
  });

  test("the unit's status line follows the daemon", async () => {
    await vm.eventually("systemctl status fangate | grep 'Status: .Protecting /: .*, 4 denied'");
  });

  test('a file name forges no field', async () => {
    await expectDenied(await plant('/tmp/x\nFANGATE_DECISION=allow'));
    const [entry] = await journal({ FANGATE_PATH: '/tmp/x\\x0aFANGATE_DECISION=allow' });
    expect(entry.FANGATE_DECISION).toBe('deny');
  });

  test('FIFOs and devices work, though older kernels raise events for them', async () => {
    await vm.sh('mkfifo /srv/fifo; mknod /srv/kmsg c 1 11');
    expect(await vm.sh('echo through >/srv/fifo & timeout 60 cat /srv/fifo')).toBe('through');
    await vm.sh(': </srv/kmsg');
  });

  test('the journal rotates, and goes on taking detections', async () => {
    await vm.sh('journalctl --rotate; ls /var/log/journal/*/system@*.journal');
    await expectDenied(await plant('/srv/after-rotation'));
    await journal({ FANGATE_EVENT: 'detection', FANGATE_PATH: '/srv/after-rotation' });
    await expectNoStall();
  });

  test('systemctl reload puts a new policy in force, and refuses a bad one', async () => {
    const pid = await unit('MainPID');
    await reloadWith({ ...WHOLE_HOST, exclude: { paths: ['/srv/**'] } });
    await vm.sh(as('alice', 'cat /srv/infected'));

    await setPolicy({ ...WHOLE_HOST, mode: 'lenient' });
    expect((await vm.attempt('systemctl reload fangate')).status).toBe(1);
    const [refusal] = await journal({ FANGATE_EVENT: 'reload_failed' });
    expect(JSON.stringify(refusal)).toContain(`${POLICY}:1:`);
    await vm.sh(as('alice', 'cat /srv/infected'));
    await expectDenied('/tmp/infected');

    await reloadWith(WHOLE_HOST);
    await expectDenied('/srv/infected');
    expect([await unit('ActiveState'), await unit('MainPID')]).toEqual(['active', pid]);
  });

  test('a file goes to quarantine, is notified, and comes back as it was', async () => {
    const path = await plant('/home/alice/download');
    await vm.sh(`chown alice: ${path}; chmod 2750 ${path}; touch -c -d '2020-02-02 02:02' ${path}`);
    const look = `stat -c '%U %G %a %s %y' ${path}`;
    const before = await vm.sh(look);
    // The command must lose the daemon's priority and its shield from the OOM killer.
    const ordinary = 'until [ "$(nice) $(cat /proc/$$/oom_score_adj)" = "0 0" ]; do sleep 1; done';
    const notify = { command: ['sh', '-c', `${ordinary}; cat >/run/notice`] };
    await reloadWith({ ...WHOLE_HOST, on_detect: 'quarantine', notify });

    await expectDenied(path);
    const notice = JSON.parse(await vm.eventually('grep . /run/notice'));
    await vm.sh(`[ ! -e ${path} ]`);
    const listed = JSON.parse(await vm.sh('fangate quarantine list --json'));
    expect(listed).toMatchObject([{ id: notice.quarantine_id }]);

    const signatures = [notice.signature];
    await reloadWith({ ...WHOLE_HOST, on_detect: 'quarantine', allow: { signatures } });
    await vm.sh(`fangate quarantine restore ${notice.quarantine_id}`);
    expect(await vm.sh(look)).toBe(before);
    expect(await vm.sh(as('alice', `cat ${path}`))).toBe(eicar().toString());
  });

  describe('and for a while only one directory', weeklyTests);
  describe('and the notify recipes', recipeTests);

  test('the watchdog replaces a frozen daemon, and the waiting openers go on', async () => {
    await reloadWith(WHOLE_HOST);
    await write('/srv/waiting', 'went on\n');
    const openers = `for _ in 1 2 3; do { read -r line </srv/waiting; echo "$line"; } & done; ${untilHeld('$!')}; wait`;
    expect(await whileFrozen(openers)).toBe('held\nwent on\nwent on\nwent on');
    await journal({ UNIT: 'fangate.service', UNIT_RESULT: 'watchdog' });
  });

  test('a frozen daemon is replaced even when systemd itself waits for it', async () => {
    // SIGHUP makes systemd read its configuration, of which this part has no verdict yet.
    await write('/etc/systemd/system.conf.d/unseen.conf', '[Manager]\n');
    const script = `kill -HUP 1; ${untilHeld('1')}; echo "$(</etc/systemd/system.conf.d/unseen.conf)"`;
    expect(await whileFrozen(script)).toBe('held\n[Manager]');
  });

  test('with every fallback set to deny, the host recovers by itself from a killed clamd', async () => {
    // The real databases take clamd many seconds to load. This holds its start for as long as the
    // test needs to see the outage, and runs programs that fangate has no verdict on.
    await vm.sh(`
      mkdir /run/systemd/system/clamav-daemon.service.d
      printf '[Service]\\nExecStartPre=/bin/sh -c "until [ -e /run/loaded ]; do sleep 1; done"\\n' \\
        >/run/systemd/system/clamav-daemon.service.d/slow.conf
      systemctl daemon-reload`);
    const fallback = { timeout: 'deny', error: 'deny', overload: 'deny', oversize: 'deny' };
    await setPolicy({ ...WHOLE_HOST, scanner: { timeout: '15s' }, fallback });
    await write('/srv/unseen', 'clean\n');
    const clamd = await unit('MainPID', 'clamav-daemon');
    await vm.sh('systemctl restart fangate');
    await protecting();
    const daemon = await unit('MainPID');

    await vm.sh(`kill -KILL ${clamd}`);
    expect((await vm.attempt('read -r </srv/unseen')).output).toContain(DENIED);
    await vm.sh(': >/run/loaded');

    expect(await vm.eventually(as('alice', 'cat /srv/unseen'))).toBe('clean');
    expect(`${(await protecting()).pid}`).toBe(daemon);
    expect([clamd, '0']).not.toContain(await unit('MainPID', 'clamav-daemon'));
    await journal({ FANGATE_EVENT: 'fallback', FANGATE_PATH: '/srv/unseen', PRIORITY: '4' });
    await reloadWith(WHOLE_HOST);
  });

  beforeTheShutdown();

  test("journald's rate limit discards no detection", async () => {
    // A low limit stands in for a flood. It lasts until the shutdown.
    await vm.sh(`
      mkdir /run/systemd/journald.conf.d
      printf '[Journal]\\nRateLimitIntervalSec=1h\\nRateLimitBurst=3\\n' >/run/systemd/journald.conf.d/low.conf
      systemctl restart systemd-journald
      for n in {1..30}; do
        printf %s ${quote(eicar().toString())} >/srv/flood-$n; ! read -r </srv/flood-$n
      done`);
    await vm.eventually('[ $(journalctl -u fangate -o cat | grep -c /srv/flood-) = 30 ]');
  });

  test('the host shuts down cleanly, and boots protected', async () => {
    const pid = await unit('MainPID');
    expect(await vm.powerOff()).not.toMatch(/FAILED|Failed to (unmount|remount)|ordering cycle/);
    await boot();

    await journal({ FANGATE_EVENT: 'stopped', _PID: pid }, -1);
    expect(await vm.sh('systemctl --failed --no-legend')).toBe('');
    const readyAt = await unit('ActiveEnterTimestampMonotonic');
    const loginsAt = await unit('ActiveEnterTimestampMonotonic', 'systemd-user-sessions');
    expect(Number(readyAt)).toBeLessThan(Number(loginsAt));
    await expectNoStall();
    await expectDenied('/srv/infected');
  });

  test('a user logs in, and a detection names the login', async () => {
    await plant('/srv/at-login');
    expect(await vm.login('alice', 'cat /srv/at-login')).toContain(DENIED);
    const [entry] = await journal({ FANGATE_EVENT: 'detection', FANGATE_PATH: '/srv/at-login' });
    expect(entry).toMatchObject({
      FANGATE_LOGIN_UID: `${USERS.alice}`,
      FANGATE_LOGIN_USER: 'alice',
      FANGATE_UNIT: expect.stringMatching(/^session-\w+\.scope$/),
    });
    await expectNoStall();
  });

  afterTheBoot();
});

// Not earlier: with / watched, each file of the command is scanned first, which takes minutes.
historyAfterTheBoot();

test('with /etc and /usr watched and a user excluded by name, a login does not stall', async () => {
  await reloadWith({ ...guarding('/etc', '/usr'), exclude: { users: ['bob'] } });
  const path = await plant('/usr/local/share/infected');
  expect(await vm.login('bob', `cat ${path}`)).toContain(eicar().toString());
  await expectDenied(path);
  await expectNoStall();
});

test('removal stops the daemon and the guard, and keeps the policy, which a purge deletes', async () => {
  const expectFreed = await whileGuarded();
  const pid = await unit('MainPID');
  // With no stamp, the timer has nothing to make up for.
  await vm.sh(`systemctl enable --now --no-reload ${TIMER}; dpkg --remove fangate`);
  expect(await unit('ActiveState', TIMER)).toBe('inactive');
  await vm.sh(`[ ! -e ${STAMP} ]`);
  await vm.sh(`[[ ! -e /proc/${pid} && ! -L /usr/bin/fangate && -s ${POLICY} ]]`);
  expect(await unit('LoadState')).toBe('not-found');
  await vm.sh(as('alice', 'cat /usr/local/share/infected'));
  await expectFreed();

  await vm.sh('dpkg --purge fangate');
  expect(await vm.sh("find /etc /usr/lib /usr/bin -maxdepth 4 -name '*fangate*'")).toBe('');
  await vm.sh('[ ! -e /run/fangate ]');
  expect(await vm.sh('ls -A /var/lib/fangate')).toBe('history\nquarantine');
});

describe('among neighbours', neighbourTests);

lockOutTest();
