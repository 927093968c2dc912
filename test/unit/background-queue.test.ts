// When each file of the background queue has its turn, and what is remembered about it.
import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { Queue } from '../../src/background/queue.js';
import { NOBODY } from '../../src/model/decision.js';

beforeEach(() => vi.useFakeTimers({ toFake: ['setTimeout', 'performance'] }));
afterEach(() => vi.useRealTimers());

const used = (cause, { handle = 'handle', path = '/a', pid = 1 } = {}) => ({
  filesystem: 'tmpfs 1',
  device: '0:1',
  queuedAt: Date.now(),
  handle,
  uses: [{ cause, access: 'open', path, opener: { ...NOBODY, pid, uid: 0 } }],
});
const summary = (file) =>
  file?.uses.map(({ cause, path, opener }) => `${cause} ${path} ${opener.pid}`);

test('a file is one entry under any name, with each process that opened it and its last writer', () => {
  const queue = new Queue(() => {});
  queue.add(used('written', { path: '/draft', pid: 7 }), 0);
  for (const pid of [1, 2, 1]) queue.add(used('opened', { pid }), 0);
  queue.add(used('written', { path: '/final', pid: 8 }), 0);
  queue.add(used('opened', { handle: 'another' }), 0);
  expect(queue.size).toBe(2);
  expect(summary(queue.take())).toEqual(['opened /a 2', 'opened /a 1', 'written /final 8']);
});

test('however many have opened a file, its writer is not crowded out', () => {
  const queue = new Queue(() => {});
  for (let pid = 1; pid <= 300; pid++) queue.add(used('opened', { pid }), 0);
  queue.add(used('written', { pid: 7 }), 0);
  expect(summary(queue.take()).slice(255)).toEqual(['opened /a 256', 'written /a 7']);
});

test('with no handle, it is one entry for each path', () => {
  const queue = new Queue(() => {});
  for (const path of ['/a', '/b', '/a']) queue.add(used('written', { handle: '', path }), 0);
  expect(queue.size).toBe(2);
});

test('where a file lies outlasts a second copy of its entry, but not a new use', () => {
  const queue = new Queue(() => {});
  const file = used('written', { handle: '' });
  for (const entry of [{ ...file, lies: '/b' }, file]) queue.add(entry, 0);
  const taken = queue.take();
  expect(taken.lies).toBe('/b');
  for (const entry of [taken, { ...file, queuedAt: file.queuedAt + 1 }]) queue.add(entry, 0);
  expect(queue.take().lies).toBeUndefined();
});

test('where a file was last seen outlasts every earlier use, in whatever order they are replayed', () => {
  const at = (queuedAt, more = {}) => ({
    ...used('written', { handle: '' }),
    queuedAt,
    ...more,
  });
  const entries = [
    at(1),
    at(1, { lies: '/b', liesAt: 2 }),
    at(3),
    at(1, { lies: '/c', liesAt: 4 }),
  ];
  for (const order of ['0123', '3210', '3012', '1302']) {
    const queue = new Queue(() => {});
    for (const index of order) queue.add(entries[index], 0);
    expect(queue.take().lies).toBe('/c');
  }
});

test('a reader hastens the turn of a file that was opened to write, and takes the place of that use', () => {
  const queue = new Queue(() => {});
  queue.add(used('opened_to_write'), 5000);
  queue.add(used('opened', { pid: 2 }), 250);
  vi.advanceTimersByTime(200);
  expect(queue.take()).toBeUndefined();
  vi.advanceTimersByTime(100);
  expect(summary(queue.take())).toEqual(['opened /a 2']);
  vi.advanceTimersByTime(5000);
  expect(queue.take()).toBeUndefined();
});

test('each write puts the turn off, but not beyond 10 s', () => {
  const queue = new Queue(() => {});
  let waitedMs = 0;
  for (; !queue.take() && waitedMs < 60_000; waitedMs += 100) {
    queue.add(used('written'), 250);
    vi.advanceTimersByTime(100);
  }
  expect(waitedMs).toBeCloseTo(10_200, -3);
});
