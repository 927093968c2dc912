// An empty Redis on loopback, and the part of a policy that uses it.
import { fleetKey, RedisServer } from '../support/redis.js';
import type { Rig } from './rig.js';

export async function startSharedCache({ box }: Rig) {
  const redis = await RedisServer.start(box);
  return { redis, cache: { shared: { url: redis.url, key_file: fleetKey(box) } } };
}
