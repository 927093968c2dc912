// The list of leases is shared between scans, but never one from before a file could be leased.
import { setTimeout as sleep } from 'node:timers/promises';
import { beforeEach, expect, test, vi } from 'vitest';
import { Leases, parseLeases } from '../../src/sys/leases.js';

const LEASE = '1: LEASE  ACTIVE    WRITE 10 00:2f:12 0 EOF\n';
const kernel = vi.hoisted(() => ({ locks: '', lateMs: 0, reads: [] as number[] }));

// The real file cannot be made to come late.
vi.mock('node:fs/promises', () => ({
  async readFile() {
    const { locks, lateMs } = kernel;
    kernel.reads.push(performance.now());
    await sleep(lateMs);
    return locks;
  },
}));

beforeEach(() => void Object.assign(kernel, { locks: '', lateMs: 0, reads: [] }));

test('of all locks, only write leases and delegations hold up a scan', () => {
  const locks = [
    '1: LEASE  ACTIVE    WRITE 10 103:0a:11 0 EOF',
    '2: DELEG  ACTIVE    WRITE 10 00:2f:12 0 EOF',
    '3: LEASE  BREAKING  READ 10 00:2f:13 0 EOF',
    '4: LEASE  ACTIVE    READ 10 00:2f:14 0 EOF',
    '5: POSIX  ADVISORY  WRITE 10 00:2f:15 0 EOF',
  ];
  expect([...parseLeases(locks.join('\n')).keys()]).toEqual(['259:10:11', '0:47:12', '0:47:13']);
});

test('a file that was written while a slow read was under way gets a newer list', async () => {
  const leases = new Leases();
  kernel.lateMs = 300;
  const slow = leases.list(0);
  await sleep(20);
  Object.assign(kernel, { locks: LEASE, lateMs: 0 });
  const lists = await Promise.all([slow, leases.list(Date.now()), leases.list(Date.now())]);
  expect(lists.map((list) => [...list.keys()])).toEqual([[], ['0:47:12'], ['0:47:12']]);
  expect(kernel.reads).toHaveLength(2);
});

test('a long list is still read seldom, and a new file waits for the next', async () => {
  const leases = new Leases();
  kernel.locks = '2: POSIX  ADVISORY  WRITE 10 00:2f:13 0 EOF\n'.repeat(10_000);
  await leases.list(0);
  await sleep(20);
  kernel.locks = LEASE;
  expect([...(await leases.list(Date.now())).keys()]).toEqual(['0:47:12']);
  expect(kernel.reads[1]! - kernel.reads[0]!).toBeGreaterThan(440);
});

test('older files share a list, also after the clock has been set back', async () => {
  const leases = new Leases();
  const times = [0, Date.now() - 60_000, Date.now() + 3_600_000];
  await Promise.all(times.map((since) => leases.list(since)));
  expect(kernel.reads).toHaveLength(1);
});
