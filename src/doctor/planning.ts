// The plan that a daemon would make of a policy, with no call that a dead file server could hold.
import { MountTree, readMounts } from '../coverage/mountinfo.js';
import { makePlan, type PlacedWatch, type Plan } from '../coverage/plan.js';
import { Resolver } from '../coverage/resolver.js';
import { toRaw } from '../model/raw.js';
import type { Watch } from '../model/watch.js';
import type { Policy } from '../policy/policy.js';
import { ask } from './ask.js';

async function place(watch: Watch): Promise<PlacedWatch[]> {
  if (await ask('realpath', '--', watch.path)) return new Resolver().place([watch]);
  return [{ watch, path: toRaw(watch.path), problem: 'is on a filesystem that does not answer' }];
}

export async function planFor(policy: Policy): Promise<Plan> {
  const placed = (await Promise.all(policy.watch.map(place))).flat();
  return makePlan(placed, new MountTree(readMounts()), policy.exclude.filesystems);
}
