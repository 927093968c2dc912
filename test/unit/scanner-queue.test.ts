import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import type { ScanJob } from '../../src/scan/job.js';
import { FairQueue } from '../../src/scan/queue.js';
import { WorkerLimits } from '../../src/scan/worker-limits.js';

function job(uid: number, priority: ScanJob['priority'] = 'open', more: Partial<ScanJob> = {}) {
  return { fd: -1, sizeBytes: 2 ** 24, uid, priority, remote: false, ...more };
}

function item(name: string, uid: number, priority?: ScanJob['priority'], deadline = Infinity) {
  return { name, job: job(uid, priority), deadline };
}
type Item = ReturnType<typeof item>;

function drain(queue: FairQueue<Item>, now = 0): string[] {
  const names = [];
  for (let next; (next = queue.take(now, () => true));) names.push(next.name);
  return names;
}

function queueOf(capacity: number, ...items: Item[]) {
  const queue = new FairQueue<Item>(capacity);
  return { queue, shed: items.flatMap((each) => queue.add(each)?.name ?? []) };
}

describe('the queue', () => {
  test('gives users turns, whatever they ask for and however much', () => {
    const flood = ['a1', 'a2', 'a3'].map((name) => item(name, 1, 'exec'));
    const { queue } = queueOf(9, ...flood, item('b1', 2), item('b2', 2));
    expect(drain(queue)).toEqual(['a1', 'b1', 'a2', 'b2', 'a3']);
  });

  test("puts a user's exec before its open, and everyone's background work last", () => {
    const { queue } = queueOf(
      9,
      item('later', 2, 'background'),
      item('open', 1),
      item('exec', 1, 'exec'),
    );
    expect(drain(queue)).toEqual(['exec', 'open', 'later']);
  });

  test('gives every fourth start to background work, however many processes wait', () => {
    const opens = [...'abcdefg'].map((name, uid) => item(name, uid));
    const { queue } = queueOf(9, item('1', 9, 'background'), item('2', 9, 'background'), ...opens);
    expect(drain(queue).join('')).toBe('abc1def2g');
  });

  test("does not let a user's background work cost that user the turn of an open", () => {
    const opens = [...'abcabcabc'].map((name) => item(name, name.charCodeAt(0)));
    const writes = [...'123'].map((name) => item(name, 1, 'background'));
    expect(drain(queueOf(20, ...opens, ...writes, item('U', 1)).queue).join('')).toBe(
      'abc1Uab2cab3c',
    );
  });

  test('gives users turns at background work too', () => {
    const writes = [...'aaabb'].map((name) => item(name, name.charCodeAt(0), 'background'));
    expect(drain(queueOf(9, ...writes).queue).join('')).toBe('ababa');
  });

  test('keeps a scan whose opener has gone, as background work', () => {
    const { queue } = queueOf(9, item('late', 1, 'exec', 10), item('waited for', 1, 'open', 30));
    expect(drain(queue, 20)).toEqual(['waited for', 'late']);
  });

  test('when full, sheds the least urgent scan of the user who has most', () => {
    const heavy = [item('a1', 1, 'background'), item('a2', 1), item('a3', 1), item('a4', 1)];
    const { queue, shed } = queueOf(
      4,
      ...heavy,
      item('b', 2),
      item('c', 3, 'background'),
      item('a5', 1),
    );
    expect(shed).toEqual(['a1', 'a4', 'a5']);
    expect(drain(queue)).toEqual(['a2', 'b', 'a3', 'c']);
  });

  test('stays within its bound, and hands every item back exactly once', () => {
    const priority = fc.constantFrom('exec', 'open', 'background');
    const step = fc.tuple(
      fc.constantFrom('add', 'add', 'add', 'take', 'remove'),
      fc.nat(3),
      priority,
    );
    const property = fc.property(fc.array(step, { size: 'medium' }), (steps) => {
      const queue = new FairQueue<Item>(5);
      const inside = new Set<Item>();
      steps.forEach(([action, uid, urgency], now) => {
        const added = item(String(now), uid, urgency, now + 4);
        if (action === 'add') inside.add(added);
        const out =
          action === 'remove'
            ? queue.remove((each) => each.job.uid === uid)
            : [
                action === 'add'
                  ? queue.add(added)
                  : queue.take(now, (each) => each.job.uid !== uid),
              ];
        for (const each of out) if (each) expect(inside.delete(each)).toBe(true);
        expect(queue.size).toBe(inside.size);
        expect(queue.size).toBeLessThanOrEqual(5);
      });
      expect(drain(queue).sort()).toEqual([...inside].map(({ name }) => name).sort());
    });
    fc.assert(property, { seed: 21, numRuns: 300 });
  });
});

describe('of the workers', () => {
  /** How many each of these floods gets, when each comes after the last. */
  function taken(total: number, ...floods): number[] {
    const limits = new WorkerLimits();
    let free = total;
    return floods.map((each) => {
      const before = free;
      const claim = each.claim ?? (each.priority === 'background' ? 'spare' : 'awaited');
      for (; free > 0 && limits.allow(each, claim, { total, free }); free--)
        limits.count(each, claim, 1);
      return before - free;
    });
  }

  test('a flood of large files always leaves one for the next user', () => {
    expect(taken(10, job(1), job(2), job(3))).toEqual([8, 1, 1]);
    for (let total = 2; total <= 64; total++)
      expect(taken(total, job(1), job(2))[1]).toBeGreaterThan(0);
  });

  test('background work takes half at most, and can use a lone one', () => {
    const shares = [1, 2, 3, 10].map((total) => taken(total, job(1, 'background'))[0]);
    expect(shares).toEqual([1, 1, 1, 5]);
  });

  const share = (sizeBytes = 2 ** 24) => ({
    ...job(1, 'background', { sizeBytes }),
    claim: 'share',
  });

  test('while processes wait it takes a quarter, and of fewer than four one for small files', () => {
    const totals = [1, 2, 3, 4, 10];
    expect(totals.map((total) => taken(total, share())[0])).toEqual([0, 0, 0, 1, 2]);
    expect(totals.map((total) => taken(total, share(100))[0])).toEqual([1, 1, 1, 1, 2]);
  });

  test('a flood and that share together still leave one for the next user', () => {
    for (let total = 3; total <= 64; total++) {
      expect(taken(total, job(1), share(100), job(2))[2]).toBeGreaterThan(0);
      expect(taken(total, share(100), job(1), job(2))[2]).toBeGreaterThan(0);
    }
  });

  test('that share leaves the last one when two users hold the others', () => {
    const limits = new WorkerLimits();
    for (const uid of [1, 1, 1, 1, 2, 2, 2, 2]) limits.count(job(uid), 'awaited', 1);
    expect(limits.allow(share(), 'share', { total: 10, free: 1 })).toBe(false);
    limits.count(share(100), 'share', 1);
    expect(limits.allow(share(100), 'share', { total: 10, free: 1 })).toBe(false);
  });

  test('a large file that is overdue gets the last one, where each of many users holds one', () => {
    const limits = new WorkerLimits();
    for (const uid of [1, 2, 3]) limits.count(job(uid), 'awaited', 1);
    const opens = [1, 2, 3, 4, 5].map((uid) => item('open', uid));
    const { queue } = queueOf(9, item('large', 9, 'background', 100), ...opens);
    const next = (now: number) =>
      queue.take(
        now,
        (each, claim) =>
          claim === 'awaited' || limits.allow(each.job, claim, { total: 4, free: 1 }),
      )?.name;
    expect([0, 0, 0, 99, 100].map(next)).toEqual(['open', 'open', 'open', 'open', 'large']);
  });

  test('remote files take half at most, and not all for one user', () => {
    const remote = (uid: number) => job(uid, 'open', { remote: true });
    expect(taken(10, remote(1), remote(2), remote(3), job(1))).toEqual([4, 1, 0, 3]);
  });

  test("with only two, one slow scan does not hold up its user's small files", () => {
    expect(taken(2, job(1), job(1, 'open', { sizeBytes: 100 }))).toEqual([1, 1]);
  });
});
