import { expect, test, vi } from 'vitest';
import { HungLanes } from '../../src/daemon/hung-lanes.js';
import { LOCAL_LANE } from '../../src/gate/gate.js';

const never = () => new Promise(() => {});
const answers = async () => 'answer';

test('a lane that hangs is left alone until its call returns, and others go on', async () => {
  const recovered = vi.fn();
  const lanes = new HungLanes(recovered);
  let fail!: (error: Error) => void;
  expect(await lanes.unless(1, 1, () => new Promise((_, reject) => (fail = reject)))).toBe(
    undefined,
  );

  const work = vi.fn(answers);
  expect(await lanes.unless(1, 1000, work)).toBe(undefined);
  expect([work.mock.calls, recovered.mock.calls]).toEqual([[], []]);
  expect(await lanes.unless(2, 1000, answers)).toBe('answer');

  fail(new Error('ENOTCONN'));
  await vi.waitFor(() => expect(recovered).toHaveBeenCalledOnce());
  expect(await lanes.unless(1, 1000, answers)).toBe('answer');
});

test('many lanes that hang hold only a few threads, and local work goes on', async () => {
  const lanes = new HungLanes(() => {});
  const work = vi.fn(never);
  for (let lane = 1; lane <= 20; lane++) await lanes.unless(lane, 1, work);
  expect(work).toHaveBeenCalledTimes(6);
  expect(await lanes.unless(LOCAL_LANE, 1, answers)).toBe('answer');
});
