import { readFileSync } from 'node:fs';
import fc from 'fast-check';
import { afterEach, beforeEach, describe, expect, test, vi } from 'vitest';
import { REASONS, type Decision } from '../../src/model/decision.js';
import { EVENTS } from '../../src/report/log-events.js';
import { detectionFields } from '../../src/report/describe.js';
import { Log } from '../../src/report/log.js';
import { FOLD_INTERVAL_MS } from '../../src/report/repeats.js';

const written = vi.hoisted((): string[] => []);
vi.mock('../../src/report/outlets.js', () => ({
  chooseOutlet: () => ({
    encode: (line: string) => (written.push(line), Buffer.alloc(1)),
    deliver: async () => 0,
  }),
}));

const lines = () => written.map((line) => JSON.parse(line));
const OPENER = { pid: 42, uid: 0, exe: '/usr/bin/cat', login_uid: -1, cgroup: '' };

function detection(changes: Partial<Decision> = {}): Decision {
  return {
    ...{ event: 'detection', decision: 'deny', reason: 'infected', access: 'open' },
    ...{ path: Buffer.from('/w/a'), file_id: '8:1:12', signature: 'Bad', opener: OPENER },
    ...changes,
  };
}

const fallback = (changes: Partial<Decision> = {}) =>
  detection({ event: 'fallback', reason: 'timeout', signature: undefined, ...changes });

let log: Log;
beforeEach(() => {
  vi.useFakeTimers();
  written.length = 0;
  log = new Log('info');
});
afterEach(() => void vi.useRealTimers());

describe('fields', () => {
  test("a detection has the public fields, and its pid is the opener's alone", () => {
    log.decision(detection());
    expect(written[0].match(/"pid"/g)).toHaveLength(1);
    expect(lines()).toEqual([
      {
        ...{ level: 50, time: expect.any(Number), msg: expect.any(String) },
        ...{ event: 'detection', path: '/w/a', file_id: '8:1:12', signature: 'Bad' },
        ...{ sha256: null, signatures_version: null, outcome: 'denied' },
        ...{ decision: 'deny', reason: 'infected', access: 'open' },
        ...{ pid: 42, uid: 0, user: 'root', exe: '/usr/bin/cat' },
      },
    ]);
  });

  test('a login user is named, and a uid with no name stays a number', () => {
    const fields = detectionFields(
      detection({ opener: { ...OPENER, uid: 7654321, login_uid: 0 } }),
    );
    expect(fields).toMatchObject({ uid: 7654321, login_uid: 0, login_user: 'root' });
    expect(fields).not.toHaveProperty('user');
  });

  const id = 'ab'.repeat(32);
  test.each([
    ['/system.slice/nginx.service', 'nginx.service', undefined],
    ['/user.slice/user-5.slice/session-3.scope', 'session-3.scope', undefined],
    ['/user.slice/user-5.slice/user@5.service/a.slice/sshd.service', 'user@5.service', undefined],
    [`/system.slice/docker-${id}.scope`, `docker-${id}.scope`, id],
    [`/kubepods/burstable/pod1/${id}`, undefined, id],
    ['/lxc.payload.web/system.slice/cron.service', undefined, 'web'],
    ['/machine.slice/systemd-nspawn@db.service/payload', 'systemd-nspawn@db.service', 'db'],
    ['/', undefined, undefined],
  ])('the cgroup %s names its unit and container', (cgroup, unit, container) => {
    const fields = detectionFields(detection({ opener: { ...OPENER, cgroup } }));
    expect([fields.unit, fields.container]).toEqual([unit, container]);
  });

  test.each<[Decision, RegExp]>([
    [detection({ access: 'exec' }), /^Found Bad in "\/w\/a"; .* was not allowed to run it\.$/],
    [detection({ decision: 'allow' }), /was allowed to open it, because the verdict came too late/],
    [detection({ decision: 'allow', monitored: true }), /because the watch is in monitor mode/],
    [detection({ decision: 'allow', access: 'write' }), /written by "\/usr\/bin\/cat"/],
    [detection({ path: Buffer.from('/a"; "b%s') }), /in "\/a\\"; \\"b%s";/],
    [fallback({ reason: 'error', detail: 'refused' }), /^No verdict .* scan failed \(refused\)/],
  ])('the message says what happened (%#)', (decision, sentence) => {
    log.decision(decision);
    expect(lines()[0].msg).toMatch(sentence);
  });

  test('no text puts a control character in a line', () => {
    const text = fc.string({ unit: fc.constantFrom(...'a"\\\n\r\0\x1b\x9b\u2028\u202e') });
    const property = fc.property(fc.uint8Array(), text, (path, other) => {
      written.length = 0;
      const opener = { ...OPENER, exe: other, cgroup: `/${other}.scope` };
      new Log('info').decision(detection({ path: Buffer.from(path), signature: other, opener }));
      log.event('reload_failed', other, { faults: [other] });
      const values = lines().flatMap((line) => Object.values(line).flat());
      expect(written).toHaveLength(2);
      expect(values.join('')).not.toMatch(/[\p{Cc}\p{Cf}\p{Zl}]/u);
    });
    fc.assert(property, { seed: 1, numRuns: 200 });
  });
});

test('the level filters events, can be changed, and never hides a detection', () => {
  log.event('cache_dropped', 'hidden');
  log.decision(detection({ event: 'decision' }));
  log.setLevel('debug');
  log.event('cache_dropped', 'shown');
  log.setLevel('warn');
  log.event('coverage', 'hidden', { covered: true });
  log.event('coverage', 'shown', { covered: false });
  log.setLevel('error');
  log.decision(detection());
  expect(lines().map(({ level }) => level)).toEqual([20, 40, 50]);
});

describe('repeats', () => {
  const repeat = (times: number, make: (n: number) => Decision) => {
    for (let n = 0; n < times; n++) log.decision(make(n));
  };

  test('a flood of fallbacks becomes a count, and hides no other reason or decision', () => {
    repeat(1000, (n) => fallback({ path: Buffer.from(`/w/${n}`) }));
    log.decision(fallback({ reason: 'oversize' }));
    log.decision(fallback({ decision: 'allow' }));
    expect(written).toHaveLength(202);
    vi.advanceTimersByTime(FOLD_INTERVAL_MS);
    expect(lines().slice(202)).toMatchObject([{ event: 'fallback', count: 800, path: '/w/999' }]);
  });

  test('a lasting flood costs a line an interval, and after it no timer is left', () => {
    repeat(201, () => fallback());
    vi.advanceTimersByTime(FOLD_INTERVAL_MS);
    repeat(50, () => fallback());
    vi.advanceTimersByTime(2 * FOLD_INTERVAL_MS);
    expect(vi.getTimerCount()).toBe(0);
    log.decision(fallback());
    const counts = lines().map(({ count }) => count);
    expect(counts.slice(200)).toEqual([1, 50, undefined]);
  });

  test('only the very same detection is folded, and flush writes its count', async () => {
    repeat(150, () => detection());
    log.decision(detection({ opener: { ...OPENER, uid: 1 } }));
    log.decision(detection({ decision: 'allow' }));
    log.decision(detection({ signature: 'Worse' }));
    log.decision(detection({ file_id: '8:1:13' }));
    await log.flush(1000);
    expect(lines().slice(104)).toMatchObject([{ event: 'detection', count: 50 }]);
  });

  test('distinct files are never folded, even on one reused inode number', () => {
    repeat(3000, (n) => detection({ path: Buffer.from(`/w/${n}`) }));
    expect(written).toHaveLength(3000);
  });
});

test('the catalog explains every event, under an id of its own', () => {
  const ids = Object.values(EVENTS).map(({ id }) => id);
  const catalog = readFileSync('systemd/fangate.catalog', 'utf8');
  expect(catalog.match(/(?<=^-- )[0-9a-f]{32}$/gm)).toEqual([...new Set(ids)]);
  expect(new Set(ids).size).toBe(ids.length);
});

test('the manual has a row for every event and every reason', () => {
  const manual = readFileSync('docs/logs-and-metrics.md', 'utf8');
  const names = [...Object.keys(EVENTS), ...REASONS];
  expect(names.filter((name) => !manual.includes(`\n| \`${name}\``))).toEqual([]);
});
