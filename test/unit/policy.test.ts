import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import fc from 'fast-check';
import { afterAll, afterEach, describe, expect, test, vi } from 'vitest';
import { inspectText, loadPolicy, PolicyError, policyForWatches } from '../../src/policy/load.js';
import { keepRestartKeys } from '../../src/policy/restart.js';
import { lookUpUsers } from '../../src/policy/users.js';
import { formatSize, MiB, readDuration, readSize } from '../../src/policy/values.js';

const directory = mkdtempSync(join(tmpdir(), 'fangate-policy-'));
afterAll(() => rmSync(directory, { recursive: true }));

function saved(content: string | Buffer, name = 'policy.yaml') {
  writeFileSync(join(directory, name), content, { mode: 0o755 });
  return join(directory, name);
}

const BASE = 'version: 1\nwatch:\n  - path: /srv\n';
const NO_CONF = 'scanner: { clamd_conf: null }\n';
const policyOf = async (text: string) => (await inspectText('p', text)).policy;

async function faultsIn(loading: Promise<unknown>) {
  const error = await loading.then(
    () => undefined,
    (thrown) => thrown,
  );
  expect(error).toBeInstanceOf(PolicyError);
  return (error as PolicyError).faults;
}
const faultsOf = (text: string) => faultsIn(policyOf(text));

describe('a valid policy', () => {
  test('needs only version and watch', async () => {
    const fallback = {
      timeout: 'allow',
      error: 'allow',
      overload: 'allow',
      oversize: 'allow',
      encrypted: null,
      stopped: 'allow',
    };
    expect(await policyOf(BASE + NO_CONF)).toEqual({
      watch: [
        {
          path: '/srv',
          events: ['open', 'exec'],
          mode: 'enforce',
          on_detect: 'deny',
          on_unscannable: 'log',
          recheck: 'wait',
          fallback,
          optional: false,
          timeoutMs: 5000,
          maxFileSizeBytes: 25 * MiB,
          exclude: { paths: [], executables: [], users: [], uids: [] },
        },
      ],
      exclude: { paths: [], executables: [], users: [], uids: [], filesystems: [] },
      allow: { sha256: [], signatures: [] },
      scanner: {
        clamd: expect.objectContaining({ file: null, uid: null }),
        addresses: [{ kind: 'unix', text: '/run/clamav/clamd.ctl', path: '/run/clamav/clamd.ctl' }],
        workers: 10,
        timeoutMs: 5000,
        maxFileSizeBytes: 25 * MiB,
        wantedFileSizeBytes: 25 * MiB,
      },
      cache: {
        entries: 200_000,
        maxAgeMs: 3_600_000,
        kernel: true,
        stored: 1_000_000,
        shared: null,
      },
      block: { sha256: [], lists: [] },
      state: { directory: '/var/lib/fangate' },
      history: { maxAgeMs: 400 * 86_400_000, maxEntries: 1_000_000 },
      quarantine: { directory: '/var/lib/fangate/quarantine', maxAgeMs: null, maxSizeBytes: null },
      notify: { command: [] },
      control: { socket: '/run/fangate/control.sock' },
      metrics: { listen: null },
      log: { level: 'info' },
      written: expect.objectContaining({ mode: 'enforce' }),
      notes: [],
    });
  });

  test('gives a watch the top-level settings that it does not override', async () => {
    const { watch } = await policyOf(`version: 1
mode: monitor
on_detect: quarantine
fallback: { error: deny, oversize: deny }
watch:
  - { path: /a//b/./, events: exec, mode: enforce, fallback: { error: allow, timeout: deny } }
  - { path: /, on_detect: deny }
`);
    expect(watch).toMatchObject([
      { path: '/a/b', events: ['exec'], mode: 'enforce', on_detect: 'quarantine' },
      { path: '/', mode: 'monitor', on_detect: 'deny', fallback: { error: 'deny' } },
    ]);
    expect(watch[0]!.fallback).toEqual({
      timeout: 'deny',
      error: 'allow',
      overload: 'allow',
      oversize: 'deny',
      encrypted: null,
      stopped: 'allow',
    });
  });

  test('gives a watch its own recheck, or the top-level one', async () => {
    const { watch } = await policyOf(`${BASE}  - { path: /a, recheck: wait }\nrecheck: background`);
    expect(watch.map(({ recheck }) => recheck)).toEqual(['background', 'wait']);
  });

  test("gives a watch its own timeout and size limit, within clamd's", async () => {
    const conf = saved('MaxScanSize 60M\nStreamMaxLength 40M', 'clamd.conf');
    const { policy, findings } = await inspectText(
      'p',
      `${BASE}  - { path: /a, timeout: 1m, max_file_size: 1MiB }
  - { path: /b, max_file_size: 30MiB }
  - { path: /c, max_file_size: 1TiB }
scanner: { clamd_conf: ${conf}, address: 'tcp://localhost:1' }`,
    );
    expect(policy.watch.map(({ timeoutMs }) => timeoutMs)).toEqual([5000, 60_000, 5000, 5000]);
    expect(policy.watch.map((each) => each.maxFileSizeBytes / MiB)).toEqual([25, 1, 30, 40]);
    expect(policy.written.watch[3]!.max_file_size).toBe('1TiB');
    expect(findings.notes).toEqual([
      expect.stringMatching(/^p:6:32: .*watch\[3\].*lowered to 40MiB.*StreamMaxLength/),
    ]);
  });

  test('takes limits in TiB, weeks and years, and a filesystem in capitals', async () => {
    expect(
      await policyOf(`${BASE}quarantine: { max_size: 1.5 TB, max_age: 2w }
history: { max_age: 1y }
exclude: { filesystems: [TMPFS, FUSE.AppImage] }`),
    ).toMatchObject({
      quarantine: { maxSizeBytes: 1.5 * 2 ** 40, maxAgeMs: 14 * 86_400_000 },
      history: { maxAgeMs: 365 * 86_400_000 },
      exclude: { filesystems: ['tmpfs', 'fuse.AppImage'] },
    });
  });

  test('names its block lists and its key file without reading them', async () => {
    const { block, cache } =
      await policyOf(`${BASE}block: { sha256: ${'A'.repeat(64)}, lists: /no/list }
cache: { shared: { url: 'redis://cache', key_file: /no/key } }`);
    expect(block).toEqual({ sha256: ['a'.repeat(64)], lists: ['/no/list'] });
    expect(cache.shared).toEqual({ url: 'redis://cache', keyFile: '/no/key' });
  });

  test('stores and shares nothing when it remembers nothing', async () => {
    const { cache } = await policyOf(
      `${BASE}cache: { entries: 0, shared: { url: 'redis://cache', key_file: /key } }`,
    );
    expect(cache).toMatchObject({ stored: 0, shared: null });
  });

  test('may share settings through anchors and merges', async () => {
    const { watch } = await policyOf(`version: 1
watch:
  - &first { path: /a, mode: monitor, events: &events [write] }
  - { <<: *first, path: /b }
  - { path: /c, events: *events }
`);
    expect(watch.map(({ path, mode, events }) => `${path} ${mode} ${events}`)).toEqual([
      '/a monitor write',
      '/b monitor write',
      '/c enforce write',
    ]);
  });

  test('keeps as typed what YAML would take for a number or a boolean', async () => {
    const sums = ['0'.repeat(64), `1e${'0'.repeat(62)}`];
    const { allow, notify } = await policyOf(
      `${BASE}allow: { sha256: [${sums}, ${'A'.repeat(64)}] }\nnotify: { command: [true, 0755, 1.10] }`,
    );
    expect(allow.sha256).toEqual([...sums, 'a'.repeat(64)]);
    expect(notify.command).toEqual(['true', '0755', '1.10']);
  });

  test('may leave a section or a list empty', async () => {
    expect(await policyOf(`${BASE}exclude:\nallow:\n  sha256:\nmetrics:\n  listen:\n`)).toEqual(
      await policyOf(BASE),
    );
  });

  test('names each scanner once, by socket, host name or IPv6 address', async () => {
    const { scanner } = await policyOf(
      `${BASE}scanner: { address: [/a.sock, 'unix:///a.sock', 'TCP://localhost:1/', 'tcp://[::1]:2'] }`,
    );
    expect(scanner.addresses).toEqual([
      { kind: 'unix', text: '/a.sock', path: '/a.sock' },
      { kind: 'tcp', text: 'tcp://localhost:1', host: 'localhost', port: 1 },
      { kind: 'tcp', text: 'tcp://[::1]:2', host: '::1', port: 2 },
    ]);
  });
});

describe('a policy reads like a clean one', () => {
  const clean = `version: 1
watch:
  - path: /srv/données
scanner:
  max_file_size: 10MiB
  timeout: 90s
fallback:
  error: deny
cache:
  entries: 20000
  kernel: false
`;
  const utf16 = (text: string) => Buffer.from(text, 'utf16le');

  test.each(
    Object.entries({
      'with a BOM': `\ufeff${clean}`,
      'with CRLF': clean.replaceAll('\n', '\r\n'),
      'with CR alone': clean.replaceAll('\n', '\r'),
      'as UTF-16LE with CRLF': utf16(`\ufeff${clean.replaceAll('\n', '\r\n')}`),
      'as UTF-16BE': utf16(`\ufeff${clean}`).swap16(),
      'as UTF-16LE with no BOM': utf16(clean),
      'as UTF-16BE with no BOM': utf16(clean).swap16(),
      'with Latin-1 in a comment': Buffer.concat([
        Buffer.from('# café\n', 'latin1'),
        Buffer.from(clean),
      ]),
      'with no-break spaces': clean.replaceAll(' ', '\xa0'),
      'with document markers': `%YAML 1.1\n---\n${clean}...\n`,
      'with 10MB': clean.replace('10MiB', '10MB'),
      'with 10 mib': clean.replace('10MiB', '10 mib'),
      'with a count of bytes': clean.replace('10MiB', '10485760'),
      'with 1m 30s': clean.replace('90s', '1m 30s'),
      'with 1.5 Minutes': clean.replace('90s', '1.5 Minutes'),
      'with Deny': clean.replace('deny', 'Deny'),
      'with No': clean.replace('false', 'No'),
      'with 20,000': clean.replace('20000', '20,000'),
    }),
  )('%s', async (_, content) => {
    const policy = await loadPolicy(saved(content));
    expect(policy).toEqual(await policyOf(clean));
    expect(policy.scanner).toMatchObject({ maxFileSizeBytes: 10 * MiB, timeoutMs: 90_000 });
  });

  test('whatever the size or the duration', () => {
    const property = fc.property(fc.integer({ min: 1, max: 4096 }), fc.nat(2), (count, power) => {
      expect(readSize(formatSize(count * 1024 ** power))).toBe(count * 1024 ** power);
      expect(readDuration(`${count}h${power}s`)).toBe(count * 3_600_000 + power * 1000);
    });
    fc.assert(property, { seed: 1 });
  });
});

describe('faults', () => {
  test('come all at once, in order, each with its line and column', async () => {
    expect(
      await faultsOf(`version: 1
mdoe: monitor
watch:
  - path: srv
  - events: [opne]
  - path: /a
  - path: /a/
exclude:
  users: [root, -1]
scanner:
  timeout: 5
  clamd_conf: /no/clamd.conf
version: 1
`),
    ).toEqual([
      'p:2:1: unknown key "mdoe"; did you mean "mode"?',
      'p:4:11: watch[0].path: "srv" is not an absolute path; write it from /',
      'p:5:5: watch[1].path: it is missing',
      'p:5:14: watch[1].events[0]: "opne" is not open, exec, read or write; did you mean "open"?',
      'p:7:11: watch[3].path: "/a" is already watched on line 6; keep one of them',
      'p:9:17: exclude.users[1]: "-1" is not a whole number from 0 to 4294967294',
      'p:11:12: scanner.timeout: 5 has no unit; write 5s for seconds or 5ms',
      'p:12:15: scanner.clamd_conf: cannot read /no/clamd.conf: no such file or directory',
      'p:13:1: "version" is already set on line 1; keep one of them',
    ]);
  });

  test.each([
    ['onDetect: deny', 'did you mean "on_detect"?'],
    ['exclude: { path: [] }', 'did you mean "paths"?'],
    ['workers: 3', 'it belongs under scanner'],
    ['cache: { colour: red }', 'the keys here are entries, max_age, kernel'],
    ['__proto__: { mode: monitor }', 'unknown key "__proto__"'],
    ['mode:', 'expected enforce or monitor, but found nothing'],
    ['fallback: deny', 'expected keys such as "timeout: ...", but found "deny"'],
    ['log: { level: warning }', 'did you mean "warn"?'],
    ['scanner: { max_file_size: 25 }', 'write 25MiB or 25KiB'],
    ['scanner: { max_file_size: 0 }', '0 could mean no file or any file'],
    ['scanner: { max_file_size: "2,5MB" }', 'is not a size'],
    ['scanner: { timeout: 0s }', 'the least is 1ms'],
    ['scanner: { timeout: 2h }', 'the most is 1h'],
    ['scanner: { timeout: 5 parsecs }', 'is not a duration'],
    ['scanner: { workers: 0 }', 'from 1 to 1024'],
    ['scanner: { address: [] }', 'at least one address'],
    ['scanner: { address: "localhost:3310" }', 'or tcp://localhost:3310'],
    ['scanner: { address: "tcp://localhost" }', 'write it as tcp://host:3310'],
    ['metrics: { listen: 9781 }', 'write it as 127.0.0.1:9781'],
    ['metrics: { listen: "localhost:70000" }', 'from 1 to 65535'],
    [`control: { socket: /${'s'.repeat(107)} }`, 'longer than the 107 bytes'],
    ['quarantine: { directory: ~/q }', '~ and variables are not expanded'],
    ['quarantine: { directory: "/q " }', 'ends in white space'],
    ['quarantine: { directory: "/q\\0" }', 'holds a NUL'],
    ['quarantine: { directory: /q\u200b }', 'holds an invisible character'],
    ['exclude: { paths: ["*.log"] }', 'write "**/*.log"'],
    ['exclude: { paths: [**/a.log] }', 'if it is a glob, put it in quotes'],
    ['exclude: { paths: [/a/../b] }', 'cannot match'],
    ['exclude: { executables: [rsync] }', 'is not an absolute path'],
    ['exclude: { users: [-1] }', 'from 0 to 4294967294'],
    ['include: [/etc/fangate/more.yaml]', 'put them in NAME.d/'],
    ['  - { path: /a, exclude: { filesystems: nfs } }', 'it belongs under exclude'],
    ['quarantine: { max_size: 0 }', 'or null for no limit'],
    ['quarantine: { max_age: 0d }', 'or null for no limit'],
    ['quarantine: { max_age: 30 }', 'write 30d for days'],
    ['quarantine: { max_age: 6M }', 'write days, such as 186d'],
    ['history: { max_age: 0 }', 'max_entries: 0 for no history'],
    ['exclude: { filesystems: "nfs, cifs" }', 'put it in [ ]'],
    ['allow: { sha256: [abc] }', 'is not a SHA-256'],
    ['allow: { signatures: [“Name”] }', 'is in curly quotes'],
    ['recheck: backgound', 'did you mean "background"?'],
    ['block: { lists: [bad.txt] }', 'is not an absolute path'],
    [`block: { sha256: [${'a'.repeat(32)}] }`, 'is not a SHA-256'],
    ['cache: { url: "redis://cache" }', 'it belongs under cache.shared'],
    ['cache: { shared: { url: "redis://cache" } }', ':20: cache.shared: url needs key_file'],
    ['cache: { shared: { url: null, key_file: /key } }', ':31: cache.shared: key_file needs url'],
    ['cache: { shared: { url: "http://cache", key_file: /key } }', 'write redis://HOST:PORT'],
    ['notify: { command: /bin/mail root }', 'no shell runs it'],
    ['cache: &self { kernel: *self }', 'names no earlier anchor'],
    ['mode: !secret enforce', 'Unresolved tag'],
    ['mode:enforce\nlog:', 'with a space after the colon'],
    ['\tmode: enforce', 'use spaces'],
    ['---', 'a second YAML document'],
    ['```', 'this is Markdown'],
  ])('say what to do about %s', async (line, advice) => {
    const faults = await faultsOf(`${BASE}${line}\n`);
    expect(faults).toEqual([expect.stringContaining(advice)]);
    expect(faults[0]).toMatch(/^p:4:\d+: /);
  });

  test.each([
    ['# nothing\n', 'the policy is empty'],
    ['version: 1\nwatch: []', 'name at least one directory'],
    ['version: 1', 'name at least one directory'],
    ['version: 1\nwatch: [/srv]', 'expected keys such as "path: ..."'],
    [BASE.replace('1', '2'), 'write 1'],
    [BASE.replace('version: 1', ''), 'version: it is missing'],
    [Buffer.from(BASE.replace('srv', 'café'), 'latin1'), 'save the file as UTF-8'],
    [Buffer.from('\x7fELF\0\0\0'), 'it is not text'],
  ])('refuse the file %j', async (content, cause) => {
    expect(await faultsIn(loadPolicy(saved(content)))).toEqual([expect.stringContaining(cause)]);
  });

  test('name a file that cannot be read', async () => {
    expect(await faultsIn(loadPolicy('/no/policy'))).toEqual([
      '/no/policy:1:1: cannot read the policy: no such file or directory',
    ]);
    expect(await faultsIn(loadPolicy(directory))).toEqual([expect.stringContaining('directory')]);
  });

  test.each([
    'cache: { shared: "redis://:hunter2@cache" }',
    `cache: { shared: "redis://ann:hunter2${'x'.repeat(90)}@cache" }`,
    'cache: { shared: "ann:hunter2@cache" }',
    'cache: { shared: "unix:///run/redis.sock?password=hunter2" }',
    'cache: { shared: { url: "redis://:hunter2/@cache:x", key_file: /key } }',
    'cache: { shared: { url: “redis://:hunter2@cache”, key_file: /key } }',
    'cache: { shared: { url: redis://:a,hunter2@cache, key_file: /key } }',
    'cache: { shared: { url:redis://:hunter2@cache } }',
    'cache: { shared: { url: "redis://cache", key_file: hunter2 } }',
    'cache: { shared: { url: "redis://cache", key_file: "redis://:hunter2@cache" } }',
    'scanner: { address: "redis://:hunter2@cache" }',
  ])('keep the secret in %s', async (line) => {
    expect((await faultsOf(`${BASE}${line}\n`)).join()).not.toContain('hunter2');
  });

  test('cannot forge a line or steer a terminal', async () => {
    expect(await faultsOf(`${BASE}"a\\n\\e[2J": 1`)).toEqual([
      expect.stringContaining('"a\\x0a\\x1b[2J"'),
    ]);
  });

  test('are all that any damage to a policy leads to', async () => {
    const text = `${BASE}${NO_CONF}exclude: &a { paths: ['/a', "/b"] }\nnotify:\n  command: [a, b]\n`;
    const pieces = [
      ...'[]{}:,-?|>#"\'\n\t !&*%',
      '*a',
      '<<: ',
      '? ',
      '!!set ',
      '!!omap ',
      ': ',
      'null',
    ];
    const edits = fc.array(fc.tuple(fc.nat(text.length), fc.nat(6), fc.constantFrom(...pieces)), {
      maxLength: 4,
    });
    const property = fc.asyncProperty(edits, async (each) => {
      const damaged = each.reduce(
        (all, [at, cut, piece]) => all.slice(0, at) + piece + all.slice(at + cut),
        text,
      );
      await policyOf(damaged).catch((error) => {
        if (!(error instanceof PolicyError)) throw error;
        expect(error.message).toMatch(/^(p:[1-9]\d*:[1-9]\d*: .+(\n|$))+$/);
      });
    });
    await fc.assert(property, { seed: 1, numRuns: 2000 });
  });
});

describe('limits', () => {
  test('a file of 4 MiB is read, and one byte more is refused', async () => {
    const padded = (bytes: number) => saved(`${BASE}#`.padEnd(bytes, 'x'));
    expect((await loadPolicy(padded(4 * MiB))).watch).toHaveLength(1);
    for (const file of [padded(4 * MiB + 1), '/dev/zero']) {
      expect(await faultsIn(loadPolicy(file))).toEqual([
        expect.stringContaining('larger than 4MiB'),
      ]);
    }
  });

  test.each([
    ['lists', (below: string) => `[${Array(10).fill(below)}]`],
    ['merges', (below: string) => `{ <<: [${Array(10).fill(below)}] }`],
  ])('a policy that explodes through aliases in %s is refused', async (_, level) => {
    const levels = Array.from(
      { length: 30 },
      (_, at) => `k${at + 1}: &a${at + 1} ${level(`*a${at}`)}`,
    );
    expect(await faultsOf(`${BASE}k0: &a0 { a: b }\n${levels.join('\n')}`)).toEqual([
      expect.stringContaining('aliases make this policy too large'),
    ]);
  });

  test('deep nesting is a fault, not a crash', async () => {
    for (const depth of [100, 20_000]) {
      const faults = await faultsOf(`${BASE}mode: ${'['.repeat(depth)}${']'.repeat(depth)}`);
      expect(faults[0]).toContain('nested too deeply');
    }
  });

  test('millions of tiny parts are refused before they are parsed', async () => {
    expect(await faultsOf(`${BASE}mode: [${'a,'.repeat(2_000_000)}]`)).toEqual([
      expect.stringContaining('too many parts'),
    ]);
  });

  test('a flood of faults is cut short, with a count', async () => {
    const faults = await faultsOf(
      BASE + Array.from({ length: 2000 }, (_, at) => `k${at}: 1\n`).join(''),
    );
    expect(faults).toHaveLength(501);
    expect(faults.at(-1)).toBe('p:504:1: and 1500 more from here on');
  });
});

describe('users', () => {
  afterEach(() => vi.unstubAllEnvs());
  function directoryService(script: string) {
    saved(`#!/bin/sh\n${script}\n`, 'getent');
    vi.stubEnv('PATH', `${directory}:${process.env['PATH']}`);
  }

  test('are found by uid, in /etc/passwd, and then through getent', async () => {
    directoryService('echo "$3:*:70001:1::/:"');
    const { exclude } = await policyOf(
      `${BASE}${NO_CONF}exclude: { users: [root, 61001, remote, 0] }`,
    );
    expect(exclude).toMatchObject({ users: ['root', 61001, 'remote', 0], uids: [0, 61001, 70001] });
  });

  test('are looked up for each watch too, and one that this host lacks is a note', async () => {
    const { watch, exclude, notes } = await policyOf(
      `${BASE}    exclude: { users: [root, --help, 7] }\nexclude: { users: no-such-user }\n${NO_CONF}`,
    );
    expect([watch[0]!.exclude.uids, exclude.uids]).toEqual([[0, 7], []]);
    expect(notes).toEqual([
      'p:4:30: note: watch[0].exclude.users[1]: there is no user "--help" on this host, so this excludes nobody',
      'p:5:19: note: exclude.users: there is no user "no-such-user" on this host, so this excludes nobody',
    ]);
  });

  test('cannot hang the load when the directory service hangs', async () => {
    directoryService('exec sleep 300');
    expect(Object.fromEntries(await lookUpUsers(['one', 'root', 'two'], 100))).toEqual({
      one: 'unanswered',
      root: 0,
      two: 'unanswered',
    });
  });
});

describe('--watch', () => {
  test('needs no file, and takes any name of a directory', async () => {
    const { watch } = await policyForWatches(['a', './a/', '/b: "c" #\xa0 ']);
    expect(watch.map(({ path }) => path)).toEqual([join(process.cwd(), 'a'), '/b: "c" #\xa0 ']);
  });

  test('never takes an empty name for the working directory', async () => {
    expect(await faultsIn(policyForWatches(['']))).toEqual([
      expect.stringContaining('--watch: ""'),
    ]);
  });

  test("adds to a file's watches, under the file's settings", async () => {
    const file = saved(`${BASE}    events: [exec]\nmode: monitor\n`);
    expect((await policyForWatches(['/srv', '/home'], file)).watch).toMatchObject([
      { path: '/srv', events: ['exec'] },
      { path: '/home', events: ['open', 'exec'], mode: 'monitor' },
    ]);
  });
});

test('a reload keeps and names the keys that need a restart, and takes the rest', async () => {
  const old = await policyOf(`${BASE}metrics: { listen: 'localhost:1' }`);
  const next = await policyOf(`${BASE}control: { socket: /new }\nlog: { level: debug }`);
  expect(keepRestartKeys(old, next)).toEqual({
    policy: await policyOf(`${BASE}metrics: { listen: 'localhost:1' }\nlog: { level: debug }`),
    needsRestart: ['control.socket', 'metrics.listen'],
  });
  expect(keepRestartKeys(old, structuredClone(old)).needsRestart).toEqual([]);
});
