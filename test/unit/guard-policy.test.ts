// Which files the guard holds, by the gate's own prediction.
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { NO_INTEREST } from '../../src/coverage/marks.js';
import { MountTree, parseMountinfo } from '../../src/coverage/mountinfo.js';
import { makePlan } from '../../src/coverage/plan.js';
import { compileDecisionRules } from '../../src/coverage/rules.js';
import { systemPathsIn } from '../../src/policy/system-paths.js';
import { predict } from '../../src/gate/native.js';
import { policyFor } from '../../src/guard/policy.js';
import { ordersOf } from '../../src/guard/protocol.js';
import { NO_NAME, toRaw } from '../../src/model/raw.js';
import { inspectText } from '../../src/policy/load.js';
import { PROJECT } from '../support/project.js';

const SHUT = { fallback: { stopped: 'deny' } };

/** The mount is made up, and a prediction marks nothing. */
async function heldOf(watch: object[], paths: string[]): Promise<string[]> {
  const text = JSON.stringify({ version: 1, watch, scanner: { clamd_conf: null, address: '/x' } });
  const { policy: own } = await inspectText('sample', text);
  const policy = policyFor(ordersOf(own), own, '/srv/policy.yaml');
  const placed = policy.watch.map((watch) => ({ watch, path: toRaw(watch.path), problem: null }));
  const plan = makePlan(placed, new MountTree(parseMountinfo('7 7 0:99 / / rw - ext4 x rw')), []);
  const placement = { lanes: {}, fsid: '0', generation: 0, assigned: NO_INTEREST };
  const rules = compileDecisionRules(policy, plan, () => placement, null);
  const file = { regular: true, size: 2n ** 40n, device: 99n, inode: 1n };
  const open = { mountId: 7, laneKind: 'local', monitored: false, marked: true, file } as const;
  return paths.filter((path) => {
    const supposed = { ...open, path: toRaw(path), cached: null, signature: NO_NAME };
    return predict(rules, supposed).open.decision === 'scan';
  });
}

test('with / guarded, it leaves open what the host needs to start the daemon', async () => {
  const needed = ['/usr/bin/mount', '/etc/fstab', '/var/lib/x', '/srv/policy.yaml'];
  const own = [process.execPath, join(PROJECT, 'dist/cli/main.js')];
  const others = ['/home/a/file', '/srv/file', '/var/www/file', '/tmp/file'];
  expect(await heldOf([{ path: '/', ...SHUT }], [...needed, ...own, ...others])).toEqual(others);
});

test('a guarded watch further down in a system directory is held', async () => {
  const watch = [
    { path: '/', ...SHUT },
    { path: '/usr', ...SHUT },
    { path: '/var/lib/app', ...SHUT },
  ];
  const paths = ['/usr/file', '/var/lib/other', '/var/lib/app/file'];
  expect(await heldOf(watch, paths)).toEqual(['/var/lib/app/file']);
});

test('it holds nothing in a watch that allows, monitors or only scans writes', async () => {
  const watch = [
    { path: '/srv', ...SHUT },
    { path: '/srv/lax' },
    { path: '/srv/monitored', mode: 'monitor', ...SHUT },
    { path: '/srv/written', events: ['write'], ...SHUT },
  ];
  const paths = ['/srv/a', '/srv/lax/a', '/srv/monitored/a', '/srv/written/a'];
  expect(await heldOf(watch, paths)).toEqual(['/srv/a']);
});

test('a wildcard that takes in a system directory leaves that open, and one inside it does not', () => {
  expect(systemPathsIn('/*')).toEqual(systemPathsIn('/'));
  expect(systemPathsIn('/var/l*')).toEqual(['/var/lib', '/var/log']);
  expect(['/home/*', '/usr/*', '/*/uploads', '/us'].flatMap(systemPathsIn)).toEqual([]);
  expect(systemPathsIn('/')).toContain('/usr');
});
