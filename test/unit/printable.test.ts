import fc from 'fast-check';
import { expect, test } from 'vitest';
import { printable } from '../../src/model/printable.js';

function unspell(text: string) {
  const parts = [...text.matchAll(/\\x(..)|\\(\\)|(.)/gsu)];
  return Buffer.concat(
    parts.map(([, hex, slash, plain]) =>
      hex ? Buffer.from(hex, 'hex') : Buffer.from(slash ?? plain),
    ),
  );
}

test('ordinary names stay as they are', () => {
  expect(printable(Buffer.from('/srv/résumé 履歴書.pdf'))).toBe('/srv/résumé 履歴書.pdf');
});

test('a name cannot start a line, drive a terminal or reverse the text', () => {
  expect(printable(Buffer.from('a\n\x1b[2J\u202e'))).toBe('a\\x0a\\x1b[2J\\xe2\\x80\\xae');
});

test('the bytes of any name can be recovered from its spelling', () => {
  const piece = fc.oneof(
    fc.uint8Array({ maxLength: 4 }),
    fc.constantFrom('\\x41', '\\', 'é', '\u2028').map((text) => Buffer.from(text)),
  );
  fc.assert(
    fc.property(fc.array(piece), (pieces) => {
      const name = Buffer.concat(pieces);
      expect(printable(name)).not.toMatch(/\p{Cc}/u);
      expect(unspell(printable(name))).toEqual(name);
    }),
    { seed: 5, numRuns: 2000 },
  );
});
