// The history's rules: which lines it keeps, whose entries go first, and how a time is read.
import fc from 'fast-check';
import { afterAll, beforeAll, describe, expect, test, vi } from 'vitest';
import { filterOf, readTime } from '../../src/cli/history/filter.js';
import { textOf } from '../../src/cli/history/text.js';
import { accountOf, AUDIT, isKept } from '../../src/history/entry.js';
import { ecsOf } from '../../src/history/ecs.js';
import { sharesOf } from '../../src/history/shares.js';
import { ecsFaults } from '../support/ecs.js';
import { detection } from '../support/history.js';

test('of the fallbacks only unscannable files are kept', () => {
  const reasons = ['oversize', 'encrypted', 'timeout', 'error', 'overload'];
  const kept = reasons.filter((reason) => isKept(detection('/a', { event: 'fallback', reason })));
  expect(kept).toEqual(['oversize', 'encrypted']);
});

test('a removal that a flood can bring about is no audit entry', () => {
  const account = (cause: string) =>
    accountOf(detection('/a', { event: 'quarantine_removed', cause }));
  expect(['delete', 'max_size', 'max_age'].map((cause) => account(cause) === AUDIT)).toEqual([
    true,
    false,
    false,
  ]);
});

test('the room is used up, and nobody loses entries to one who keeps more', () => {
  const count = fc.nat(300);
  const property = fc.property(
    count,
    fc.array(count, { maxLength: 6 }),
    count,
    (audit, users, room) => {
      const shares = sharesOf(new Map([[AUDIT, audit], ...users.entries()]), room);
      const sum = (numbers: number[]) => numbers.reduce((a, b) => a + b, 0);
      expect(sum([...shares.values()])).toBe(Math.min(room, audit + sum(users)));
      expect(shares.get(AUDIT)).toBeGreaterThanOrEqual(Math.min(audit, Math.floor(0.9 * room)));
      const most = Math.max(...users.map((_, uid) => shares.get(uid)!));
      for (const [uid, had] of users.entries()) {
        expect(shares.get(uid)).toBeLessThanOrEqual(had);
        expect(shares.get(uid)).toBeGreaterThanOrEqual(Math.min(had, most - 1));
      }
    },
  );
  fc.assert(property, { seed: 1, numRuns: 300 });
});

test('an upload by an unknown process is a valid alert that allows nobody', () => {
  const unknown = { pid: 0, uid: -1, exe: '', sha256: null };
  const document = ecsOf(
    detection('/a', { ...unknown, access: 'write', decision: 'allow' }),
    'Host',
  );
  expect(document).toMatchObject({
    event: { kind: 'alert', type: ['info'] },
    host: { name: 'host' },
  });
  expect(['process', 'user'].filter((name) => name in document)).toEqual([]);
  expect([...ecsFaults([document])]).toEqual([]);
  const wrong = { ...document, user: { id: 0, uid: '0' }, 'event.kind': 'alarm' };
  expect([...ecsFaults([wrong])]).toHaveLength(3);
});

describe('in a zone with summer time', () => {
  beforeAll(() => void vi.stubEnv('TZ', 'Europe/Berlin'));
  afterAll(() => void vi.unstubAllEnvs());
  const now = Date.parse('2027-03-28T22:30:00Z');

  test.each([
    ['2027-03-28', '2027-03-27T23:00:00.000Z', '2027-03-28T21:59:59.999Z'],
    ['yesterday', '2027-03-27T23:00:00.000Z', '2027-03-28T21:59:59.999Z'],
    ['2027-01-31 14:00', '2027-01-31T13:00:00.000Z', '2027-01-31T13:00:59.999Z'],
    ['2027-01-31T14:00:05Z', '2027-01-31T14:00:05.000Z', '2027-01-31T14:00:05.999Z'],
    ['2027-01-31T14:00:05.25-0330', '2027-01-31T17:30:05.250Z', '2027-01-31T17:30:05.250Z'],
    ['0:10', '2027-03-28T22:10:00.000Z', '2027-03-28T22:10:59.999Z'],
    ['7d', '2027-03-21T22:30:00.000Z', '2027-03-21T22:30:00.000Z'],
    ['1h30m ago', '2027-03-28T21:00:00.000Z', '2027-03-28T21:00:00.000Z'],
  ])('%s is read', (words, ...span) => {
    expect(readTime(words, now).map((ms) => new Date(ms).toISOString())).toEqual(span);
  });

  test.each([
    [{ since: '2027-13-01' }, '--since: there is no day 2027-13-01.'],
    [{ since: '25:00' }, 'there is no time 25:00'],
    [{ until: '7' }, '--until: "7" is not a date, a time or a duration'],
    [{ until: '7 parsecs' }, 'is not a duration'],
    [{ since: '' }, 'is not a date'],
    [{ since: '01/02/2027' }, 'is not a date'],
    [{ since: '1h', until: '2h' }, '--since is later than --until.'],
    [{ path: '' }, '--path cannot be empty.'],
  ])('%j is refused', async (options, cause) => {
    await expect(filterOf(options, now)).rejects.toThrow(cause);
  });

  test('the text has the local time, the outcome and the hash, on one line', () => {
    const entry = detection('/a\n', { time: now, outcome: 'upload_caught', sha256: 'ab' });
    expect(textOf(entry)).toBe(
      '2027-03-29 00:30:00  upload caught    Found Test.Sample in "/a\\x0a".  sha256 ab',
    );
  });
});
