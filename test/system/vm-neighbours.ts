// The daemon beside an automounter, an NFSv4 server and lsof. These run in vm.test.ts, to spare a
// boot, and need none of its story: npm run test:system -- vm.test -t 'among neighbours'
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import type { Finding } from '../../src/doctor/finding.js';
import {
  as,
  expectDenied,
  install,
  journal,
  plant,
  POLICY,
  protecting,
  reloadWith,
  setPolicy,
  status,
  TIMER,
  unit,
  VERSIONS,
  vm,
  write,
} from './vm-steps.js';

const PACKAGED = '/root/packaged.yaml';
const PATIENTLY = { timeout: 90_000, interval: 500 };
const FAN_MARK_EVICTABLE = 0x200;

/** A scan under emulation can take many times as long as on hardware. */
const enforcing = (paths: string[], error = 'allow') => ({
  version: 1,
  watch: paths.map((path) => ({ path })),
  scanner: { timeout: '45s' },
  fallback: { error },
});

async function restartWith(policy: object): Promise<void> {
  await setPolicy(policy);
  await vm.sh('systemctl restart fangate');
  await protecting();
}

const reloadPackaged = () => vm.sh(`cp ${PACKAGED} ${POLICY}; systemctl reload fangate`);

/** Doctor's warnings about the watches and their neighbours. */
async function warnings(policy: object): Promise<Finding[]> {
  await write('/root/doctor.yaml', JSON.stringify(policy));
  const report = await vm.sh('timeout 120 fangate doctor --json --config /root/doctor.yaml');
  const { findings } = JSON.parse(report) as { findings: Finding[] };
  return findings.filter(({ check, result }) => /^(watch|nfs)/.test(check) && result !== 'ok');
}

function automountTests(): void {
  const policy = enforcing(['/auto']);
  const mounted = () => vm.sh('findmnt --list --noheadings --output FSTYPE --mountpoint /auto');

  beforeAll(async () => {
    await write('/run/systemd/system/auto.mount', '[Mount]\nWhat=auto\nWhere=/auto\nType=tmpfs\n');
    await write('/run/systemd/system/auto.automount', '[Automount]\nWhere=/auto\n');
    await vm.sh('systemctl start auto.automount');
    await reloadWith(policy);
  });

  test('before the mount, doctor has no warning', async () => {
    expect(await warnings(policy)).toEqual([]);
    expect(await mounted()).toBe('autofs');
  });

  test('before the mount, the watch is covered', async () => {
    await expect
      .poll(status, PATIENTLY)
      .toMatchObject({ state: 'protecting', watches: [{ covered: true }] });
    expect(await mounted()).toBe('autofs');
  });

  test('what is mounted is protected', async () => {
    const infected = await plant('/auto/infected');
    expect(await mounted()).toBe('autofs\ntmpfs');
    const filesystems = expect.arrayContaining([
      expect.objectContaining({ type: 'tmpfs', covered: true }),
    ]);
    await expect
      .poll(status, PATIENTLY)
      .toMatchObject({ state: 'protecting', watches: [{ covered: true, filesystems }] });
    await expectDenied(infected);
  });
}

function nfsTests(): void {
  const UNMOUNT = 'systemctl stop fangate; umount /home';
  const mountHome = (squash: string) =>
    vm.sh(`
      echo '/export 127.0.0.1(rw,${squash},fsid=1,no_subtree_check)' >/etc/exports
      exportfs -r
      mount -t nfs4 127.0.0.1:/export /home`);

  /** Makes a file on the server that only alice may read, and gives its path on the client. */
  async function privateFile(name: string): Promise<string> {
    await vm.sh(
      `echo ${name} >/export/${name}; chown alice /export/${name}; chmod 600 /export/${name}`,
    );
    return `/home/${name}`;
  }

  async function publicEicar(name: string): Promise<string> {
    await vm.sh(`chmod 644 ${await plant(`/export/${name}`)}`);
    return `/home/${name}`;
  }

  beforeAll(async () => {
    // The server's side has a filesystem of its own, so that only the client's side is marked.
    await vm.sh('mkdir /export; mount -t tmpfs -o mode=755 export /export');
    await vm.sh('systemctl start nfs-server');
    await mountHome('root_squash');
  });

  afterAll(() => vm.sh(`${UNMOUNT}; systemctl stop nfs-server; systemctl start fangate`));

  test('under the packaged policy, the owner reads a private file', async () => {
    await reloadPackaged();
    const covered = expect.objectContaining({ type: 'nfs4', covered: true });
    expect((await protecting()).watches.flatMap(({ filesystems }) => filesystems)).toContainEqual(
      covered,
    );
    expect(await vm.sh(as('alice', `cat ${await privateFile('monitored')}`))).toBe('monitored');
  });

  test('with error: allow, the first loss drops the mount to monitoring, and status says why', async () => {
    await reloadWith(enforcing(['/home']));
    await protecting();
    const file = await privateFile('lenient');
    await expectDenied(file);
    const problems = async () => (await status()).watches[0].problems.join('\n');
    await expect.poll(problems, PATIENTLY).toMatch(/^(?=.*only monitored).*root_squash/m);

    expect(await vm.sh(as('alice', `cat ${file}`))).toBe('lenient');
    const infected = await publicEicar('let-through');
    await vm.sh(as('alice', `cat ${infected}`));
    const [entry] = await journal({ FANGATE_EVENT: 'detection', FANGATE_PATH: infected });
    expect(entry.FANGATE_DECISION).toBe('allow');
  });

  test('with error: deny, the loss is counted, logged and degrades, and the mount stays enforced', async () => {
    await restartWith(enforcing(['/home'], 'deny'));
    const file = await privateFile('strict');
    await expectDenied(file);
    await expect.poll(status, PATIENTLY).toMatchObject({
      state: 'degraded',
      problems: expect.arrayContaining([expect.stringContaining('The kernel denied')]),
    });
    await journal({
      FANGATE_EVENT: 'dropped',
      FANGATE_DECISION: 'deny',
      _PID: await unit('MainPID'),
    });

    await expectDenied(file);
    await expectDenied(await publicEicar('held-back'));
    const after = await status();
    expect(after.counters.lost_events).toBeGreaterThanOrEqual(2);
    expect(JSON.stringify(after)).not.toContain('only monitored');
  });

  test('doctor names the mount and the export, where they are enforced', async () => {
    await privateFile('examined');
    const policy = enforcing(['/home', '/export']);
    expect(await warnings(policy)).toMatchObject([
      {
        message: expect.stringMatching(/^\/home is an NFSv4 mount whose server .*root_squash/),
        remedy: expect.stringContaining('no_root_squash'),
      },
      {
        message: expect.stringMatching(/^\/export is exported /),
        remedy: expect.stringContaining('fs.leases-enable=0'),
      },
    ]);
    const watch = [
      { path: '/home', mode: 'monitor' },
      { path: '/export', mode: 'monitor' },
      { path: '/srv' },
    ];
    expect(await warnings({ ...policy, watch })).toEqual([]);
  });

  test('no_root_squash ends the denials, and the warning', async () => {
    const policy = enforcing(['/home'], 'deny');
    await vm.sh(UNMOUNT);
    await mountHome('no_root_squash');
    await restartWith(policy);
    expect(await vm.sh(as('alice', `cat ${await privateFile('trusted')}`))).toBe('trusted');
    expect(await warnings(policy)).toEqual([]);
  });

  test('doctor ends while the server is down, and warns conditionally', async () => {
    await vm.sh('systemctl stop fangate nfs-server; echo 2 >/proc/sys/vm/drop_caches');
    onTestFinished(async () => void (await vm.sh('systemctl start nfs-server')));
    expect(await warnings(enforcing(['/', '/home/unseen']))).toEqual(
      expect.arrayContaining(
        [/^\/home\/unseen .* does not answer/, /^\/home is an NFSv4 mount\. If /].map((text) =>
          expect.objectContaining({ message: expect.stringMatching(text) }),
        ),
      ),
    );
  });
}

/**
 * Mounts a disk, opens its files and unmounts it, again and again, while lsof and a second reader
 * go through the daemon's descriptors. Gives every mark that was seen. An unmount waits until the
 * disk has a mark, and so has each of the `marked` paths on it.
 */
async function marksSeenWhileUnmounting(marked: string[]): Promise<string[]> {
  const { pid } = await protecting();
  const seen = await vm.sh(`
    SECONDS=0
    cd "$(mktemp --directory --tmpdir=/run)"
    marks() { grep -hs '^fanotify.*mflags' /proc/${pid}/task/*/fdinfo/* || true; }
    pause() { ((SECONDS < 240)) || { echo "Waited in vain for $1"; marks; exit 1; }; sleep 0.1; }
    touch go listings
    trap 'rm go; wait' EXIT
    while [ -e go ]; do lsof -nPw | grep -E '^\\S+ +${pid} ' | tail -n 1 >>listings; done &
    while [ -e go ]; do marks >>glimpsed; done &
    for ((round = 0; round < 5 || $(wc -l <listings) < 1; round++)); do
      mount -o loop /root/disk /srv/disk
      IFS=: read -r major minor <<<"$(mountpoint --fs-devno /srv/disk)"
      printf -v device 'sdev:%x ' $((major << 20 | minor))
      wanted=("fanotify $device")
      for path in ${marked.join(' ')}; do wanted+=("$(printf ino:%x $(stat -c %i $path)) $device"); done
      for mark in "\${wanted[@]}"; do
        until cat /srv/disk/{in,out}side/* /etc/hostname >/dev/null; [[ $(marks | tee -a seen) == *"$mark"* ]]; do
          pause "$mark"
        done
      done
      until umount /srv/disk 2>/dev/null; do pause umount; done
      pause lsof
    done
    rm go; wait; trap - EXIT
    sort -u seen glimpsed`);
  expect(await status()).toMatchObject({ pid });
  return seen.split('\n');
}

// Listing an evictable mark during an unmount can deadlock the kernel. That is rare under
// emulation, so the tests also look for its cause.
function lsofTests(): void {
  const evictable = (marks: string[]) =>
    marks.filter((mark) => parseInt(/mflags:(\w+)/.exec(mark)![1], 16) & FAN_MARK_EVICTABLE);

  beforeAll(() =>
    vm.sh(`
      umask 022
      mkdir -p /srv/disk/inside /root/files/{in,out}side
      for file in /root/files/{in,out}side/{a,b,c}; do echo $file >$file; done
      mkfs.ext4 -q -d /root/files /root/disk 8M`),
  );

  test('in enforce mode the host lives on, with marks on inodes and none evictable', async () => {
    await reloadWith(enforcing(['/srv/disk/inside']));
    const marks = await marksSeenWhileUnmounting(['/srv/disk/inside/a']);
    expect(marks).toContainEqual(expect.stringMatching(/^fanotify ino:/));
    expect(evictable(marks)).toEqual([]);
    const outside = await vm.sh("debugfs -R 'stat outside' /root/disk 2>&1 | grep ^Inode:");
    const inode = Number(/\d+/.exec(outside)![0]).toString(16);
    // 7 is the major number of loop devices.
    expect(marks).toContainEqual(expect.stringMatching(`^fanotify ino:${inode} sdev:7\\w{5} `));
  });

  test('under the packaged policy the host lives on, and no mark is evictable', async () => {
    await reloadPackaged();
    const marks = await marksSeenWhileUnmounting([]);
    expect(marks).toContainEqual(expect.stringMatching(/^fanotify sdev:/));
    expect(evictable(marks)).toEqual([]);
  });
}

export function neighbourTests(): void {
  beforeAll(async () => {
    await install(VERSIONS[0]);
    await vm.sh(`cp ${POLICY} ${PACKAGED}; systemctl stop ${TIMER}`);
    await protecting();
  });

  describe('on an autofs directory', automountTests);
  describe('with /home on NFSv4 and root_squash', nfsTests);
  describe('while lsof runs and a disk comes and goes', lsofTests);
}
