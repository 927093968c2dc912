// Rules for a gate that runs in the test's own process, made as the daemon makes them.
import { MountTree, parseMountinfo } from '../../src/coverage/mountinfo.js';
import { makePlan } from '../../src/coverage/plan.js';
import { compileRules } from '../../src/coverage/rules.js';
import { toRaw } from '../../src/model/raw.js';
import { inspectText } from '../../src/policy/load.js';
import { requireFanotify } from '../../src/sys/privileges.js';

const POLICY = {
  version: 1,
  watch: [
    {
      path: '/watched',
      fallback: { error: 'deny' },
      exclude: { paths: ['**/*.tmp'], executables: ['/bin/sync'], users: [2] },
    },
  ],
  exclude: { paths: ['**/*.log'], users: [1] },
  scanner: { clamd_conf: null, address: '/no/clamd' },
};

/** Every list has an item. The mount is made up, and rules alone mark nothing. */
export async function sampleRules() {
  const { policy } = await inspectText('sample', JSON.stringify(POLICY));
  const tree = new MountTree(parseMountinfo('7 7 0:99 /part /watched rw - tmpfs tmpfs rw'));
  const placed = policy.watch.map((watch) => ({ watch, path: toRaw(watch.path), problem: null }));
  return compileRules({
    policy,
    plan: makePlan(placed, tree, []),
    placement: () => ({
      lanes: { gate: 0 },
      fsid: '0',
      generation: 1,
      assigned: { gate: ['open'], listener: ['write'], tree: 'none' },
    }),
    strays: new Map(),
    outerMounts: parseMountinfo('8 8 0:99 / / rw - tmpfs tmpfs rw'),
    mountChanges: 0,
    executables: { exempt: [toRaw('/bin/backup')], scanner: [toRaw('/bin/clamd')] },
    scanners: [
      { address: '/no/clamd', state: 'set_aside', problem: 'slow', version: null, pid: 2, busy: 0 },
    ],
    features: requireFanotify(),
    tracing: false,
  });
}
