// The daemon in a container, among many overlays, and under a service manager.
import { copyFileSync, linkSync, readFileSync, renameSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { eicar } from '../../src/demo/samples.js';
import { execute, FANGATE, idlePolicy, inShell, launch } from '../support/commands.js';
import { fangate } from '../support/daemon.js';
import { testSandbox } from '../support/fixtures.js';
import { mountFuse } from '../support/fuse.js';
import { crowd, Opener, tally, tryOpen, USER } from '../support/opener.js';
import { compiled, run, until } from '../support/project.js';
import {
  clean,
  idleClamd,
  numbered,
  protect,
  missesDuring,
  suiteClamd,
  untilCovered,
  untilDenied,
} from '../support/protect.js';

const clamd = suiteClamd();
const OWN_PIDS = ['unshare', '--pid', '--fork', '--kill-child', '--mount-proc'];

/** A host's filesystem, and a command that shows its arguments only `srv` and one file of it. */
function container(box) {
  const host = box.mount('ext4', `${box.aside}/host`);
  const [inside, outside] = ['srv/bad', 'home/bad'].map((name) =>
    box.write(`${host}/${name}`, eicar()),
  );
  const steps = [
    `mount --bind ${host}/srv ${box.mkdir('w')}`,
    `mount --bind ${box.write(`${host}/etc/hosts`, clean())} ${box.write(`${box.aside}/hosts`, '')}`,
    `umount --lazy ${host}`,
    'exec "$@"',
  ];
  const wrap = ['unshare', '--mount', ...inShell(steps.join(' && '))];
  return { host, inside, outside, wrap, watch: [{ path: box.path('w') }] };
}

test('in a container that also has a single file of the host bound in, only the watch is enforced', async () => {
  const box = testSandbox();
  const { host, inside, outside, wrap, watch } = container(box);
  const twice = box.write(`${host}/home/twice`, eicar());
  linkSync(twice, `${host}/home/again`);
  linkSync(inside, `${host}/home/link`);
  await protect(box, clamd, { watch }, { wrap });
  expect([await tryOpen(outside), await tryOpen(twice), await tryOpen(inside)]).toEqual([
    'ok',
    'ok',
    'EPERM',
  ]);
});

test("there the host's directories are left to the kernel too, and taken back", async () => {
  const box = testSandbox();
  const { host, inside, outside, wrap, watch } = container(box);
  const policy = idlePolicy(box, clamd, { watch });
  // Process 1 stays in the host's view, as it does with hostPID.
  const daemon = launch(box, [
    ...OWN_PIDS,
    ...inShell('"$@"; exit', ...wrap, ...FANGATE, 'run', '-c', policy),
  ]);
  box.defer(() => daemon.child.kill('SIGKILL'));
  const counters = async () =>
    JSON.parse((await fangate('status', '--json', '-c', policy)).stdout).counters;
  await until('the daemon', () => daemon.output.stdout.includes('"started"'));
  await untilDenied(inside);
  expect(await tryOpen(outside)).toBe('ok');
  await until('its mark', async () => (await counters()).ignored_directories > 0);
  expect(tally(await crowd('open', [outside], { repeat: 50 }))).toEqual({ ok: 50 });
  expect(await counters()).toMatchObject({
    ignored_directories: 1,
    decisions: { out_of_scope: { allow: 1 } },
  });

  renameSync(`${host}/home`, `${host}/srv/home`);
  await until('the find', () =>
    daemon.output.stdout.includes(`"path":"${box.path('w/home/bad')}"`),
  );
  expect(await tryOpen(`${host}/srv/home/bad`)).toBe('EPERM');
  // unshare waits out SIGTERM, so its child is told.
  const [unshare] = readFileSync(
    `/proc/${daemon.child.pid}/task/${daemon.child.pid}/children`,
    'utf8',
  ).split(' ');
  process.kill(Number(unshare), 'SIGKILL');
  await daemon.ended;
});

test('no fallback denies systemd-executor, through which process 1 starts clamd again', async () => {
  const box = testSandbox();
  const file = box.write('file', clean());
  const home = box.scratch('systemd');
  copyFileSync('/bin/bash', `${home}/systemd`);
  for (const name of ['systemd-executor', 'other']) copyFileSync('/bin/cat', `${home}/${name}`);
  const policy = idlePolicy(box, idleClamd(box), {
    scanner: { clamd_conf: null },
    fallback: { error: 'deny' },
  });
  const script = `
    "$@" >${home}/log & until grep -q started ${home}/log; do sleep 0.1; done
    for name in systemd-executor other; do ${home}/$name ${file} &>/dev/null; echo $name $?; done
    (${home}/systemd-executor ${file} &>/dev/null; echo grandchild $?)`;
  const command = [
    `${home}/systemd`,
    '--norc',
    '-c',
    script,
    'systemd',
    ...FANGATE,
    'run',
    '-c',
    policy,
  ];
  const { stdout } = await execute(box, [...OWN_PIDS, ...command]);
  expect(stdout).toBe('systemd-executor 0\nother 1\ngrandchild 1\n');
});

test(
  '200 overlays are all covered, leave groups for others, and one of them can have the cache',
  { timeout: 180_000 },
  async () => {
    const box = testSandbox();
    const overlays = numbered(200, (index) => box.overlay(`${index}`));
    const files = numbered(1500, (index) => box.write(`0/${index}`, clean()));
    const bad = overlays.map(({ merged }) => box.write(`${merged}/bad`, eicar()));
    const daemon = await protect(box, clamd, { cache: { entries: 2000 } });
    expect((await daemon.status()).problems).toEqual([]);
    expect(Number(run(compiled('spare-groups')))).toBe(16);
    expect(tally(await crowd('open', bad, { processes: 4, repeat: 50 }))).toEqual({ EPERM: 200 });

    const readAll = () => crowd('open', files, { processes: 4, repeat: files.length / 4 });
    await readAll();
    // A container that starts costs the others nothing.
    await untilCovered(daemon, box.overlay('later').merged);
    expect(await missesDuring(daemon, readAll)).toBe(0);
  },
);

test('an overlay on top of another does not wait for itself', async () => {
  const box = testSandbox();
  const { merged: below } = box.overlay('below');
  const [good, bad] = [box.write('below/good', clean()), box.write('below/bad', eicar())];
  const { merged: above } = box.overlay('above', below);
  await protect(box, clamd);
  const user = Opener.start(box, { uid: USER });
  const results = [];
  for (const file of [`${above}/good`, `${above}/bad`, good, bad])
    results.push(await user.open(file));
  expect(results).toEqual(['ok', 'EPERM', 'ok', 'EPERM']);
});

test('an overlay that has left the watch is not taken for one that has not', async () => {
  const box = testSandbox();
  box.overlay('stays');
  const user = Opener.start(box);
  await user.must('chdir', box.overlay('goes').merged);
  box.write('goes/bad', eicar());
  const daemon = await protect(box, clamd);
  expect(await user.open('bad')).toBe('EPERM');
  run('umount', '--lazy', box.path('goes'));
  await daemon.status();
  expect(await user.open('bad')).toBe('ok');
});

test.each(['open', 'close'])(
  'scans of a FUSE server that hangs on %s hold up no new mount',
  async (call) => {
    const box = testSandbox();
    const backing = box.scratch();
    box.write(`${backing}/hangs-on-${call}`, clean());
    const fuse = mountFuse(box, `${box.aside}/fuse`, backing);
    const daemon = await protect(box, clamd);
    // More files at once than the daemon has threads for calls on files.
    const scans = numbered(3, () =>
      daemon.cli('scan', ...numbered(10, () => `${fuse.point}/hangs-on-${call}`)),
    );
    await fuse.untilHanging();
    await sleep(1500);

    // An overlay on an overlay needs a thread of its own.
    const { merged } = box.overlay('below');
    box.write('below/bad', eicar());
    await untilCovered(daemon, box.overlay('above', merged).merged);
    expect(await tryOpen(box.path('above/bad'))).toBe('EPERM');
    await fuse.kill();
    await Promise.all(scans);
  },
);
