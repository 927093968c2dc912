import fc from 'fast-check';
import { afterEach, describe, expect, onTestFinished, test, vi } from 'vitest';
import { formatTraceLine } from '../../src/cli/commands/trace.js';
import { socketNamedIn } from '../../src/cli/daemon.js';
import { formatBytes, formatDuration, paint, table, toJson } from '../../src/cli/output.js';
import { ProgressBar } from '../../src/cli/progress.js';

const UNSAFE = /[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/u;
const hostile = fc.string({
  unit: fc.oneof(
    fc.string({ unit: 'binary', minLength: 1, maxLength: 1 }),
    fc.constantFrom('\x1b', '\n', '\x9b', '\u202e', '\u2028', '\u{e0041}', '\\'),
  ),
});

afterEach(() => {
  vi.unstubAllEnvs();
  vi.useRealTimers();
});

function onTerminal() {
  const { isTTY } = process.stdout;
  onTestFinished(() => void (process.stdout.isTTY = isTTY));
  process.stdout.isTTY = true;
  vi.stubEnv('TERM', 'xterm').stubEnv('NO_COLOR', '');
}

describe('output', () => {
  test('columns line up, whatever the colour or the width of a character', () => {
    onTerminal();
    const rows = [
      [{ text: 'red', style: 'red' } as const, 5, 'a'],
      ['日本語', 1200, 'b'],
      ['e\u0301', 30, ''],
    ];
    expect(table(rows, { right: [1] }).split('\n')).toEqual([
      '\x1b[31mred\x1b[0m        5  a',
      '日本語  1200  b',
      'e\u0301         30',
    ]);
  });

  test.each([
    ['NO_COLOR', '1'],
    ['TERM', 'dumb'],
  ])('%s=%s turns colour off', (name, value) => {
    onTerminal();
    vi.stubEnv(name, value);
    expect(paint('red', 'text')).toBe('text');
  });

  test('no text can put a control character in a table, a trace line or JSON', () => {
    vi.stubEnv('NO_COLOR', '1');
    const safe = fc.property(hostile, (text) => {
      const line = { time: '2020-01-01T00:00:00Z', path: text, exe: text, signature: text };
      expect(table([[text, { text, style: 'red' }]])).not.toMatch(UNSAFE);
      expect(formatTraceLine({ ...line, what: 'open' })).not.toMatch(UNSAFE);
      expect(toJson(line)).not.toMatch(UNSAFE);
      expect(JSON.parse(toJson(line))).toEqual(line);
    });
    fc.assert(safe, { seed: 1 });
  });

  test('a trace says how many lines it dropped', () => {
    const line = formatTraceLine({ time: '2020-01-01T00:00:00Z', what: 'dropped', count: 1200 });
    expect(line).toContain('1,200 lines dropped');
  });

  test('sizes and durations get the unit that suits them', () => {
    expect([0, 1023, 1536, 25 * 2 ** 20].map(formatBytes).join()).toBe('0 B,1023 B,1.5 KiB,25 MiB');
    expect([0.012, 0.9999, 12.34, 61, 3720, 90_000].map(formatDuration).join()).toBe(
      '12 ms,1 s,12.3 s,1 min,1 h 2 min,1 d 1 h',
    );
  });

  test.each([10, 40, 200])('the progress bar fits a terminal of %i columns', (columns) => {
    vi.useFakeTimers();
    const write = vi.fn();
    const bar = new ProgressBar({ columns, write } as unknown as NodeJS.WriteStream);
    bar.start();
    Object.assign(bar, { done: 500, total: 2000 });
    vi.advanceTimersToNextTimer();
    const drawn = write.mock.lastCall![0].slice('\r'.length, -'\x1b[K'.length);
    expect(drawn).toContain(' 25%');
    expect(drawn.length).toBeLessThan(columns);
    bar.stop();
    expect(vi.getTimerCount()).toBe(0);
  });
});

describe("the daemon's socket is found in a policy", () => {
  test.each([
    ['that is valid', 'version: 1\ncontrol:\n  socket: /run/a.sock\n'],
    ['with an unknown key', 'wacth: []\ncontrol: { socket: /run//a.sock }\n'],
    ['in JSON', '{"control": {"socket": "\\/run\\/a.sock"}}'],
    ['with an open bracket before it', 'watch: [\ncontrol:\n  socket: /run/a.sock # here\n'],
    ['with an open quote before it', 'mode: "x\ncontrol: { socket: /run/a.sock}\n'],
    ['indented with a tab', "control:\n\tsocket: '/run/a.sock'\n"],
    ['with an old one in a comment', 'a: [\n# socket: /old\ncontrol:\n  socket: "/run/a.sock"\n'],
    ['whose section is misspelt', 'contorl:\n  socket: /run/a.sock\n'],
  ])('%s', (_, text) => {
    expect(socketNamedIn(text)).toBe('/run/a.sock');
  });

  test.each(['', 'control: 5', '- a', 'control: { socket: relative }', '# socket: /a', '*x'])(
    'but not in %j',
    (text) => {
      expect(socketNamedIn(text)).toBeUndefined();
    },
  );
});
