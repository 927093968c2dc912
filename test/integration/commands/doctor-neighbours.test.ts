// What doctor makes of the configuration of Samba and of the NFS server.
import { symlinkSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import type { Finding } from '../../../src/doctor/finding.js';
import { idlePolicy } from '../../support/commands.js';
import type { TestPolicy } from '../../support/daemon.js';
import { testSandbox } from '../../support/fixtures.js';
import { mountFuse } from '../../support/fuse.js';
import { doctorWith } from '../../support/neighbours.js';
import { suiteClamd } from '../../support/protect.js';

const clamd = suiteClamd();
const SMB_CONF = '/etc/samba/smb.conf';
const HIDE_TESTPARM = 'mount --bind /dev/null "$(command -v testparm)"';

const named = (findings: Finding[], name: string, pattern: RegExp) =>
  findings.filter(({ check }) => check === name).map(({ message }) => pattern.exec(message)?.[1]);
const shares = (findings: Finding[]) => named(findings, 'samba', /\[(.*)\]/);
const exported = (findings: Finding[]) => named(findings, 'nfs export', /^(.*) is exported/);

/** A watch on one of two filesystems in the sandbox's root. */
function host(policy?: Partial<TestPolicy>) {
  const box = testSandbox();
  const [disk, other] = ['disk', 'other'].map((name) => box.mount('tmpfs', name));
  const watch = [{ path: box.mkdir('disk/watched') }];
  symlinkSync('disk/watched/..', box.path('link'));
  const policyFile = idlePolicy(box, clamd, { watch, ...policy });
  const doctor = (files: Record<string, string>, prepare?: string) =>
    doctorWith(box, policyFile, files, prepare);
  return { box, disk, other, doctor };
}

test.each([
  ['with testparm', ''],
  ['without it', HIDE_TESTPARM],
])('shares that take leases on an enforcing filesystem are named, %s', async (_, prepare) => {
  const { box, disk, other, doctor } = host();
  const on = 'kernel oplocks = yes';
  const cases: [name: string, named: boolean, ...lines: string[]][] = [
    ['unset', false, `path = ${disk}`],
    ['true', true, `path = ${disk}`, 'KernelOplocks=True'],
    ['on', true, `directory = "${disk}/a b"`, '\tKERNEL  op locks = ON \r'],
    ['one', true, `path = ${disk}/%U/in`, '; a comment \\', 'kernel \\', '  oplocks = 1'],
    ['comment', false, `path = ${disk}`, `# ${on}`, `; ${on}`],
    ['copied', true, 'copy = true'],
    ['included', true, `path = ${disk}`, 'include = /etc/samba/more.conf'],
    ['overruled', false, `path = ${disk}`, 'include = /etc/samba/more.conf', 'kernel oplocks = no'],
    ['Global', false, on],
    ['inherited', true, `path = ${disk}`],
    ['off', false, `path = ${disk}`, 'kernel oplocks = off'],
    ['no oplocks', false, `path = ${disk}`, 'oplocks = 0'],
    ['closed', false, `path = ${disk}`, 'available = false'],
    ['printer', false, `path = ${disk}`, 'print ok = yes'],
    ['elsewhere', false, `path = ${other}`],
    ['above', true, `path = ${box.root}`],
    ['linked', true, `path = ${box.path('link/a')}`],
    ['voilà', true, `path = ${disk}`],
  ];
  const conf = cases.flatMap(([name, , ...lines]) => [`[${name}]`, ...lines, '']).join('\n');
  const findings = await doctor({ [SMB_CONF]: conf, '/etc/samba/more.conf': `${on}\n` }, prepare);
  expect(shares(findings)).toEqual(cases.filter(([, named]) => named).map(([name]) => name));
});

test('writable exports on an enforcing filesystem are named, once each', async () => {
  const { box, disk, other, doctor } = host();
  const findings = await doctor({
    '/var/lib/nfs/etab': `${disk}/in\\040force\t*(rw,sync)\n${disk}/twice\t*(rw)\n`,
    '/etc/exports': `
      # ${disk}/comment *(rw)
      ${disk}/twice a(rw) b(rw)
      "${disk}/a b" a(ro) \\
         b(sync,rw)
      ${disk}/defaults -rw a
      ${disk}/read-only -rw a(ro) # b(rw)
      ${disk}/unset a
      ${other} *(rw)
      ${box.root} *(rw)
      ${box.path('link/linked')} *(rw)`,
    '/etc/exports.d/more.exports': `${dirname(box.root)} *(rw,crossmnt)\n`,
    '/etc/exports.d/more.exports.old': `${disk}/old *(rw)\n`,
  });
  const onDisk = ['in force', 'twice', 'a b', 'defaults', 'linked'].map((name) => join(disk, name));
  expect(exported(findings)).toEqual([...onDisk, dirname(box.root)]);
});

const both = (path: string) => ({
  [SMB_CONF]: `[files]\npath = ${path}\nkernel oplocks = yes\n`,
  '/etc/exports': `${path} *(rw)\n`,
});

test.each([
  ['a monitor watch', { mode: 'monitor' }],
  ['a watch for writes alone', { events: ['write'] }],
])('nothing is said for the filesystem of %s', async (_, settings) => {
  const box = testSandbox();
  const [quiet, enforced] = ['quiet', 'enforced'].map((name) => box.mount('tmpfs', name));
  const policy = idlePolicy(box, clamd, {
    watch: [{ path: quiet, ...settings }, { path: enforced }],
  });
  const findings = await doctorWith(box, policy, both(quiet));
  expect([shares(findings), exported(findings)]).toEqual([[], []]);
});

test('nothing is said where leases are off, nor of exports where NFSv4 is', async () => {
  const { box, disk, doctor } = host();
  const off = box.write('off', '0\n');
  const noLeases = await doctor(both(disk), `mount --bind ${off} /proc/sys/fs/leases-enable`);
  expect([shares(noLeases), exported(noLeases)]).toEqual([[], []]);
  box.write('fs/nfsd/versions', '+3 -4 -4.0 -4.1 -4.2\n');
  const noV4 = await doctor(both(disk), `mount --bind ${box.path('fs')} /proc/fs`);
  expect([shares(noV4), exported(noV4)]).toEqual([['files'], []]);
});

test("a share's name and an export's path stay text", async () => {
  const { disk, doctor } = host();
  const findings = await doctor({
    [SMB_CONF]: `[a\x1bcb]\npath = ${disk}\nkernel oplocks = yes\n`,
    '/etc/exports': `${disk}/a\\033\\012\\377 *(rw)\n`,
  });
  expect(shares(findings)).toEqual(['a\\x1bcb']);
  expect(exported(findings)).toEqual([`${disk}/a\\x1b\\x0a\\xff`]);
});

test('doctor ends though a watch, a share, an export and an include lie on a dead server', async () => {
  const box = testSandbox();
  const dead = mountFuse(box, 'dead', box.scratch());
  const [disk, lost] = [box.mount('tmpfs', 'disk'), join(dead.point, 'lost')];
  const policy = idlePolicy(box, clamd, { watch: [{ path: disk }, { path: lost }] });
  await dead.freeze();
  const findings = await doctorWith(box, policy, {
    [SMB_CONF]: `kernel oplocks = yes\n[lost]\npath = ${lost}\ninclude = ${lost}\n[files]\npath = ${disk}\n`,
    '/etc/exports': `${lost} *(rw)\n${disk} *(rw)\n`,
  });
  expect([shares(findings), exported(findings)]).toEqual([['files'], [disk]]);
  expect(named(findings, 'watch', /^(.*) is on a filesystem that does not answer/)).toContain(lost);
});
