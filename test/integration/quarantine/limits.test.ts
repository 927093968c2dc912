// quarantine.max_age and quarantine.max_size, and the log of what leaves the quarantine.
import { randomBytes } from 'node:crypto';
import { EventEmitter } from 'node:events';
import * as fs from 'node:fs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { marker } from '../../../src/demo/samples.js';
import { quarantineOf } from '../../../src/detections/current-quarantine.js';
import { QuarantineLimits } from '../../../src/detections/quarantine-limits.js';
import { EntryDirectory } from '../../../src/quarantine/entries.js';
import { Quarantine } from '../../../src/quarantine/store.js';
import type { Daemon } from '../../support/daemon.js';
import { tryOpen } from '../../support/opener.js';
import { until } from '../../support/project.js';
import { PATIENTLY, protect, suiteClamd } from '../../support/protect.js';
import { amend, copiesIn, daysAgo, setUp } from './support.js';

const clamd = suiteClamd();
const on_detect = 'quarantine';

const infected = (kib: number) => Buffer.concat([marker(), randomBytes(kib * 1024)], kib * 1024);
const removals = (daemon: Daemon) =>
  daemon.lines({ event: 'quarantine_removed' }).map((line) => [line.quarantine_id, line.cause]);

function withEntries() {
  const context = setUp();
  const { box, directory, scan } = context;
  async function hold(days: number, content: Buffer): Promise<string> {
    const { id } = await scan(box.write(`${days}`, content)).take();
    amend(directory, id, { time: daysAgo(days) });
    return id;
  }
  async function detect(daemon: Daemon, name: string, content: Buffer, event = 'quarantined') {
    const path = box.write(name, content);
    expect(await tryOpen(path)).toBe('EPERM');
    return daemon.waitForLog({ event, path });
  }
  return { ...context, hold, detect };
}

test('entries go by age at the start, on a reload and as they age, oldest first', async () => {
  const { box, directory, ids, hold, detect } = withEntries();
  const [young, old, oldest] = [
    await hold(5, infected(9)),
    await hold(31, infected(9)),
    await hold(40, infected(9)),
  ];
  const daemon = await protect(box, clamd, {
    on_detect,
    quarantine: { directory, max_age: '30d' },
  });
  await expect
    .poll(() => removals(daemon), PATIENTLY)
    .toEqual([
      [oldest, 'max_age'],
      [old, 'max_age'],
    ]);
  expect(daemon.lines({ event: 'quarantine_removed' })[0]).toMatchObject({
    ...{ path: box.path('40'), signature: 'Test.Signature', size: 9216 },
  });
  expect(await ids()).toEqual([young]);

  await daemon.reload({ ...daemon.policy, quarantine: { directory, max_age: '2s' } });
  await daemon.waitForLog({ event: 'quarantine_removed', quarantine_id: young });
  const before = Date.now();
  const { quarantine_id } = await detect(daemon, 'new', infected(9));
  await daemon.waitForLog({ event: 'quarantine_removed', quarantine_id, cause: 'max_age' });
  expect(Date.now() - before).toBeGreaterThanOrEqual(2000);
  await expect.poll(() => fs.readdirSync(directory), PATIENTLY).toEqual([]);
});

test('size counts shared content once, and a file that could never fit stays in place', async () => {
  const { box, directory, ids, hold, detect } = withEntries();
  const [tooLarge, oldest] = [await hold(1, infected(300)), await hold(2, infected(100))];
  const quarantine = { directory, max_size: '250KiB' };
  const daemon = await protect(box, clamd, { on_detect, quarantine });
  await expect.poll(() => removals(daemon), PATIENTLY).toEqual([[tooLarge, 'max_size']]);

  const same = infected(100);
  for (const name of ['a', 'b', 'c']) await detect(daemon, name, same);
  // The second fits only without its record.
  for (const kib of [300, 250]) {
    const { detail } = await detect(daemon, `large-${kib}`, infected(kib), 'quarantine_failed');
    expect(detail).toContain('larger than quarantine.max_size (250KiB)');
  }
  expect([(await ids()).length, copiesIn(directory)]).toEqual([4, 2]);

  await detect(daemon, 'd', infected(100));
  await daemon.waitForLog({ event: 'quarantine_removed', quarantine_id: oldest });
  await daemon.stop();
  expect([removals(daemon).length, (await ids()).length]).toEqual([2, 4]);
  expect(fs.readdirSync(box.root).sort()).toEqual(['large-250', 'large-300']);
});

test('damaged and newer entries outlast the limits and are named, and commands are logged', async () => {
  const { box, directory, ids, hold } = withEntries();
  const [damaged, newer] = [await hold(50, infected(90)), await hold(40, infected(90))];
  const [old, young] = [await hold(3, infected(9)), await hold(1, infected(9))];
  fs.writeFileSync(`${directory}/${damaged}/record.json`, '{');
  amend(directory, newer, { version: 2 });
  const quarantine = { directory, max_age: '30d', max_size: '50KiB' };
  const daemon = await protect(box, clamd, { quarantine });
  const { msg } = await daemon.waitForLog({ event: 'degraded', cause: 'quarantine_limits' });
  expect(msg).toContain([damaged, newer].sort().join(', '));
  expect([fs.readdirSync(directory).length, await ids()]).toEqual([4, [old, young]]);

  for (const id of [damaged, newer]) await daemon.cli('quarantine', 'delete', id);
  await until('protection', async () => (await daemon.status()).state === 'protecting');
  await daemon.cli('quarantine', 'delete', '--older-than', '2d');
  await daemon.cli('quarantine', 'restore', young, '--to', `${box.aside}/back`);
  expect(await daemon.waitForLog({ event: 'quarantine_restored' })).toMatchObject({
    ...{ quarantine_id: young, path: box.path('1'), restored_to: `${box.aside}/back` },
  });
  expect(removals(daemon)).toEqual([damaged, newer, old].map((id) => [id, 'delete']));
});

test('room that a command has made is seen, and a wrong clock does not cost the newest entry', async () => {
  const { box, directory, store, scan, hold } = withEntries();
  const [future, deleted] = [await hold(-9, infected(100)), await hold(-8, infected(100))];
  const daemons = new Quarantine(directory);
  const gone: string[] = [];
  async function takeAndTrim(name: string): Promise<void> {
    await scan(box.write(name, infected(100))).take(daemons);
    const limits = { maxAgeMs: null, maxSizeBytes: 350 * 1024 };
    const { signal } = new AbortController();
    await daemons.trim(limits, ({ quarantine_id }) => gone.push(quarantine_id), signal);
  }
  await takeAndTrim('a');
  await store.delete(deleted);
  await takeAndTrim('b');
  expect(gone).toEqual([]);
  await takeAndTrim('c');
  expect(gone).toEqual([future]);
});

test.each([null, 20_000])(
  'with a max_size of %s, a burst is not listed for each file',
  async (maxSizeBytes) => {
    const { box, directory, scan, ids } = setUp();
    const policy = { quarantine: { directory, maxAgeMs: null, maxSizeBytes } };
    const events = new EventEmitter();
    const limits = new QuarantineLimits(events, () => policy);
    const listings = vi.spyOn(EntryDirectory.prototype, 'ids');
    onTestFinished(() => (limits.stop(), listings.mockRestore()));
    const began = performance.now();
    events.emit('started');
    for (let file = 0; file < 100; file++) {
      await scan(box.write(`${file}`, randomBytes(4000))).take(quarantineOf(policy));
      events.emit('quarantined');
    }
    const looks = maxSizeBytes ? 1 + Math.ceil((performance.now() - began) / 1000) : 0;
    expect(listings.mock.calls.length).toBeLessThanOrEqual(1 + looks);
    await expect.poll(ids, PATIENTLY).toHaveLength(maxSizeBytes ? 4 : 100);
  },
);
