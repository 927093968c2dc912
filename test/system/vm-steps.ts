// The one VM that the tests share, with the packages to install in it, and their common steps.
import { execFile } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, join } from 'node:path';
import { promisify } from 'node:util';
import { afterAll, afterEach, beforeAll, expect } from 'vitest';
import { eicar } from '../../src/demo/samples.js';
import type { Status } from '../../src/model/results.js';
import { PROJECT } from '../support/project.js';
import { buildImage, type Image } from './vm-image.js';
import { quote, Vm } from './vm.js';

export const POLICY = '/etc/fangate/policy.yaml';
export const DROP_INS = '/etc/fangate/policy.d';
export const SWEEP = 'fangate-sweep.service';
export const TIMER = 'fangate-sweep.timer';
/** Its time says when the timer last fired. */
export const STAMP = `/var/lib/systemd/timers/stamp-${TIMER}`;
export const VERSIONS = ['0.0.1', '0.0.2'];
export const DENIED = 'Operation not permitted';

let work: string;
let image: Image;
export let vm: Vm;
const debs: string[] = [];

/** Boots the disk afresh. A VM that still runs is cut off. */
export async function boot(): Promise<void> {
  await vm?.destroy();
  vm = new Vm(image);
  await vm.boot();
}

/** Call at the top of the test file. */
export function useVm(): void {
  beforeAll(async () => {
    work = mkdtempSync(join(tmpdir(), 'fangate-vm-'));
    for (const version of VERSIONS) {
      const env = { ...process.env, DEB_VERSION: version };
      const built = await promisify(execFile)(join(PROJECT, 'scripts/build-deb'), [work], { env });
      debs.push(built.stdout.trim());
    }
    image = await buildImage(work, debs);
    await boot();
  });

  afterEach(async ({ task }) => {
    if (task.result?.state !== 'fail' || !vm.running) return;
    console.error((await vm.attempt('journalctl -b -n 60 -o short-monotonic')).output);
  });

  afterAll(async () => {
    await vm?.destroy();
    rmSync(work, { recursive: true, force: true });
  });
}

export const install = (version: string) =>
  vm.sh(`dpkg --install /root/${basename(debs[VERSIONS.indexOf(version)])}`);

export const as = (user: string, command: string) =>
  `setpriv --reuid=${user} --regid=${user} --clear-groups ${command}`;

export const unit = (property: string, name = 'fangate') =>
  vm.sh(`systemctl show --value --property=${property} ${name}`);

export const write = (path: string, content: string) =>
  vm.sh(`printf %s ${quote(content)} >${quote(path)}`);

export const setPolicy = (policy: object) => write(POLICY, `${JSON.stringify(policy)}\n`);

/** What `fangate status` asks. Under emulation Node takes seconds to start, and Perl does not. */
const ASK_STATUS = `perl -e '
  alarm 30; socket(S, 1, 1, 0); connect(S, pack("Sa108", 1, "/run/fangate/control.sock")) or die $!;
  syswrite(S, qq({"command":"status"}\\n)); print scalar <S>'`;

const statusIn = (reply: string) => (JSON.parse(reply) as { result: Status }).result;

export const status = async () => statusIn(await vm.eventually(ASK_STATUS));

/** Waits until every watch is marked and clamd answers. */
export const protecting = async () =>
  statusIn(
    await vm.eventually(
      `reply=$(${ASK_STATUS}); echo "$reply"; [[ $reply == *'"state":"protecting"'* ]]`,
    ),
  );

export async function plant(path: string): Promise<string> {
  await write(path, eicar().toString());
  return path;
}

export async function reloadWith(policy: object): Promise<void> {
  await setPolicy(policy);
  await vm.sh('systemctl reload fangate');
}

/** Waits for at least one entry that has all these fields. */
export async function journal(fields: Record<string, string>, boot = 0) {
  const matches = Object.entries(fields).map(([name, value]) => quote(`${name}=${value}`));
  const lines = await vm.eventually(`journalctl -b ${boot} -o json ${matches.join(' ')} | grep .`);
  return lines.split('\n').map((line) => JSON.parse(line) as Record<string, string>);
}

export async function expectDenied(path: string): Promise<void> {
  const attempt = await vm.attempt(as('alice', `cat ${quote(path)}`));
  expect(attempt).toEqual({ status: 1, output: expect.stringContaining(DENIED) });
}
