// Looks again for the excluded users whom a policy did not find. Early in a boot a directory
// service is not there yet, and a package can make its user after the daemon has started.
import type { Exclusions } from '../model/watch.js';
import type { Policy } from './policy.js';
import { lookUpUsers } from './users.js';

/** It only adds uids. `found` has the names that have brought one. */
export async function withLateUsers(
  before: Policy,
): Promise<{ policy: Policy; found: string[]; missing: number }> {
  const namesIn = ({ users }: Exclusions): string[] =>
    users.filter((user) => typeof user === 'string');
  const users = await lookUpUsers(
    [before, ...before.watch].flatMap(({ exclude }) => namesIn(exclude)),
  );
  const found = new Set<string>();
  const amend = <T extends { exclude: Exclusions }>(owner: T): T => {
    const uids = new Set(owner.exclude.uids);
    for (const name of namesIn(owner.exclude)) {
      const uid = users.get(name);
      if (typeof uid !== 'number' || uids.has(uid)) continue;
      uids.add(uid);
      found.add(name);
    }
    return { ...owner, exclude: { ...owner.exclude, uids: [...uids] } };
  };
  const policy = { ...amend(before), watch: before.watch.map(amend) };
  const missing = [...users.values()].filter((uid) => typeof uid !== 'number').length;
  return { policy, found: [...found], missing };
}
