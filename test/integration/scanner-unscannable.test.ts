// Files that clamd cannot judge, because they are encrypted or too large, through the real daemon.
import {
  closeSync,
  copyFileSync,
  existsSync,
  fstatSync,
  openSync,
  readFileSync,
  truncateSync,
} from 'node:fs';
import { beforeAll, describe, expect, test } from 'vitest';
import { SIGNATURES } from '../../src/demo/private-clamd.js';
import { eicar } from '../../src/demo/samples.js';
import { hashFile } from '../../src/scan/verdicts/hashing.js';
import { zipOf } from '../support/archives.js';
import { MIB, startPool, unix } from '../support/clamd.js';
import { sha256 } from '../support/content.js';
import { Daemon, type LogLine } from '../support/daemon.js';
import { suiteSandbox, testSandbox } from '../support/fixtures.js';
import { mountFuse } from '../support/fuse.js';
import { crowd, Opener, tally, tryOpen, USER } from '../support/opener.js';
import { until } from '../support/project.js';
import { clean, idleClamd, numbered, protect, untilIdle } from '../support/protect.js';
import type { Sandbox } from '../support/sandbox.js';

const conf = { AlertEncrypted: 'yes', AlertExceedsMax: 'yes', MaxFiles: '3' };
const clamd = idleClamd(suiteSandbox(), { conf });
beforeAll(() => clamd.start());

const locked = () => ({ content: clean(), password: 'secret' });

/** `toldOf` waits for a later detection to be told, so that nothing earlier is still to come. */
function inbox(box: Sandbox) {
  const file = box.write(`${box.aside}/inbox`, '');
  const about = (path: string) =>
    readFileSync(file, 'utf8')
      .split('\n')
      .flatMap((line): LogLine[] => (line ? [JSON.parse(line)] : []))
      .filter((line) => line['path'] === path);
  const toldOf = async (path: string) => {
    await until(`word of ${path}`, () => about(path).length);
    const last = box.write(`last-${clean()}`, eicar());
    await tryOpen(last);
    await until('word of a later file', () => about(last).length);
    return about(path);
  };
  return { notify: { command: ['/bin/sh', '-c', `cat >> ${file}`] }, toldOf };
}

test('a password-protected zip gets fallback.encrypted, and malware beside it is a detection', async () => {
  const box = testSandbox();
  const zip = zipOf(box, locked());
  const mixed = zipOf(box, locked(), { content: eicar() });
  const cases = [
    ['allow', 'ok', { event: 'fallback', reason: 'encrypted', decision: 'allow' }],
    ['deny', 'EPERM', { event: 'fallback', reason: 'encrypted', decision: 'deny' }],
    [null, 'EPERM', { event: 'detection', signature: 'Heuristics.Encrypted.Zip' }],
  ] as const;
  const watch = cases.map(([encrypted]) => {
    box.write(`${encrypted}/locked.zip`, zip);
    box.write(`${encrypted}/mixed.zip`, mixed);
    return { path: box.path(`${encrypted}`), fallback: { encrypted } };
  });
  const daemon = await protect(box, clamd, { watch });

  for (const [encrypted, result, line] of cases) {
    const path = box.path(`${encrypted}/locked.zip`);
    expect([await tryOpen(path), await tryOpen(path)]).toEqual([result, result]);
    await daemon.waitForLog({ ...line, path });
    const infected = box.path(`${encrypted}/mixed.zip`);
    expect(await tryOpen(infected)).toBe('EPERM');
    await daemon.waitForLog({ event: 'detection', path: infected, signature: SIGNATURES.eicar });
  }
  expect(await daemon.json('scan', box.path('allow/locked.zip'))).toMatchObject({
    results: [{ verdict: 'infected', signature: 'Heuristics.Encrypted.Zip' }],
  });
  await daemon.reload({ ...daemon.policy, allow: { sha256: [sha256(zip)] } });
  expect(await tryOpen(box.path('deny/locked.zip'))).toBe('ok');
});

describe('a 200 MB upload', () => {
  const BYTES = 200e6;
  const policy = { fallback: { oversize: 'deny' } };
  const bytesRead = ({ pid }: Daemon) =>
    Number(/^rchar: (\d+)/.exec(readFileSync(`/proc/${pid}/io`, 'utf8'))![1]);

  function upload(box: Sandbox, name: string): string {
    const file = box.write(name, name, { uid: USER });
    truncateSync(file, BYTES);
    return file;
  }

  test('is told of once, however often it is tried, and is released by its hash', async () => {
    const box = testSandbox();
    const [file, other] = [upload(box, 'upload'), upload(box, 'other')];
    const allow = { sha256: [sha256(readFileSync(file))] };
    const { notify, toldOf } = inbox(box);
    const daemon = await protect(box, clamd, { ...policy, on_unscannable: 'notify', notify });
    const user = Opener.start(box, { uid: USER });
    const tries = async (path: string) => {
      const results = new Set();
      for (let count = 0; count < 20; count++) results.add(await user.open(path));
      return [...results];
    };
    expect(await tries(file)).toEqual(['EPERM']);
    // Repeats are summed up later, with a count.
    const told = (await toldOf(file)).filter((line) => !line['count']);
    expect(told).toMatchObject([{ reason: 'oversize', decision: 'deny' }]);

    await daemon.reload({ ...daemon.policy, allow });
    const before = bytesRead(daemon);
    expect([await tries(file), await tries(other)]).toEqual([['ok'], ['EPERM']]);
    expect(Math.round((bytesRead(daemon) - before) / BYTES)).toBe(2);
    expect(await daemon.json('scan', file)).toMatchObject({
      results: [{ verdict: 'error', detail: expect.stringMatching(/^oversize/) }],
    });
  });

  test('that is listed stays, however often it is opened before its hash is known', async () => {
    const box = testSandbox();
    const [listed, unlisted] = [upload(box, 'listed'), upload(box, 'unlisted')];
    const allow = { sha256: [sha256(readFileSync(listed))] };
    const daemon = await protect(box, clamd, { on_unscannable: 'quarantine', allow });
    expect(tally(await crowd('open', [listed], { processes: 1, repeat: 400 }))).toEqual({
      ok: 400,
    });
    await tryOpen(unlisted);
    await daemon.waitForLog({ event: 'quarantined', path: unlisted });
    await untilIdle(daemon);
    expect(existsSync(listed)).toBe(true);
  });

  test('is released by its hash while no scanner answers', async () => {
    const box = testSandbox();
    const [file, other] = [upload(box, 'upload'), upload(box, 'other')];
    const allow = { sha256: [sha256(readFileSync(file))] };
    await Daemon.start(box, { ...policy, watch: [{ path: box.root }], allow });
    expect([await tryOpen(file), await tryOpen(other)]).toEqual(['ok', 'EPERM']);
  });

  test('that nobody opens goes to the quarantine, unless its hash is listed', async () => {
    const box = testSandbox();
    const drafts = [upload(box, 'drafts/listed'), upload(box, 'drafts/unlisted')];
    const { notify, toldOf } = inbox(box);
    const daemon = await protect(box, clamd, {
      ...policy,
      watch: [{ path: box.mkdir('in'), events: ['open', 'write'] }, { path: box.root }],
      exclude: { paths: [box.path('drafts')] },
      on_unscannable: 'quarantine',
      allow: { sha256: [sha256(readFileSync(drafts[0]!))] },
      notify,
    });
    const [listed, unlisted] = [box.path('in/listed'), box.path('in/unlisted')];
    const user = Opener.start(box, { uid: USER });
    await user.must('rename', drafts[0]!, listed);
    await user.must('rename', drafts[1]!, unlisted);

    const { quarantine_id } = await daemon.waitForLog({ event: 'quarantined', path: unlisted });
    expect(await toldOf(unlisted)).toMatchObject([{ reason: 'oversize', quarantine_id }]);
    await untilIdle(daemon);
    expect([existsSync(unlisted), await user.open(listed)]).toEqual([false, 'ok']);
  });
});

test('the Node that runs the daemon is neither denied nor quarantined for its size', async () => {
  const box = testSandbox();
  const node = box.path('node');
  copyFileSync(process.execPath, node);
  const large = box.write('large', Buffer.alloc(2 * MIB, clean()));
  const policy = {
    fallback: { oversize: 'deny' },
    on_unscannable: 'quarantine',
    scanner: { max_file_size: MIB },
  };
  const daemon = await protect(box, clamd, policy, { node });
  expect([await tryOpen(node), await tryOpen(large)]).toEqual(['ok', 'EPERM']);
  await daemon.waitForLog({ event: 'quarantined', path: large });
  expect(daemon.lines(({ event }) => /^quarantine/.test(`${event}`))).toHaveLength(1);
  expect(existsSync(node)).toBe(true);
});

test("an archive that reaches one of clamd's limits is released by its hash too", async () => {
  const box = testSandbox();
  const zips = numbered(2, () => zipOf(box, ...numbered(6, () => ({ content: clean() }))));
  const [listed, unlisted] = zips.map((zip, index) => box.write(`${index}.zip`, zip));
  const allow = { sha256: [sha256(zips[0]!)] };
  const daemon = await protect(box, clamd, { fallback: { oversize: 'deny' }, allow });
  expect([await tryOpen(listed!), await tryOpen(unlisted!)]).toEqual(['ok', 'EPERM']);
  await daemon.waitForLog({ reason: 'oversize', path: unlisted });
});

test('hashes of huge files, and on a hung server, hold up neither another hash nor a scan', async () => {
  const box = testSandbox();
  const hash = (path: string, remote = false, uid = USER) => {
    const fd = openSync(path, 'r');
    const job = { fd, sizeBytes: fstatSync(fd).size, uid, priority: 'open', remote } as const;
    return hashFile({ job, line: String(remote), maxBytes: job.sizeBytes, limitMs: 60_000 })
      .then((hashed) => (hashed.kind === 'hashed' ? hashed.sha256 : undefined))
      .finally(() => remote || closeSync(fd));
  };
  const backing = box.scratch();
  box.write(`${backing}/hangs-on-read`, clean());
  const fuse = mountFuse(box, 'fuse', backing);
  const huge = box.write('huge', '');
  truncateSync(huge, 2 ** 50);
  const { scan } = await startPool(box, [unix(clamd)]);

  const hung = numbered(12, (n) => hash(`${fuse.point}/hangs-on-read`, true, USER + (n % 6)));
  const endless = numbered(4, () => hash(huge));
  await fuse.untilHanging();
  const content = Buffer.alloc(MIB, clean());
  expect(await hash(box.write('small', content))).toBe(sha256(content));
  expect((await scan(eicar(), { uid: USER, remote: true })).kind).toBe('infected');

  await fuse.kill();
  truncateSync(huge, 0);
  await Promise.all(endless);
  expect(await Promise.all(hung)).toEqual(numbered(12, () => undefined));
});
