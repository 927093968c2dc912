// Makes the test VM's disk: Debian with systemd, AppArmor and its own clamd, as the packages set
// them up, and only the changes listed here.
import { execFile } from 'node:child_process';
import { mkdir, readFile, realpath, rm, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';
import { eicar } from '../../src/demo/samples.js';
import { PROJECT } from '../support/project.js';
import { baseTree } from './base-tree.js';

const run = promisify(execFile);

export const USERS = { alice: 1000, bob: 1001 };
export const PASSWORD = 'only-in-the-test-vm';
export const SIGNATURE = 'Test.Eicar.UNOFFICIAL';

const PACKAGES = [
  ...['systemd-sysv', 'udev', 'dbus', 'libpam-systemd', 'login', 'apparmor', 'clamav-daemon'],
  ...['linux-image-cloud-amd64', 'nfs-kernel-server', 'lsof'],
  ...['libnotify-bin', 'dbus-user-session', 'python3-gi', 'jq', 'curl'],
];

/** clamd's units wait for the official databases, which a test cannot download. */
const NO_CONDITIONS = '[Unit]\nConditionPathExistsGlob=\n';

const FILES = {
  'etc/hostname': 'vm\n',
  'etc/fstab': '/dev/vda / ext4 defaults 0 0\n',
  'var/lib/clamav/test.ndb': `Test.Eicar:0:*:${eicar().toString('hex')}\n`,
  'etc/systemd/system/clamav-daemon.service.d/test.conf': NO_CONDITIONS,
  'etc/systemd/system/clamav-daemon.socket.d/test.conf': NO_CONDITIONS,
  // Emulation on a busy machine is slow.
  'etc/systemd/system.conf.d/test.conf':
    '[Manager]\nDefaultTimeoutStartSec=300\nDefaultDeviceTimeoutSec=300\n',
  'etc/systemd/system/vm-agent.service':
    '[Service]\nExecStart=/usr/local/sbin/vm-agent\n[Install]\nWantedBy=multi-user.target\n',
};

/** These would run at times that differ from one test run to the next. */
const MASKED = [
  ...['timers.target', 'cron.service', 'e2scrub_reap.service'],
  ...['clamav-freshclam.service', 'clamav-freshclam-once.service'],
  ...['getty@.service', 'getty-static.service', 'serial-getty@ttyS0.service'],
];

export interface Image {
  disk: string;
  kernel: string;
  initrd: string;
}

/** Builds in `directory`. The `luggage` files are put in the VM's /root. */
export async function buildImage(directory: string, luggage: string[]): Promise<Image> {
  const base = await baseTree(PACKAGES);
  const tree = join(directory, 'tree');
  await run('cp', ['--archive', '--reflink=auto', base, tree]);
  for (const [name, content] of Object.entries(FILES)) {
    await mkdir(dirname(join(tree, name)), { recursive: true });
    await writeFile(join(tree, name), content);
  }
  const agent = await readFile(join(PROJECT, 'test/system/vm-agent.sh'));
  await writeFile(join(tree, 'usr/local/sbin/vm-agent'), agent, { mode: 0o755 });
  for (const file of luggage) await run('cp', [file, join(tree, 'root')]);
  const steps = [
    ...Object.entries(USERS).flatMap(([name, uid]) => [
      `useradd --create-home --shell /bin/bash --uid ${uid} ${name}`,
      `echo ${name}:${PASSWORD} | chpasswd --crypt-method SHA512`,
    ]),
    'chmod -R a+rX /var/lib/clamav',
    'systemctl enable clamav-daemon.service vm-agent.service serial-getty@ttyS2.service',
    'systemctl disable nfs-server nfs-blkmap nfs-client.target rpcbind.service rpcbind.socket',
    `systemctl mask ${MASKED.join(' ')}`,
  ];
  await run('chroot', [tree, '/bin/sh', '-ec', steps.join('\n')]);

  const disk = join(directory, 'disk');
  await run('mkfs.ext4', ['-q', '-d', tree, disk, '2G']);
  await rm(tree, { recursive: true });
  const [kernel, initrd] = await Promise.all(
    ['vmlinuz', 'initrd.img'].map((link) => realpath(join(base, link))),
  );
  return { disk, kernel, initrd };
}
