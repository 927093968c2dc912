import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { chmodSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, describe, expect, test } from 'vitest';
import { fangate } from '../support/daemon.js';
import { PROJECT } from '../support/project.js';

const directory = mkdtempSync(join(tmpdir(), 'fangate-commands-'));
afterAll(() => rmSync(directory, { recursive: true }));

function saved(name: string, content: string) {
  writeFileSync(join(directory, name), content);
  return join(directory, name);
}

describe('check', () => {
  test('says what a valid policy comes to', async () => {
    const conf = saved('clamd.conf', 'LocalSocket /a.sock\n');
    const file = saved(
      'good.yaml',
      `version: 1\nwatch: [{ path: ${directory}, fallback: { oversize: deny } }]\nscanner: { clamd_conf: ${conf} }`,
    );
    const { code, stdout, stderr } = await fangate('check', '--config', file);
    expect([code, stderr]).toEqual([0, '']);
    expect(stdout).toMatch(/ is valid\.[^]*open, exec +enforce +deny +oversize[^]*\/a\.sock/);
    expect(stdout).not.toContain('note:');
  });

  test('exits with 2 and prints a line for each fault, or JSON', async () => {
    const file = saved('bad.yaml', 'version: 1\nwatch: [{ path: srv }]\nmdoe: monitor\n');
    const faults = [
      `${file}:2:17: watch[0].path: "srv" is not an absolute path; write it from /`,
      `${file}:3:1: unknown key "mdoe"; did you mean "mode"?`,
    ];
    expect(await fangate('check', '--config', file)).toEqual({
      code: 2,
      stdout: '',
      stderr: `${faults.join('\n')}\n`,
    });
    const { code, stdout } = await fangate('check', '--json', '--config', file);
    expect([code, JSON.parse(stdout)]).toMatchObject([2, { valid: false, faults }]);
  });

  test('notes what the author of a valid policy may not expect', async () => {
    const file = saved(
      'odd.yaml',
      `version: 1
watch:
  - { path: /, fallback: { error: deny } }
  - path: /no/*/uploads
exclude:
  paths: ['/no/**', '**/*.{iso,img}']
  executables: [/no/program]
scanner: { clamd_conf: ${saved('clamd.conf', 'MaxFileSize 1M\n')}, max_file_size: 2MiB }
notify: { command: [mail root] }
`,
    );
    const { code, stdout } = await fangate('check', '--json', '--config', file);
    expect(code).toBe(0);
    expect(JSON.parse(stdout).notes).toEqual(
      [
        /:3:.*log in/,
        /:4:.*matches no directory/,
        /:6:.*excludes all of the watch/,
        /:6:.*match only themselves/,
        /:7:.*does not exist/,
        /:8:.*lowered to 1MiB/,
        /:9:.*an item of its own/,
      ].map((note) => expect.stringMatching(note)),
    );
  });

  test('notes the answers for unscannable files and a stopped daemon that cannot apply', async () => {
    const notesWith = async (conf: string) => {
      const file = saved(
        'idle.yaml',
        `version: 1
on_unscannable: quarantine
fallback: { stopped: deny }
watch:
  - { path: /usr, mode: monitor }
  - { path: /var, events: [write], fallback: { stopped: deny } }
  - { path: /etc, fallback: { encrypted: allow } }
  - { path: /tmp, on_unscannable: notify }
scanner: { clamd_conf: ${conf} }
`,
      );
      return JSON.parse((await fangate('check', '--json', '--config', file)).stdout).notes;
    };
    const notes = [
      /:2:.*quarantines nothing in "\/usr"/,
      /:3:.*"\/usr".*monitor mode/,
      /:3:.*guard leaves \/etc open/,
      /:6:.*"\/var" is logged and still opens/,
      /:6:.*"\/var".*write event alone/,
      /:7:.*AlertEncrypted yes/,
      /:7:.*HeuristicScanPrecedence no/,
      /:8:.*notify.command/,
    ].map((note) => expect.stringMatching(note));
    expect(await notesWith(saved('clamd.conf', 'HeuristicScanPrecedence yes'))).toEqual(notes);
    for (const conf of [saved('clamd.conf', 'AlertEncrypted yes'), 'null']) {
      expect(await notesWith(conf)).toEqual(notes.toSpliced(5, 2));
    }
  });
});

describe('check, on hashes and sharing', () => {
  const sum = (text: string) => createHash('sha256').update(text).digest('hex');
  const policyWith = (lines: string) =>
    saved(
      'keys.yaml',
      `version: 1\nwatch: [{ path: /tmp }]\nscanner: { clamd_conf: null }\n${lines}`,
    );
  const sharing = (key: string) =>
    `shared: { url: 'redis://:hunter2@localhost', key_file: ${key} }`;

  function keyFile(content: string) {
    chmodSync(saved('key', content), 0o600);
    return join(directory, 'key');
  }

  test('counts the blocked hashes, and notes those that mislead', async () => {
    const list = saved('list', `${sum('a')}\n${sum('b')}\n${sum('')}\n`);
    const file = policyWith(
      `allow: { sha256: [${sum('c')}, ${sum('b')}] }\nblock: { sha256: [${sum('a')}], lists: [${list}, ${saved('empty', '')}] }`,
    );
    expect(JSON.parse((await fangate('check', '--json', '-c', file)).stdout)).toMatchObject({
      blocked_hashes: 3,
      notes: [
        expect.stringMatching(/:4:.*allow.sha256\[1\].*also blocked/),
        expect.stringMatching(/:5:.*block.lists.*empty file.*no effect/),
        expect.stringMatching(/:5:.*block.lists\[1\].* is empty/),
      ],
    });
    expect((await fangate('check', '-c', file)).stdout).toMatch(/^Blocked +3 hashes$/m);
  });

  test('refuses a bad key and a bad line of a list, both at once', async () => {
    const list = saved('list', `${sum('a')}\n${'a'.repeat(32)}\n`);
    const file = policyWith(`block: { lists: [${list}] }\ncache: { ${sharing(keyFile('short'))} }`);
    const { code, stderr } = await fangate('check', '-c', file);
    expect([code, ...stderr.trimEnd().split('\n')]).toEqual([
      2,
      expect.stringMatching(/keys.yaml:5:\d+: cache.shared.key_file: .*too short/),
      `${list}:2:1: this is an MD5 sum; only SHA-256 can be blocked`,
    ]);
  });

  test('never shows the password, and notes one that every user can read', async () => {
    const file = policyWith(`cache: { ${sharing(keyFile(sum('key')))} }`);
    for (const [mode, ...flags] of [[0o644], [0o640, '--json']] as const) {
      chmodSync(file, mode);
      const { code, stdout } = await fangate('check', ...flags, '-c', file);
      expect([code, stdout.includes('every user can read')]).toEqual([0, mode === 0o644]);
      expect(stdout).toContain('redis://localhost');
      expect(stdout).not.toContain('hunter2');
    }
  });

  test('notes a key that this user may not read', async () => {
    const file = policyWith(`cache: { ${sharing(keyFile('short'))} }`);
    // The capability lets the user reach the checkout. access(2) takes no account of it.
    const caps = ['--inh-caps', '--ambient-caps'].map((flag) => `${flag}=+dac_override`);
    const command = [process.execPath, join(PROJECT, 'bin/fangate.js'), 'check', '-c', file];
    expect(String(execFileSync('setpriv', ['--reuid=65534', ...caps, ...command]))).toMatch(
      /is valid[^]*key_file: this user may not read the key/,
    );
  });

  test('notes what cache.entries 0 turns off', async () => {
    const file = policyWith(`cache: { entries: 0, stored: 10, ${sharing('/no/key')} }`);
    expect((await fangate('check', '-c', file)).stdout).toMatch(
      /cache.stored: nothing is stored[^]*cache.shared.url: nothing is shared/,
    );
  });
});

test("explain shows a watch's recheck", async () => {
  const file = saved(
    'recheck.yaml',
    `version: 1\nwatch: [{ path: ${directory}, recheck: background }]\ncontrol: { socket: ${directory}/none }`,
  );
  expect((await fangate('explain', '-c', file, file)).stdout).toMatch(/^ +recheck +background$/m);
});
