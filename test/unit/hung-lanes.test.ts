import { expect, test, vi } from 'vitest';
import { HungLanes } from '../../src/background/hung-lanes.js';
import { LOCAL_LANE } from '../../src/gate/gate.js';

const never = () => new Promise(() => {});

test('work on a lane that hangs is postponed until the call returns, and others go on', async () => {
  const [overflowed, retry] = [vi.fn(), vi.fn()];
  const lanes = new HungLanes((lane) => lane === 0, overflowed);
  expect(await lanes.watch(1, 1000, Promise.resolve('answer'))).toBe('answer');
  let fail!: (error: Error) => void;
  expect(await lanes.watch(1, 1, new Promise((_, reject) => (fail = reject)))).toBe(undefined);
  expect([1, 2].map((lane) => lanes.postpones(lane, retry))).toEqual([true, false]);
  expect(retry).not.toHaveBeenCalled();

  fail(new Error('ENOTCONN'));
  await vi.waitFor(() => expect(retry).toHaveBeenCalledOnce());
  expect(lanes.postpones(1, retry)).toBe(false);
  expect(overflowed).not.toHaveBeenCalled();
});

test('many lanes that hang hold only a few threads, and local work goes on', async () => {
  const lanes = new HungLanes(
    (lane) => lane === 0,
    () => {},
  );
  let lane = 1;
  while (lane < 20 && !lanes.postpones(lane, () => {})) await lanes.watch(lane++, 1, never());
  expect(lane - 1).toBe(6);
  expect(lanes.postpones(LOCAL_LANE, () => {})).toBe(false);
});

test('more work than can be postponed is reported once, when the lane is back', async () => {
  const overflowed = vi.fn();
  const lanes = new HungLanes((lane) => lane === 0, overflowed);
  let answer!: (value: unknown) => void;
  await lanes.watch(1, 1, new Promise((resolve) => (answer = resolve)));
  let retried = 0;
  for (let count = 0; count < 30_000; count++) lanes.postpones(1, () => retried++);
  answer('late');
  await vi.waitFor(() => expect(overflowed).toHaveBeenCalledOnce());
  expect(retried).toBe(20_000);
});
