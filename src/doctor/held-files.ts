// Finds the watched files that a local clamd has been left with. It never closes a descriptor whose
// sender had gone before it was read.
import { constants } from 'node:fs';
import { readdir, readFile, readlink } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { type Plan, watchAt } from '../coverage/plan.js';
import { fromLatin1, type Raw, spell } from '../model/raw.js';
import type { Policy } from '../policy/policy.js';
import { type Finding, warning } from './finding.js';
import { planFor } from './planning.js';

/** Most scans have ended by then. */
const SECOND_LOOK_MS = 1000;

/** Ours are read-only and do not block, unlike its log and its databases. */
async function isPassed(pid: number, fd: string): Promise<boolean> {
  const info = await readFile(`/proc/${pid}/fdinfo/${fd}`, 'latin1').catch(() => '');
  const flags = parseInt(/^flags:\s*(\d+)/m.exec(info)?.[1] ?? '0', 8);
  const { O_NONBLOCK, O_WRONLY, O_RDWR } = constants;
  return (flags & (O_NONBLOCK | O_WRONLY | O_RDWR)) === O_NONBLOCK;
}

async function watchedFilesOf(pid: number, plan: Plan): Promise<Map<string, Raw>> {
  const files = new Map<string, Raw>();
  for (const fd of await readdir(`/proc/${pid}/fd`).catch(() => [])) {
    const link = `/proc/${pid}/fd/${fd}`;
    const target = await readlink(link, 'latin1').catch(() => '');
    const path = fromLatin1(target);
    const watched = target.startsWith('/') && watchAt(plan, path);
    if (watched && (await isPassed(pid, fd))) files.set(fd, path);
  }
  return files;
}

export async function heldFileFindings(pid: number, policy: Policy): Promise<Finding[]> {
  const plan = await planFor(policy);
  const earlier = await watchedFilesOf(pid, plan);
  if (earlier.size === 0) return [];
  await sleep(SECOND_LOOK_MS);
  const held = [...(await watchedFilesOf(pid, plan))].filter(
    ([fd, path]) => earlier.get(fd) === path,
  );
  if (!held[0]) return [];
  return [
    warning(
      'clamd',
      `clamd holds watched files open, which keeps their filesystems busy: ${held.length}, among them ${spell(held[0][1])}.`,
      'Unless it is scanning them, a daemon ended before clamd had read them: "systemctl restart clamav-daemon".',
    ),
  ];
}
