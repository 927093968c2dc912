// Tells `check` where a policy's watches lead on this host, as a daemon would find them.
import { readFile } from 'node:fs/promises';
import { isAutomount, PSEUDO_TYPES } from '../coverage/kinds.js';
import { MountTree, readMounts } from '../coverage/mountinfo.js';
import { makePlan } from '../coverage/plan.js';
import { resolveAsFarAsItExists, Resolver } from '../coverage/resolver.js';
import { bytesOf, toRaw } from '../model/raw.js';
import type { Host } from '../policy/advice/host.js';
import type { Policy } from '../policy/policy.js';

export async function hostFor({ watch: watches, exclude }: Policy): Promise<Host> {
  const tree = new MountTree(readMounts());
  const plan = makePlan(await new Resolver().place(watches), tree, exclude.filesystems);
  const drivers = await readFile('/proc/filesystems', 'utf8').catch(() => '');
  return {
    placesOf(watch) {
      const found = plan.watches.filter(
        (each) => each.watch === watch && each.problem !== 'does not exist',
      );
      const places = found.flatMap(({ path, mounts: [holder] }) => {
        if (!holder) return [];
        const leftOut = isAutomount(holder.mount) ? null : holder.leftOut;
        return { path: bytesOf(path).toString(), type: holder.mount.type, leftOut };
      });
      return places.length === 0 && found.length > 0 ? null : places;
    },
    resolve: async (path) => bytesOf(await resolveAsFarAsItExists(toRaw(path))).toString(),
    types: [
      ...(drivers.match(/\S+$/gm) ?? []),
      ...tree.mounts.map(({ type }) => type),
      ...PSEUDO_TYPES,
    ],
  };
}
