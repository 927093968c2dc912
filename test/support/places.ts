// Links, homes and users' mounts for the tests of where a policy's paths lead. Every link stays inside
// the sandbox, so that a daemon which wrongly follows one still marks nothing of the machine's.
import { execFileSync } from 'node:child_process';
import * as fs from 'node:fs';
import { dirname, resolve } from 'node:path';
import { onTestFinished } from 'vitest';
import type { WatchStatus } from '../../src/model/results.js';
import type { Daemon } from './daemon.js';
import { type Opener, USER } from './opener.js';
import { until } from './project.js';
import type { Sandbox } from './sandbox.js';

/** Makes or repoints a link in one step, as a deploy does. */
export function link(box: Sandbox, name: string, target: string, uid = 0): string {
  const path = box.path(name);
  box.checkWatch(resolve(box.mkdir(dirname(path)), target));
  fs.symlinkSync(target, `${path}.new`);
  fs.lchownSync(`${path}.new`, uid, uid);
  fs.renameSync(`${path}.new`, path);
  return path;
}

/** A directory in which only root can make a name. */
export function rootsDirectory(box: Sandbox, name: string): string {
  fs.chmodSync(box.mkdir(name), 0o755);
  return box.path(name);
}

/** A FUSE mount whose server never answers. Gives the function that ends it. */
export function hungMount(box: Sandbox, name: string, uid = USER): () => void {
  let device: number | undefined = fs.openSync('/dev/fuse', 'r+');
  const options = `fd=3,rootmode=40000,user_id=${uid},group_id=${uid},allow_other`;
  box.mountWith(name, (point) => {
    const args = ['--internal-only', '--no-canonicalize', '-t', 'fuse.test', '-o', options];
    execFileSync('mount', [...args, 'test', point], { stdio: ['ignore', 'pipe', 'pipe', device] });
  });
  const end = (): void => {
    if (device !== undefined) fs.closeSync(device);
    device = undefined;
  };
  onTestFinished(end);
  return end;
}

export async function watchOf(daemon: Daemon, index = 0): Promise<WatchStatus> {
  return (await daemon.status()).watches[index]!;
}

/** For how long after this call an open of `file` still got another answer than `result`. */
export async function msUntil(user: Opener, file: string, result: string): Promise<number> {
  const start = performance.now();
  let lastMiss = start;
  await until(`${result} for ${file}`, async () => {
    const asked = performance.now();
    if ((await user.open(file)) === result) return true;
    lastMiss = asked;
  });
  return lastMiss - start;
}
