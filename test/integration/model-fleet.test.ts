// No answer may break the guarantee of its `recheck` mode, on two hosts that share their verdicts,
// whatever is done to their files, daemons, scanners, signatures and block lists.
//
//   FANGATE_MODEL_OPS=100000   operations on files in each mode, at least, for a long run
//   FANGATE_MODEL_SEED=7       other operations
import { expect, test } from 'vitest';
import { Table } from '../../src/scan/verdicts/stored/table.js';
import { sha256 } from '../support/content.js';
import { Fleet, type FleetOptions } from '../support/model-fleet.js';
import { MARKER, slotOf, TOKENS } from '../support/model-pool.js';
import { databaseIn } from '../support/stored.js';

const OPERATIONS = Number(process.env['FANGATE_MODEL_OPS'] ?? 0);
const SEED = Number(process.env['FANGATE_MODEL_SEED'] ?? 1);
const LIMIT_SECONDS = 240 + Math.ceil(OPERATIONS / 50);
/** What a round does depends on its timing too, so it may leave out something rare. */
const SPARE_ROUNDS = 8;
const timeout = LIMIT_SECONDS * 1000;

const CHANGES_WHILE_DOWN = [
  ...['create', 'replace', 'overwrite', 'append', 'truncate', 'link', 'rename', 'unlink'],
  ...['write through a held descriptor', 'write through a mapping', 'restore times'],
];
const IN_BOTH_MODES = [
  ...CHANGES_WHILE_DOWN.map((kind) => `while down: ${kind}`),
  'an open during a change',
  'denied by the block list',
];
const REQUIRED = {
  wait: IN_BOTH_MODES,
  background: [
    ...IN_BOTH_MODES,
    'verdict: earlier',
    'detected after an earlier verdict',
    'detected after a reopen',
  ],
};

function start(options: Pick<FleetOptions, 'mode' | 'guarantee'>): Promise<Fleet> {
  return Fleet.start({ ...options, seed: SEED, limitSeconds: LIMIT_SECONDS });
}

test.each(['wait', 'background'] as const)(
  'with recheck: %s, every answer on two hosts keeps the guarantee',
  { timeout },
  async (mode) => {
    const fleet = await start({ mode });
    const missing = () => [...fleet.kinds, ...REQUIRED[mode]].filter((kind) => !fleet.counts[kind]);
    while (fleet.steps < OPERATIONS) await fleet.round(false);
    for (let spare = 0; spare === 0 || (spare <= SPARE_ROUNDS && missing().length > 0); spare++)
      await fleet.round(true);
    await fleet.stop();

    const { steps, counts } = fleet;
    if (OPERATIONS > 0) console.log(mode, steps, counts);
    expect(missing()).toEqual([]);
    for (const source of ['gate', 'stored', 'shared', 'scanner'])
      expect(counts[`verdict: ${source}`], source).toBeGreaterThan(10);
    expect(counts['verdict: earlier']! > 0).toBe(mode === 'background');
  },
);

/** A run ends at its first disagreement, long before this much work. */
async function keepWorking(fleet: Fleet): Promise<void> {
  for (let times = 0; times < 50; times++) await fleet.work();
}

test(
  'the model catches a background daemon that is held to the guarantee of wait',
  { timeout },
  async () => {
    const run = async () => {
      const fleet = await start({ mode: 'background', guarantee: 'wait' });
      await fleet.change('add a signature');
      await keepWorking(fleet);
    };
    await expect(run()).rejects.toThrow('Expected EPERM but got ok');
  },
);

test('the model catches an earlier clean verdict that no scan gave', { timeout }, async () => {
  const fleet = await start({ mode: 'background' });
  const [host] = fleet.hosts;
  const plant = () => {
    // A content that is new, so that the server knows no better.
    fleet.pool.drift();
    const infected = fleet.pool.contents().findLast((content) => slotOf(content) === MARKER)!;
    // It serves only files that are older than itself.
    const verdict = { set: '0'.repeat(32), signature: null, scannedAt: Date.now() + timeout };
    const table = new Table(databaseIn(host!.daemon.stateDirectory), Infinity);
    table.write({ slices: [], changes: [[sha256(infected), verdict]] });
    table.close();
  };
  // If its first opener has an excuse, the scan that follows puts the store right.
  const run = async () => {
    for (let times = 0; times < 10; times++) {
      await host!.restart('SIGTERM', plant);
      await host!.work(200);
      await fleet.work(0);
    }
  };
  await expect(run()).rejects.toThrow('It opened with no excuse');
});

test('the model catches an update that it was not told of', { timeout }, async () => {
  const fleet = await start({ mode: 'wait' });
  const [host] = fleet.hosts;
  const since = host!.daemon.log.length;
  await host!.updateUnseen(TOKENS, 'reload');
  await host!.daemon.waitForLog({ event: 'signatures_changed' }, { since });
  await expect(keepWorking(fleet)).rejects.toThrow('Expected ok but got EPERM');
});
