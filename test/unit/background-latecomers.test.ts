import { expect, test } from 'vitest';
import { Latecomers } from '../../src/background/latecomers.js';
import { toRaw } from '../../src/model/raw.js';

const left = Date.now() - 60_000;
const [before, after] = [left - 1, left + 1];

function walked(...directories: [string, number][]): Latecomers {
  const latecomers = new Latecomers(left);
  for (const [path, changedMs] of directories)
    latecomers.enter(toRaw(Buffer.from(path)), changedMs);
  return latecomers;
}

test('a file is late only if its directory has changed too', () => {
  expect(walked(['/t', after]).includes(after)).toBe(true);
  expect(walked(['/t', after]).includes(before)).toBe(false);
  expect(walked(['/t', before]).includes(after)).toBe(false);
});

test('all below a late directory is late, and nothing beside it', () => {
  expect(walked(['/t', after], ['/t/a', after], ['/t/a/b', before]).includes(before)).toBe(true);
  expect(walked(['/t', after], ['/t/a', after], ['/t/ab', before]).includes(before)).toBe(false);
});

test('what has changed since its directory was looked at is late', () => {
  expect(walked(['/t', before]).includes(Date.now())).toBe(true);
});
