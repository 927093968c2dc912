// The policy's hash, the changes between two policies, and the printed policy.
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import fc from 'fast-check';
import { afterAll, afterEach, describe, expect, test, vi } from 'vitest';
import { parseDocument } from 'yaml';
import { changesBetween, sha256Of } from '../../src/policy/identity.js';
import { inspectText } from '../../src/policy/load.js';
import { asFile, asYaml } from '../../src/policy/print.js';
import { keepRestartKeys } from '../../src/policy/restart.js';
import { policyJsonSchema } from '../../src/policy/schema.js';

const directory = mkdtempSync(join(tmpdir(), 'fangate-identity-'));
afterAll(() => rmSync(directory, { recursive: true }));
afterEach(() => vi.unstubAllEnvs());

function saved(name: string, content: string) {
  writeFileSync(join(directory, name), content, { mode: 0o755 });
  return join(directory, name);
}

const BASE = 'version: 1\nwatch:\n  - path: /srv\n';
const sharing = (login: string) =>
  `cache: { shared: { url: 'redis://${login}cache', key_file: /key } }\n`;

async function policyOf(text: string, ...dropIns: string[]) {
  const named = dropIns.map((each, at) => ({ file: `${at}.yaml`, text: each }));
  return (await inspectText('p', text, [], named)).policy;
}
const hashOf = async (...texts: [string, ...string[]]) => sha256Of(await policyOf(...texts));
const changesOf = async (before: string, after: string) =>
  changesBetween(await policyOf(before), await policyOf(after));

interface Node {
  properties?: Record<string, Node>;
  items?: Node;
}

function keysOf(node: Node, path: (string | number)[] = []): (string | number)[][] {
  if (node.items?.properties) return keysOf(node.items, [...path, 0]);
  if (!node.properties) return [path];
  return Object.entries(node.properties).flatMap(([key, child]) => keysOf(child, [...path, key]));
}

/** For each last part of a key, a value that is not its default. */
const OTHER: Record<string, unknown> = {
  ...{ mode: 'monitor', on_detect: 'quarantine', on_unscannable: 'notify', recheck: 'background' },
  ...{ path: '/x', optional: true, events: ['write'], timeout: '1500ms', max_file_size: '9GiB' },
  ...{ paths: ['/x'], executables: ['/x'], users: ['nobody'], filesystems: ['nfs'] },
  ...{ sha256: ['a'.repeat(64)], signatures: ['X'], lists: ['/x'], clamd_conf: null },
  ...{ address: ['/x', 'tcp://[::1]:1'], workers: 999, entries: 0, max_age: '90m', kernel: false },
  ...{ stored: 1, url: 'rediss://cache/1?ca=/x', key_file: '/x', directory: '/x', max_entries: 1 },
  ...{ max_size: '2TiB', command: ['/x', ''], socket: '/x', listen: '[::1]:1', level: 'warn' },
};

const KEYS = keysOf(policyJsonSchema() as Node).slice(1);

test.each(KEYS.map((path) => [path.join('.'), path] as const))(
  '%s is in the hash, the changes and the printed policy',
  async (name, path) => {
    const document = parseDocument(BASE + sharing(''));
    const before = await policyOf(String(document));
    document.setIn(path, path.includes('fallback') ? 'deny' : OTHER[path.at(-1)!]);
    const after = await policyOf(String(document));
    expect(sha256Of(after)).not.toBe(sha256Of(before));
    expect(changesBetween(before, after).map(({ key }) => key)).toEqual([
      name.replace('.0.path', '').replace('.0.', '[/srv].'),
    ]);
    expect(await policyOf(asYaml(after, [], ''))).toEqual(after);
  },
);

describe('the hash', () => {
  test('is the same whatever the spelling, the order and the split into files', async () => {
    const whole = `version: 1
mode: monitor
watch: [{ path: /a, events: [open, write] }, { path: /b }]
exclude: { paths: [/a/x, /b/x], filesystems: [nfs] }
scanner: { timeout: 90s }
${sharing('')}`;
    expect(
      await hashOf(
        'watch: [{ path: /b/, mode: Monitor }] # b\nexclude: { paths: /b/x }\nversion: 1.0',
        'watch: [{ mode: monitor, events: [write, open], path: /a }]\nlog: { level: info }',
        'exclude: { paths: [/a/x, /b/x], filesystems: NFS }\nscanner: { timeout: 1m30s }',
        sharing('').replace("cache'", "cache:6379/0'"),
      ),
    ).toBe(await hashOf(whole));
  });

  test("is the same whatever this host's users and clamd.conf", async () => {
    vi.stubEnv('PATH', `${directory}:${process.env['PATH']}`);
    const on = (getent: string, conf: string) => {
      saved('getent', `#!/bin/sh\n${getent}\n`);
      return policyOf(
        `${BASE}    exclude: { users: remote }\nscanner: { clamd_conf: ${saved('conf', conf)} }`,
      );
    };
    const one = await on('echo remote:*:70001:1::/:', 'LocalSocket /a\nUser root');
    const other = await on('exit 2', 'TCPSocket 1\nMaxThreads 2\nMaxFileSize 1M');
    expect(other.watch).not.toEqual(one.watch);
    expect([sha256Of(other), changesBetween(one, other)]).toEqual([sha256Of(one), []]);
  });

  test('is that of what is in force while a change waits for a restart', async () => {
    const next = await policyOf(`${BASE}state: { directory: /new }\nmode: monitor`);
    const { policy } = keepRestartKeys(await policyOf(BASE), next);
    expect(sha256Of(policy)).toBe(await hashOf(`${BASE}mode: monitor`));
    expect(sha256Of(next)).not.toBe(sha256Of(policy));
  });

  test("depends on the order of a command's words", async () => {
    const running = (words: string) => hashOf(`${BASE}notify: { command: [${words}] }`);
    expect(await running('cp, a, b')).not.toBe(await running('cp, b, a'));
  });

  test('gives no way to test a guess at the password', async () => {
    expect(await hashOf(BASE + sharing('ann:a@'))).toBe(await hashOf(BASE + sharing('ann:b@')));
    expect(await hashOf(BASE + sharing('ann:a@'))).not.toBe(await hashOf(BASE + sharing('bo:a@')));
  });
});

describe('the changes', () => {
  test('give lists as added and removed, and what a new watch sets for itself', async () => {
    expect(
      await changesOf(
        `${BASE}  - path: /old\nexclude: { paths: [/a, /b] }`,
        `${BASE}  - { path: /srv/x, mode: monitor, exclude: { users: 0 } }
exclude: { paths: ['**', /a] }
log: { level: error }`,
      ),
    ).toEqual([
      { key: 'watch', added: ['/srv/x'], removed: ['/old'] },
      { key: 'exclude.paths', added: ['**'], removed: ['/b'] },
      { key: 'log.level', before: 'info', after: 'error' },
      { key: 'watch[/srv/x].mode', before: 'enforce', after: 'monitor' },
      { key: 'watch[/srv/x].exclude.users', added: [0], removed: [] },
    ]);
  });

  test('name a new password and a new token, and show neither', async () => {
    const withSecret = (secret: string, user = '') =>
      `${BASE}${sharing(`${user}:x@${secret}@`)}notify: { command: [curl ${secret}, ${secret}] }`;
    for (const user of ['', 'ann']) {
      const changes = await changesOf(withSecret('hunter1'), withSecret('hunter2', user));
      expect(changes.map(({ key }) => key).sort()).toEqual(['cache.shared.url', 'notify.command']);
      expect(JSON.stringify(changes)).not.toContain('hunter');
    }
  });

  test('are bounded, and a flood hides no top-level key', async () => {
    const many = Array.from({ length: 300 }, (_, at) => `/${at}${'é'.repeat(1000)}`);
    const changes = await changesOf(
      BASE,
      `${BASE}${many.map((path) => `  - { path: ${path}, mode: monitor }\n`).join('')}exclude: { paths: [${many.join()}] }
log: { level: error }`,
    );
    expect(Buffer.byteLength(JSON.stringify(changes))).toBeLessThan(24_000);
    expect(changes[0]).toMatchObject({ added: expect.arrayContaining(['and 280 more']) });
    expect(JSON.stringify(changes)).toMatch(/"log.level".*"other_keys".*"exclude.paths"/);
  });
});

test('a printed policy reads back the same, whatever its names hold', async () => {
  const unit = fc.constantFrom(
    ...'a0 :#\'"\\\n\t\x1b\x7f\x85\xa0\u200b\u2028\u202e“é😀\u{e0001}',
    '~',
  );
  const text = fc.oneof(fc.string({ unit }), fc.constantFrom('null', '1e3', 'true', '- a'));
  const property = fc.asyncProperty(text, async (name) => {
    const policy = await policyOf(
      JSON.stringify({
        version: 1,
        watch: [{ path: `/${name}/`, exclude: { paths: [`**/${name}/`] } }],
        scanner: { clamd_conf: null },
        notify: { command: ['/a', name] },
      }),
    );
    const yaml = asYaml(policy, [name], '');
    expect(yaml.replaceAll('\n', '')).not.toMatch(/\p{C}/u);
    expect(await policyOf(yaml)).toEqual(policy);
    expect(await policyOf(JSON.stringify(asFile(policy)))).toEqual(policy);
  });
  await fc.assert(property, { seed: 1, numRuns: 200 });
});
