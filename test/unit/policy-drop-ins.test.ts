import { execFileSync } from 'node:child_process';
import { mkdirSync, mkdtempSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { afterEach, beforeEach, describe, expect, test } from 'vitest';
import { dropInDirectoryOf } from '../../src/policy/defaults.js';
import { inspectPolicy, PolicyError } from '../../src/policy/load.js';

let directory: string;
beforeEach(() => {
  directory = mkdtempSync(join(tmpdir(), 'fangate-drop-ins-'));
  mkdirSync(at('p.d'));
});
afterEach(() => rmSync(directory, { recursive: true }));

const at = (name: string) => join(directory, name);
const short = (lines: string[]) => lines.map((line) => line.replaceAll(`${directory}/`, ''));
const MAIN = 'version: 1\nscanner: { clamd_conf: null }\n';
const BASE = `${MAIN}watch: [{ path: /srv }]\n`;

function inspect(main: string, dropIns: Record<string, string | Buffer> = {}) {
  writeFileSync(at('p.yaml'), main);
  for (const [name, text] of Object.entries(dropIns)) {
    mkdirSync(dirname(at(`p.d/${name}`)), { recursive: true });
    writeFileSync(at(`p.d/${name}`), text);
  }
  return inspectPolicy(at('p.yaml'));
}

async function faultsOf(...files: Parameters<typeof inspect>) {
  const error: unknown = await inspect(...files).catch((thrown: unknown) => thrown);
  expect(error).toBeInstanceOf(PolicyError);
  return short((error as PolicyError).faults);
}

describe('merging', () => {
  test('appends lists, merges maps, and lets the later value win', async () => {
    const { policy } = await inspect(
      `${BASE}exclude: { paths: /a }\nfallback: { error: deny }\nlog: { level: warn }`,
      {
        '9.yaml': 'log: { level: debug }\nexclude: { paths: /d }\nmode: monitor',
        '10.yaml': `version: 1
log: { level: error }
exclude: { paths: [/b, /c], users: 7 }
fallback: { timeout: deny }
watch: [{ path: /home }]`,
      },
    );
    const inherited = { mode: 'monitor', fallback: { error: 'deny', timeout: 'deny' } };
    expect(policy).toMatchObject({
      log: { level: 'debug' },
      exclude: { paths: ['/a', '/b', '/c', '/d'], uids: [7] },
      watch: [
        { path: '/srv', ...inherited },
        { path: '/home', ...inherited },
      ],
    });
  });

  test('replaces a command and the addresses, and lets null turn a thing off', async () => {
    const { policy } = await inspect(BASE, {
      'a.yaml': `notify: { command: [/a, b] }
scanner: { address: [/a.sock, /b.sock] }
metrics: { listen: 'localhost:1' }
cache: { shared: { url: 'redis://cache' } }`,
      'b.yaml': 'cache: { shared: { key_file: /key } }',
      'c.yaml': `notify: { command: [/c] }
scanner: { address: /c.sock }
metrics: { listen: null }
cache: { shared: { url: null } }`,
    });
    expect(policy).toMatchObject({
      notify: { command: ['/c'] },
      scanner: { addresses: [{ path: '/c.sock' }] },
      metrics: { listen: null },
      cache: { shared: null },
    });
  });

  test('is not changed by a drop-in that says nothing', async () => {
    const main = `${BASE}exclude: { paths: /a }\nlog: { level: warn }\ncache: { shared: { url: 'redis://c', key_file: /k } }`;
    const { policy } = await inspect(main);
    const merged = await inspect(main, {
      'a.yaml': '',
      'b.yaml': '# later\n',
      'c.yaml': '---\n',
      'd.yaml': 'exclude:\nlog:\nwatch:\ncache:\n  shared:\n',
      'e.yaml': 'exclude:\n  paths:\n',
    });
    expect(merged.findings.sources.files).toHaveLength(6);
    expect(merged.policy).toEqual(policy);
  });

  test('needs a watch in any one file', async () => {
    expect(await faultsOf(MAIN, { 'a.yaml': 'watch: []' })).toEqual([
      expect.stringContaining('name at least one directory'),
    ]);
    expect((await inspect(MAIN, { 'b.yaml': 'watch: [{ path: /b }]' })).policy.watch).toHaveLength(
      1,
    );
  });
});

describe('a finding', () => {
  test('is placed in its own file, even if a later one overrides the value', async () => {
    expect(
      await faultsOf(`${BASE}mode: enforced`, {
        'a.yaml': 'version: 2\nexclude:\n  paths: [/a, b]\n',
        'b.yaml': 'mode: monitor\nwatch:\n  - path: /srv/\n',
        'c.yaml': 'log: [',
        'd.yaml': '- path: /d',
      }),
    ).toEqual([
      expect.stringMatching(/^p.yaml:4:7: mode: "enforced"/),
      expect.stringMatching(/^p.d\/a.yaml:1:10: version: "2"/),
      expect.stringMatching(/^p.d\/a.yaml:3:15: exclude.paths\[1\]: "b"/),
      'p.d/b.yaml:3:11: watch[0].path: "/srv" is already watched on line 3 of p.yaml; keep one of them',
      expect.stringMatching(/^p.d\/c.yaml:1:\d+: not valid YAML/),
      expect.stringMatching(/^p.d\/d.yaml:1:1: expected keys/),
    ]);
  });

  test('about the merged policy goes to the file that set the value', async () => {
    const { findings } = await inspect(`${BASE}exclude: { users: [root, 1] }`, {
      'a.yaml': 'exclude: { users: [no-such-user] }\nscanner: { workers: 20 }',
      'b.yaml': 'scanner: { workers: 30 }\nwatch: [{ path: /b, max_file_size: 1GiB }]',
    });
    expect(short(findings.notes)).toEqual([
      expect.stringMatching(/^p.d\/a.yaml:1:20: note: exclude.users\[0\]: there is no user/),
      expect.stringMatching(/^p.d\/b.yaml:1:21: note: scanner.workers: lowered/),
      expect.stringMatching(/^p.d\/b.yaml:2:36: note: watch\[0\].max_file_size: lowered/),
    ]);
  });

  test('does not call a watch missing that may be in a broken file', async () => {
    expect(await faultsOf(MAIN, { 'a.yaml': 'watch: [{ path: /a }' })).toEqual([
      expect.stringMatching(/^p.d\/a.yaml:.*not valid YAML/),
    ]);
  });
});

describe('the directory', () => {
  test.each([
    ['/etc/fangate/policy.yaml', '/etc/fangate/policy.d'],
    ['a.b.yml', 'a.b.d'],
    ['/a.yaml/policy', '/a.yaml/policy.d'],
    ['policy.conf', 'policy.conf.d'],
  ])('of %s is %s', (file, expected) => {
    expect(dropInDirectoryOf(file)).toBe(expected);
  });

  test('may hold leftovers, and anything else that is not read gets a note', async () => {
    const names = '.a.yaml .a.yaml.swp #a.yaml# a.yaml~ a.yaml.dpkg-old a.yaml.rpmnew README.md';
    symlinkSync('/dev/null', at('p.d/masked.yaml'));
    symlinkSync('nowhere', at('p.d/.#a.yaml'));
    const { findings } = await inspect(
      BASE,
      Object.fromEntries([...names.split(' '), 'b.conf', 'c/d.yaml'].map((name) => [name, '['])),
    );
    expect(short(findings.sources.files)).toEqual(['p.yaml']);
    expect(short(findings.notes)).toEqual([
      'p.d/b.conf:1:1: note: this is not read, since its name does not end in .yaml',
      'p.d/c:1:1: note: this is not read, since its name does not end in .yaml',
    ]);
  });

  test('may be a ConfigMap, and a name may be any bytes', async () => {
    symlinkSync('..2027', at('p.d/..data'));
    symlinkSync('..data/a.yaml', at('p.d/a.yaml'));
    writeFileSync(Buffer.from(at('p.d/\xe9\n.yaml'), 'latin1'), 'exclude: { paths: /b }');
    const { policy, findings } = await inspect(BASE, { '..2027/a.yaml': 'exclude: { paths: /a }' });
    expect(policy.exclude.paths).toEqual(['/a', '/b']);
    expect(short(findings.sources.files)).toEqual(['p.yaml', 'p.d/a.yaml', 'p.d/\\xe9\\x0a.yaml']);
  });

  test('may not hold what is meant to be read and cannot be', async () => {
    symlinkSync('nowhere', at('p.d/a.yaml'));
    execFileSync('mkfifo', [at('p.d/b.yaml')]);
    symlinkSync('c.yaml', at('p.d/c.yaml'));
    expect(await faultsOf(BASE, { 'd.yml': '', 'e.YAML': '', 'f.yaml': '\x7fELF\0\0' })).toEqual([
      'p.d/a.yaml:1:1: this link leads nowhere; mend it or remove it',
      'p.d/b.yaml:1:1: this is not a regular file; remove it or rename it',
      expect.stringMatching(/^p.d\/c.yaml:1:1: cannot read .*symbolic links/),
      "p.d/d.yml:1:1: a drop-in's name must end in .yaml; rename it",
      "p.d/e.YAML:1:1: a drop-in's name must end in .yaml; rename it",
      expect.stringMatching(/^p.d\/f.yaml:1:1: cannot read .*not text/),
    ]);
  });

  test('is a fault as a link that leads nowhere, and a note as a file', async () => {
    rmSync(at('p.d'), { recursive: true });
    symlinkSync('elsewhere', at('p.d'));
    expect(await faultsOf(BASE)).toEqual([expect.stringMatching(/^p.d:1:1: .*leads nowhere/)]);
    writeFileSync(at('elsewhere'), '');
    expect((await inspect(BASE)).findings.notes).toEqual([expect.stringContaining('is a file')]);
  });

  test.each([
    ['text', '#'.repeat(3_000_000)],
    ['aliases', `notify: { command: [&a ${'a'.repeat(100_000)}${', *a'.repeat(30)}] }`],
  ])('may hold only as much %s as one file', async (_, text) => {
    expect(await faultsOf(BASE, { 'a.yaml': text, 'b.yaml': text, 'c.yaml': text })).toEqual([
      expect.stringMatching(/^p.d\/b.yaml:1:1: the drop-ins come to more than 4MiB/),
    ]);
  });
});
