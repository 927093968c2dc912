import fc from 'fast-check';
import { expect, test } from 'vitest';
import { gateCalls } from '../../src/gate/native.js';

const matches = (pattern: string, path: string | Buffer) =>
  gateCalls().matchGlob(Buffer.from(pattern), Buffer.from(path));

/** The same rules, said as a regular expression. */
function reference(pattern: string, path: string) {
  const source = pattern.replace(/(?<=^|\/)\*{2,}\/|\*+|[?.]/g, (token) => {
    if (token.endsWith('/')) return '(?:.*/)?';
    return { '*': '[^/]*', '?': '[^/]', '.': '\\.' }[token] ?? '.*';
  });
  return new RegExp(`^${source}(?:/.*)?$`, 'su').test(path);
}

test.each([
  ['/w/a/b/**', '/w/a/b/c/d', true],
  ['/w/a/b/**', '/w/a/bc', false],
  ['/w/a/b', '/w/a/b/c', true],
  ['/w/a/b', '/w/a/bc', false],
  ['/w/*.log', '/w/a.log', true],
  ['/w/*.log', '/w/a/b.log', false],
  ['/w/**/b', '/w/b', true],
  ['/w/**/b', '/w/ab', false],
  ['**/*.iso', '/srv/x/y.iso', true],
  ['/w/?', '/w/é', true],
  ['/w?a', '/w/a', false],
  ['/w/[a]', '/w/a', false],
])('%s against %s is %s', (pattern, path, expected) => {
  expect(matches(pattern, path)).toBe(expected);
});

test('a star matches bytes that are not UTF-8', () => {
  expect(matches('/w/*.tmp', Buffer.from('/w/\xff\xfe.tmp', 'latin1'))).toBe(true);
});

test('the matcher agrees with a regular expression on random patterns and paths', () => {
  const joined = (...parts: string[]) =>
    fc.array(fc.constantFrom(...parts), { maxLength: 7 }).map((list) => `/${list.join('')}`);
  const seen = { true: 0, false: 0 };
  fc.assert(
    fc.property(
      joined('a', 'é', '/', '.', '*', '**', '**/', '?'),
      joined('a', 'b', 'é', '/', '.', '\n'),
      (pattern, path) => {
        const expected = reference(pattern, path);
        seen[`${expected}`]++;
        return matches(pattern, path) === expected;
      },
    ),
    { seed: 7, numRuns: 20_000 },
  );
  expect(Math.min(seen.true, seen.false)).toBeGreaterThan(1000);
});

test('a name made to cause backtracking is matched all the same', () => {
  expect(matches(`/${'**a'.repeat(40)}b`, `/${'a'.repeat(4000)}`)).toBe(false);
});
