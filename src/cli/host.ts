// Tells `check` where a policy's watches lead on this host, as a daemon would find them.
import { readFile } from 'node:fs/promises';
import { isAutomount, PSEUDO_TYPES, whyLeftOut } from '../coverage/kinds.js';
import { excludedBy } from '../coverage/plan.js';
import { resolveOnce } from '../coverage/resolver.js';
import { bytesOf, type Raw } from '../model/raw.js';
import type { Host } from '../policy/advice/host.js';
import type { Policy } from '../policy/policy.js';

const textOf = (path: Raw): string => bytesOf(path).toString();

export async function hostFor(policy: Policy): Promise<Host> {
  const { plan, matches } = await resolveOnce(policy);
  const { tree } = plan;
  const drivers = await readFile('/proc/filesystems', 'utf8').catch(() => '');
  return {
    reachOf(watch) {
      const { places, anyMatch, notes } = matches.get(watch)!;
      return {
        pattern: textOf(anyMatch),
        absent: places.every(({ absent }) => absent),
        places: places.flatMap(({ path, problem }) => {
          const mount = problem ? undefined : tree.mountAt(path);
          if (!mount) return [];
          const leftOut = isAutomount(mount) ? null : whyLeftOut(mount, policy.exclude.filesystems);
          return { path: textOf(path), type: mount.type, leftOut };
        }),
        notes,
      };
    },
    spellingsOf(list) {
      const spellings = new Map<string, string[]>();
      for (const { glob, written } of excludedBy(plan, list).paths) {
        spellings.set(written, [...(spellings.get(written) ?? []), textOf(glob)]);
      }
      return spellings;
    },
    types: [
      ...(drivers.match(/\S+$/gm) ?? []),
      ...tree.mounts.map(({ type }) => type),
      ...PSEUDO_TYPES,
    ],
  };
}
