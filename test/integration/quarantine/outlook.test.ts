// What `quarantine restore` says will become of the file, and that the daemon then does so.
import { createHash } from 'node:crypto';
import * as fs from 'node:fs';
import { expect, test } from 'vitest';
import { parse } from 'yaml';
import { adviceOn } from '../../../src/cli/quarantine/advice.js';
import { outlookOf } from '../../../src/cli/quarantine/outlook.js';
import { SIGNATURES } from '../../../src/demo/private-clamd.js';
import { eicar } from '../../../src/demo/samples.js';
import { loadPolicy } from '../../../src/policy/load.js';
import { idlePolicy } from '../../support/commands.js';
import { testSandbox } from '../../support/fixtures.js';
import { tryOpen } from '../../support/opener.js';
import { protect, suiteClamd } from '../../support/protect.js';

const clamd = suiteClamd();
const on_detect = 'quarantine';
const sha256 = createHash('sha256').update(eicar()).digest('hex');
const signature = SIGNATURES.eicar;

const byHash = { sha256: [sha256] };
const bySignature = { signatures: [signature] };
const either = { ...byHash, ...bySignature };
const large = { size: 5000, signature: '', reason: 'oversize' };
const encrypted = { signature: '', reason: 'encrypted' };
const blocked = { signature: 'Fangate.Blocklisted' };
const small = { scanner: { max_file_size: '1KiB' } };
const takes = { on_unscannable: 'quarantine' };

// prettier-ignore
test.each([
  ['detected again, and taken again.', {}, {}, {}, either],
  ['detected again, and denied, but left in place.', { on_detect: 'deny' }, {}, {}, either],
  ['denied when it is run', { on_detect: 'deny' }, { events: ['exec'] }, {}, either],
  ['and only logged.', { on_detect: 'deny' }, { events: ['write'] }, {}, either],
  ['and taken again.', {}, { events: ['write'] }, {}, either],
  ['is in monitor mode', { on_detect: 'deny' }, { mode: 'monitor' }, {}, either],
  ['allowed by allow.sha256', { allow: byHash }, {}, {}, null],
  ['allowed by allow.signatures', { allow: bySignature }, {}, {}, null],
  ['blocked by block.sha256, so it will be taken', { allow: bySignature, block: byHash }, {}, {}, null],
  ['remove this hash', { block: byHash }, {}, {}, either],
  ['remove this hash', { block: byHash }, {}, blocked, null],
  ['no longer blocked', {}, {}, blocked, null],
  ['"**/file" in exclude.paths, so', { exclude: { paths: ['**/file'] }, block: byHash }, {}, {}, null],
  ['"**/file" in exclude.paths of the watch', {}, { exclude: { paths: ['**/file'] } }, {}, null],
  ['(oversize), so it will be taken again', { ...small, ...takes }, {}, large, byHash],
  ['(oversize), so it will be denied', { ...small, fallback: { oversize: 'deny' } }, {}, large, byHash],
  ['(oversize), so it will be only logged', { allow: bySignature }, { max_file_size: '1KiB' }, { size: 5000 }, byHash],
  ['allowed by allow.sha256', { ...small, ...takes, allow: byHash }, {}, large, null],
  ['within max_file_size, so it will be scanned', takes, {}, large, byHash],
  ['(encrypted), so it will be taken again', { ...takes, fallback: { encrypted: 'allow' } }, {}, encrypted, byHash],
  ['detected again, and taken again', {}, {}, encrypted, byHash],
])('it says "%s" under %j, with %j on the watch, of %j', async (words, top, watch, taken, lines) => {
  const box = testSandbox();
  const written = { on_detect, ...top, watch: [{ path: box.root, ...watch }] };
  const policy = await loadPolicy(idlePolicy(box, clamd, written));
  const record = { sha256, signature, size: 68, ...taken };
  const outlook = await outlookOf(policy, record, Buffer.from(box.write('file', 'restored')));
  const text = adviceOn(outlook, policy, record).join('\n');
  expect(text).toContain(words);
  expect(parse(/^ {2}allow:[^]*/m.exec(text)?.[0] ?? 'allow:')).toEqual({ allow: lines });
});

test('a block list is named, and a place that is not watched or not covered is told', async () => {
  const box = testSandbox();
  const list = box.write(`${box.aside}/hashes`, `${sha256}\n`);
  const watch = [{ path: box.mkdir('w') }];
  box.mount('ext4', 'w/disk');
  const written = { watch, block: { lists: [list] }, exclude: { filesystems: ['ext4'] } };
  const policy = await loadPolicy(idlePolicy(box, clamd, written));
  const at = (name: string) => outlookOf(policy, { sha256 }, Buffer.from(box.path(name)));
  expect(await at('w/file')).toMatchObject({ result: 'denied', blockedBy: [list] });
  expect(await at('file')).toMatchObject({ result: 'opens', cause: 'unwatched' });
  expect(await at('w/disk/file')).toMatchObject({ result: 'opens', cause: 'uncovered' });
});

test('the daemon does as restore says, and a reload that is still owed is mentioned', async () => {
  const box = testSandbox();
  const file = box.write('file', eicar());
  const daemon = await protect(box, clamd, { on_detect });
  async function takeAndRestore(meanwhile: (id: string) => unknown): Promise<string> {
    const since = daemon.log.length;
    expect(await tryOpen(file)).toBe('EPERM');
    const id = String((await daemon.waitForLog({ event: 'quarantined' }, { since })).quarantine_id);
    await meanwhile(id);
    return (await daemon.cli('quarantine', 'restore', id)).stdout;
  }
  const first = await takeAndRestore(() => {});
  expect(first).toMatch(/file\n\nIt will be detected again, and taken again/);
  const allowing = { ...daemon.policy, ...parse(first.slice(first.indexOf('  allow:'))) };
  expect(await takeAndRestore(() => daemon.writePolicy(allowing))).toContain('another policy');
  expect(await takeAndRestore(() => daemon.reload(allowing))).toBe(
    `Restored ${file}\n\nIt is allowed by allow.sha256, so it opens and stays.\n`,
  );
  expect([await tryOpen(file), fs.existsSync(file)]).toEqual(['ok', true]);
});
