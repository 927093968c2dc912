// The demo's program inside its mount namespace. It mounts a tmpfs, starts clamd and the daemon,
// prints the report as JSON and stops both. The mounts go with the namespace, and both children
// die with this process, so even SIGKILL leaves nothing.
import { execFileSync } from 'node:child_process';
import { existsSync, mkdirSync, readlinkSync, realpathSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { messageOf } from '../model/printable.js';
import { PrivateClamd } from './private-clamd.js';
import { PrivateDaemon } from './private-daemon.js';
import { type DemoReport, type Step, takeSteps, writeSamples } from './steps.js';

/** Covered only in this namespace, so no directory has to be made or removed outside it. */
const MOUNT_POINTS = ['/dev/shm', '/mnt', '/media'];

function mountPoint(): string {
  if (readlinkSync('/proc/self/ns/mnt') === readlinkSync(`/proc/${process.ppid}/ns/mnt`)) {
    throw new Error('This is not in a mount namespace of its own: run "fangate demo".');
  }
  const needed = [process.execPath, fileURLToPath(import.meta.url)];
  const point = MOUNT_POINTS.filter(existsSync)
    .map((path) => realpathSync(path))
    .find((path) => !needed.some((file) => file.startsWith(`${path}/`)));
  if (!point) throw new Error(`The demo needs one of ${MOUNT_POINTS.join(', ')} to exist.`);
  return point;
}

function mountTmpfs(point: string): string {
  mkdirSync(point, { recursive: true });
  const beneath = statSync(point).dev;
  execFileSync('mount', ['-n', '-t', 'tmpfs', '-o', 'mode=700', 'fangate-demo', point], {
    stdio: 'pipe',
  });
  // A mark covers a whole filesystem, and must not land on one of the machine's.
  if (statSync(point).dev === beneath) throw new Error(`No tmpfs was mounted on ${point}.`);
  return point;
}

async function demonstrate(interrupted: AbortSignal): Promise<DemoReport> {
  const home = mountTmpfs(mountPoint());
  const watched = mountTmpfs(join(home, 'watched'));
  const clamd = new PrivateClamd({ directory: join(home, 'clamd') });
  const daemon = new PrivateDaemon(home, interrupted);
  try {
    await writeSamples(watched);
    await clamd.start();
    const scanner = (await clamd.ask('VERSION')).match(/^ClamAV [^/]+/)?.[0] ?? 'ClamAV';
    await daemon.start(watched, clamd.confFile);
    const steps: Step[] = [];
    for await (const step of takeSteps(watched, daemon, clamd)) {
      interrupted.throwIfAborted();
      steps.push(step);
    }
    return { ok: steps.every((step) => step.ok), scanner, steps };
  } finally {
    await daemon.stop();
    await clamd.stop();
  }
}

const interruption = new AbortController();
process.on('SIGTERM', () => interruption.abort());
try {
  console.log(JSON.stringify(await demonstrate(interruption.signal)));
} catch (error) {
  console.error(messageOf(error));
  process.exitCode = 1;
}
