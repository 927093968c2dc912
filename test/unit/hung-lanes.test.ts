import { setImmediate } from 'node:timers/promises';
import { expect, test, vi } from 'vitest';
import { HungLanes } from '../../src/background/hung-lanes.js';
import { LOCAL_LANE } from '../../src/gate/gate.js';

const never = () => new Promise(() => {});

test('a lane that hangs is left alone until the call returns, and others go on', async () => {
  const lanes = new HungLanes((lane) => lane === 0);
  expect(await lanes.watch(1, 1000, Promise.resolve('answer'))).toBe('answer');
  let fail!: (error: Error) => void;
  expect(await lanes.watch(1, 1, new Promise((_, reject) => (fail = reject)))).toBe(undefined);
  expect([1, 2].map((lane) => lanes.isLeftAlone(lane))).toEqual([true, false]);

  fail(new Error('ENOTCONN'));
  await vi.waitFor(() => expect(lanes.isLeftAlone(1)).toBe(false));
});

test('many lanes that hang hold only a few threads, and local work goes on', async () => {
  const lanes = new HungLanes((lane) => lane === 0);
  let lane = 1;
  while (lane < 20 && !lanes.isLeftAlone(lane)) await lanes.watch(lane++, 1, never());
  expect(lane - 1).toBe(8);
  expect(lanes.isLeftAlone(LOCAL_LANE)).toBe(false);
});

test('five turns at most run on lanes that can hang, and any number on local ones', async () => {
  const lanes = new HungLanes((lane) => lane === 0);
  const begun: number[] = [];
  for (const lane of [...Array(9).fill(1), ...Array(7).fill(0)])
    void lanes.inTurn(lane, () => (begun.push(lane), never()));
  await setImmediate();
  expect(begun.sort().join('')).toBe('000000011111');
});
