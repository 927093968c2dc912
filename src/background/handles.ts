// Reaches a file or a directory by its handle, wherever it has been moved to.
import { readlink } from 'node:fs/promises';
import type { Plan } from '../coverage/plan.js';
import { mountRules } from '../coverage/rules.js';
import { gateCalls } from '../gate/native.js';
import { type Raw, toRaw } from '../model/raw.js';
import { closeFd } from '../sys/regular-file.js';

/** An O_PATH descriptor, by `path` while that still leads there. */
export function placeByHandle(plan: Plan, device: string, handle: Raw, path: Raw): Promise<number> {
  return gateCalls().openByHandle(mountRules(plan.targets.get(device)?.mounts ?? []), handle, path);
}

export async function presentPath(...place: Parameters<typeof placeByHandle>): Promise<Raw> {
  const fd = await placeByHandle(...place);
  return readlink(`/proc/self/fd/${fd}`, 'buffer')
    .then(toRaw)
    .finally(() => closeFd(fd));
}
