// The Dockerfile's image, built and run by buildah with the capabilities and the policy of
// deploy/compose.yaml. The base image is a Debian tree with this machine's Node.
import { execFile } from 'node:child_process';
import { appendFileSync, cpSync, existsSync, readFileSync, realpathSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { promisify } from 'node:util';
import { beforeAll, expect, test } from 'vitest';
import { parse } from 'yaml';
import { SIGNATURES } from '../../src/demo/private-clamd.js';
import { eicar } from '../../src/demo/samples.js';
import { suiteSandbox, testSandbox } from '../support/fixtures.js';
import { tryOpen } from '../support/opener.js';
import { PROJECT, run, until } from '../support/project.js';
import { clean, startClamd } from '../support/protect.js';
import type { Sandbox } from '../support/sandbox.js';
import { baseTree } from './base-tree.js';

const CERTIFICATES = '/etc/ssl/certs/ca-certificates.crt';
const deployed = (name: string) => readFileSync(join(PROJECT, 'deploy', name), 'utf8');
const CAPABILITIES: string[] = parse(deployed('compose.yaml')).services.fangate.cap_add;

// The container's own files lie on a private tmpfs too, so no watch can reach this machine's root.
const storage = suiteSandbox().aside;
let image: { Entrypoint: string[]; Cmd: string[]; Healthcheck: { Test: string[] } };

function buildah(...args: string[]) {
  const store = ['--storage-driver=vfs', `--root=${storage}/root`, `--runroot=${storage}/run`];
  return promisify(execFile)('buildah', [...store, ...args], {
    env: { ...process.env, BUILDAH_ISOLATION: 'chroot', TMPDIR: storage },
    timeout: 800_000,
    maxBuffer: 2 ** 26,
  });
}

async function makeBaseImage(): Promise<void> {
  await buildah('from', '--name=draft', 'scratch');
  const root = (await buildah('mount', 'draft')).stdout.trim();
  run('cp', '-a', `${await baseTree()}/.`, root);

  const npm = resolve(realpathSync(run('sh', '-c', 'command -v npm').trim()), '../..');
  const copy = (from: string, to: string) =>
    cpSync(from, join(root, to), { recursive: true, dereference: true });
  copy(process.execPath, 'usr/local/bin/node');
  copy(resolve(process.execPath, '../../include/node'), 'usr/local/include/node');
  copy(npm, 'usr/local/lib/npm');
  run('ln', '-s', '../lib/npm/bin/npm-cli.js', join(root, 'usr/local/bin/npm'));

  // The build reaches the npm registry as this machine does.
  appendFileSync(join(root, 'root/.npmrc'), `registry=${run('npm', 'config', 'get', 'registry')}`);
  if (existsSync(CERTIFICATES)) {
    copy(CERTIFICATES, CERTIFICATES);
    appendFileSync(join(root, 'root/.npmrc'), `cafile=${CERTIFICATES}\n`);
  }
  await buildah('config', '--env=PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin', 'draft');
  await buildah('commit', '--rm', '--quiet', 'draft', 'base');
}

beforeAll(async () => {
  await makeBaseImage();
  const options = ['--format=docker', '--pull-never', '--build-arg=BASE=localhost/base'];
  await buildah('bud', ...options, '--tag=fangate', PROJECT);
  image = JSON.parse((await buildah('inspect', '--type=image', 'fangate')).stdout).Docker.config;
  await buildah('from', '--pull-never', '--name=gate', 'fangate');
});

/** Gives a way to run commands in the container, with the sandbox's tmpfs as its /srv. */
async function container(box: Sandbox) {
  const clamd = await startClamd(box, { tcp: true });
  const policy = deployed('policy.yaml').replace('clamd:3310', `127.0.0.1:${clamd.port}`);
  box.checkWatch(box.root);
  run('mount', '--make-rshared', box.root);
  const volumes = [
    `${box.root}:/srv:rslave`,
    `${box.write(join(box.aside, 'policy.yaml'), policy, { mode: 0o644 })}:/etc/fangate/policy.yaml:ro`,
    `${box.scratch('run')}:/run/fangate`,
    `${box.scratch('state')}:/var/lib/fangate`,
  ];
  // buildah grants some capabilities unasked, so one that is to be missing must be dropped.
  const start = (command: string[], missing?: string) =>
    buildah(
      'run',
      ...CAPABILITIES.map((name) => `--cap-${name === missing ? 'drop' : 'add'}=CAP_${name}`),
      ...volumes.map((volume) => `--volume=${volume}`),
      ...['gate', '--', 'timeout', '--signal=KILL', '120', ...command],
    );
  return { clamd, start };
}

test('the container denies an infected file to the host, and tells its health', async () => {
  const box = testSandbox();
  const [good, bad] = [box.write('good', clean()), box.write('bad', eicar())];
  const { clamd, start } = await container(box);
  const healthy = () =>
    start(['sh', '-c', image.Healthcheck.Test[1]!]).then(
      () => true,
      () => false,
    );
  expect(await healthy()).toBe(false);

  const running = start([...image.Entrypoint, ...image.Cmd]);
  let log = '';
  running.child.stdout!.on('data', (text) => (log += text));
  const daemon = {
    pid: 0,
    async stop() {
      if (daemon.pid && running.child.exitCode === null) process.kill(daemon.pid, 'SIGTERM');
      await running.finally(() => box.daemons.delete(daemon));
    },
  };
  box.daemons.add(daemon);
  await Promise.race([running, until('a healthy container', healthy, 60_000)]);
  daemon.pid = JSON.parse((await start(['fangate', 'status', '--json'])).stdout).pid;

  expect([await tryOpen(good), await tryOpen(bad)]).toEqual(['ok', 'EPERM']);
  const line = await until('a detection', () => /^.*"event":"detection".*\n/m.exec(log)?.[0]);
  expect(JSON.parse(line)).toMatchObject({
    path: '/srv/bad',
    signature: SIGNATURES.eicar,
    exe: expect.stringMatching(/opener$/),
  });

  await clamd.stop();
  await until('an unhealthy container', async () => !(await healthy()), 60_000);
});

test('the image holds no compiler and no build tools', async () => {
  const script = 'command -v g++ make; ls /opt/fangate/node_modules';
  const { stdout } = await buildah('run', 'gate', '--', 'sh', '-c', script);
  expect(stdout).toMatch(/^pino$/m);
  expect(stdout).not.toMatch(/g\+\+|make|node-gyp|typescript/);
});

test.each(CAPABILITIES)('doctor names CAP_%s when the container lacks it', async (missing) => {
  const { start } = await container(testSandbox());
  const { stdout } = await start(['fangate', 'doctor', '--json'], missing).catch((error) => error);
  expect(stdout.match(/CAP_\w+(?= is missing)/g)).toEqual([`CAP_${missing}`]);
});
