import { expect, test } from 'vitest';
import { breaches, shapeOf } from './shape.js';

const released = { pid: 1, spare: null, rows: [{ note: 'a' }, { note: null }] };
const after = (changes) => {
  const present = JSON.parse(JSON.stringify({ ...released, ...changes }));
  return breaches(shapeOf(released), shapeOf(present));
};

test('a shape has every key path, with the types of all the items of an array', () => {
  expect(shapeOf(released)).toEqual({
    '.': 'object',
    '.pid': 'number',
    '.spare': 'null',
    '.rows': 'array',
    '.rows[]': 'object',
    '.rows[].note': 'null|string',
  });
});

test.each([
  ['another value', { pid: 2 }],
  ['a new key', { uid: 0 }],
  ['a new nested key', { rows: [{ note: 'a', more: [1] }, { note: null }] }],
  ['a key that is no longer null', { spare: 'a', rows: [{ note: 'a' }] }],
])('%s passes', (_, changes) => {
  expect(after(changes)).toEqual([]);
});

test.each([
  ['a removal', { pid: undefined }, ['.pid is gone']],
  ['the removal of a null', { spare: undefined }, ['.spare is gone']],
  ['a rename', { rows: [{ remark: 'a' }] }, ['.rows[].note is gone']],
  ['an array that shows nothing', { rows: [] }, ['.rows[] is gone', '.rows[].note is gone']],
  ['a changed type', { pid: '1' }, ['.pid was number and is string']],
  ['a new null', { pid: null }, ['.pid was number and is null']],
  ['a lost value', { rows: [{ note: null }] }, ['.rows[].note was null|string and is null']],
  [
    'a second type',
    { rows: [{ note: 'a' }, { note: 1 }] },
    ['.rows[].note was null|string and is number|string'],
  ],
])('%s fails', (_, changes, expected) => {
  expect(after(changes)).toEqual(expected);
});
