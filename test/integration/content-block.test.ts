// A blocked hash is denied from the moment that `reload` returns, whatever is known of its file.
import { readFileSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { protectKnowing, sha256 } from '../support/content.js';
import { Daemon, fangate } from '../support/daemon.js';
import { testSandbox } from '../support/fixtures.js';
import { Opener, tryOpen, USER } from '../support/opener.js';
import {
  clean,
  idleClamd,
  policyFor,
  protect,
  suiteClamd,
  untilCached,
  untilLeftToKernel,
} from '../support/protect.js';

const clamd = suiteClamd();
const BLOCKED = { event: 'detection', reason: 'blocklisted', signature: 'Fangate.Blocklisted' };

test.each(['wait', 'background'])(
  'with recheck: %s, an edited list decides for cached, kernel-cached and oversize files',
  async (recheck) => {
    const box = testSandbox();
    const contents = [clean(), clean(), clean().repeat(100)];
    const files = contents.map((content, at) =>
      box.write(`${at}`, content, { uid: at ? USER : 0 }),
    );
    const list = `${box.scratch()}/list`;
    writeFileSync(list, `${sha256('other')}\n`);
    const policy = { recheck, block: { lists: [list] }, scanner: { max_file_size: '4KiB' } };
    const daemon = await protectKnowing(box, clamd, policy);
    const user = Opener.start(box, { uid: USER });
    const answers = () => Promise.all(files.map((file) => user.open(file)));
    await untilLeftToKernel(daemon, user, files[0]!);
    await untilCached(daemon, user, files[1]!);
    expect(await answers()).toEqual(['ok', 'ok', 'ok']);

    const lines = contents.map((content) => `${sha256(content).toUpperCase()}  name\r\n`);
    writeFileSync(list, `sha256,name\r\n${lines.join('')}`);
    await daemon.reload();
    expect(await answers()).toEqual(['EPERM', 'EPERM', 'EPERM']);
    for (const path of files) await daemon.waitForLog({ ...BLOCKED, path, decision: 'deny' });
    expect((await daemon.status()).verdicts.blocked_hashes).toBe(3);

    await daemon.reload({ ...daemon.policy, block: {} });
    expect(await answers()).toEqual(['ok', 'ok', 'ok']);
  },
);

test('a bad line is named: a reload keeps the old list, and a start runs with the rest', async () => {
  const box = testSandbox();
  const content = clean();
  const file = box.write('file', content);
  const list = `${box.scratch()}/list`;
  writeFileSync(list, `${sha256(content)}\nabc123\n`);
  const daemon = await protect(box, clamd, { block: { lists: [list] } });
  expect((await daemon.status()).problems.join()).toContain(`${list}:2:`);
  expect(await tryOpen(file)).toBe('EPERM');

  writeFileSync(list, `${sha256('a')}\n${sha256('b')}\n${sha256('c').slice(1)}\n`);
  const { code, stdout, stderr } = await daemon.cli('reload');
  expect(code).not.toBe(0);
  expect(stdout + stderr).toContain(`${list}:3:`);
  expect(await tryOpen(file)).toBe('EPERM');

  writeFileSync(list, '');
  await daemon.reload();
  expect(await tryOpen(file)).toBe('ok');
  expect((await daemon.status()).problems).toEqual([]);
});

test('it needs no scanner and no store, and no allow list releases it', async () => {
  const box = testSandbox();
  const absent = idleClamd(box);
  await absent.prepare();
  const content = clean();
  const listed = { sha256: [sha256(content)] };
  const policy = { block: listed, allow: listed, cache: { stored: 0 } };
  const daemon = await Daemon.start(box, policyFor(box, absent, policy));
  await daemon.waitForLog({ event: 'scanner_down' });
  expect(await tryOpen(box.write('blocked', content))).toBe('EPERM');
  expect(await tryOpen(box.write('other', clean()))).toBe('ok');
});

test('a written file is quarantined, and `scan` finds one with and without the daemon', async () => {
  const box = testSandbox();
  const content = clean();
  const daemon = await protect(box, clamd, {
    watch: [{ path: box.mkdir('uploads'), events: ['write'] }],
    on_detect: 'quarantine',
    block: { sha256: [sha256(content)] },
  });
  const path = box.write('uploads/file', content);
  await daemon.waitForLog({ ...BLOCKED, event: 'quarantined', path });
  expect(() => readFileSync(path)).toThrow('ENOENT');

  const outside = box.write('outside', content);
  const scan = () => fangate('scan', outside, '--config', daemon.policyFile);
  const found = { code: 1, stdout: expect.stringContaining(BLOCKED.signature) };
  expect(await scan()).toMatchObject(found);
  await daemon.stop();
  expect(await scan()).toMatchObject(found);
});
