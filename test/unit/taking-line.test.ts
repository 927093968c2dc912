// Which files are on their way into the quarantine at the same time.
import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { TakingLine } from '../../src/detections/taking-line.js';

beforeEach(() => vi.useFakeTimers());
afterEach(() => vi.useRealTimers());

const SMALL = { size: 100, remote: false };

/** Lines up files that end only when they are told to. */
function lineUp(...files) {
  const line = new TakingLine();
  const ends: (() => void)[] = [];
  const results: string[] = [];
  const take = () => new Promise<string>((resolve) => ends.push(() => resolve('taken')));
  for (const { device = '0:1', ...file } of files)
    void line.run(device, file, take, 'later').then((result) => results.push(result));
  const begunAfter = async (ms = 0) => (await vi.advanceTimersByTimeAsync(ms), ends.length);
  return { ends, results, begunAfter };
}

test('four small local files overlap, and the next begins when any of them ends', async () => {
  const { ends, begunAfter } = lineUp(...Array(6).fill(SMALL));
  expect(await begunAfter()).toBe(4);
  ends[2]!();
  expect(await begunAfter()).toBe(5);
});

test.each([{ size: 2 ** 20 }, { remote: true }])('none begins beside one with %o', async (kind) => {
  const { ends, begunAfter } = lineUp({ ...SMALL, ...kind }, SMALL, SMALL);
  expect(await begunAfter()).toBe(1);
  ends[0]!();
  expect(await begunAfter()).toBe(3);
});

test('a disk that hangs gets no further file, and those of other disks go on', async () => {
  const { results, begunAfter } = lineUp(...Array(10).fill(SMALL), { ...SMALL, device: '0:2' });
  expect(await begunAfter(29_000)).toBe(4);
  expect(await begunAfter(600_000)).toBe(5);
  expect(results).toEqual(Array(6).fill('later'));
});
