// What the pool knows of the signatures of a clamd whose process it can see.
import { spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import {
  chmodSync,
  closeSync,
  existsSync,
  openSync,
  cpSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  symlinkSync,
  writeFileSync,
  appendFileSync,
  statSync,
} from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import type { PrivateClamd, PrivateClamdOptions } from '../../src/demo/private-clamd.js';
import { eicar } from '../../src/demo/samples.js';
import {
  installDaily,
  startPool,
  startSlowClamd,
  tcp,
  TRANSPORTS,
  unix,
} from '../support/clamd.js';
import { testSandbox } from '../support/fixtures.js';
import { run, until } from '../support/project.js';
import { clean, idleClamd, numbered, PATIENTLY, startClamd } from '../support/protect.js';

const NEW = Buffer.from('content that only a new signature finds');
/** More than the error in a process's start time. */
const APART_MS = 40;

async function tracked(
  options: Partial<PrivateClamdOptions> = {},
  addressOf = unix as (typeof TRANSPORTS)[0][1],
) {
  const box = testSandbox();
  const clamd = await startClamd(box, { tcp: true, ...options });
  await sleep(APART_MS);
  const state = join(box.scratch(), 'not-made-yet');
  const attach = () => startPool(box, [addressOf(clamd)], { state });
  const path = (name: string) => join(clamd.databaseDirectory, name);
  return { box, clamd, state, attach, path };
}

type Pool = Awaited<ReturnType<typeof startPool>>;

async function setOf({ scan }: Pool, content: string | Buffer = clean()) {
  const outcome = await scan(content);
  return 'set' in outcome ? outcome.set : undefined;
}

/** Waits until verdicts name their set again, and gives that. */
function steadySet(pool: Pool) {
  return until('a verdict with its set', async () => !pool.signatures().loading && setOf(pool));
}

/** Returns once clamd has tried, whatever came of it. It must have a LogFile. */
async function reloadFully(clamd: PrivateClamd, log: string) {
  const ends = () => readFileSync(log, 'utf8').match(/Activating the newly|reload failed/g)?.length;
  const before = ends();
  await clamd.reload();
  await until('the reload', async () => (await clamd.ask('PING')) && ends() !== before);
}

const logged = () => ({ LogFile: join(testSandbox().scratch(), 'log'), LogTime: 'yes' });

async function stopOnceRemembered({ pool, signatures }: Pool, state: string) {
  const file = join(state, 'signatures.json');
  await expect.poll(() => readFileSync(file, 'utf8'), PATIENTLY).toContain(signatures().id);
  pool.stop();
}

test('clamds with the same files and settings have one id, however those are written', async () => {
  const box = testSandbox();
  const idWith = async (conf: Record<string, string>, signature?: Buffer) => {
    const clamd = idleClamd(box, { conf });
    if (signature) await clamd.addSignature('New', signature);
    await clamd.start();
    const { pool, signatures } = await startPool(box, [unix(clamd)], { state: box.scratch() });
    expect(signatures()).toMatchObject({ known_by: 'files', note: null, loading: false });
    expect(pool.signatureSets()).toEqual([
      { id: signatures().id, shareable: true, bounded: false, notBefore: 0 },
    ]);
    return signatures().id;
  };
  const conf = { ScanPDF: 'no', MaxFileSize: '1M' };
  const id = await idWith(conf);
  expect(await idWith({ MaxThreads: '3', MaxFileSize: '1024k', ScanPDF: 'false' })).toBe(id);
  expect(await idWith({ ...conf, ScanPDF: 'yes' })).not.toBe(id);
  expect(await idWith(conf, NEW)).not.toBe(id);
});

describe.each(TRANSPORTS)('over %s', (_, addressOf) => {
  test('a new file changes nothing until it is loaded, and then the set changes once', async () => {
    const { clamd, attach } = await tracked({}, addressOf);
    const pool = await attach();
    const before = await steadySet(pool);
    await clamd.addSignature('New', NEW);
    expect(await pool.scan(NEW)).toEqual({ kind: 'clean', set: before });
    expect(pool.stale).toEqual([]);

    await clamd.reload();
    // Whenever a verdict names a set, it is the one that gave it.
    const outcome = await until('the new set', async () => {
      const now = await pool.scan(NEW);
      if (now.kind === 'clean' && now.set) expect(now.set).toEqual(before);
      return now.kind === 'infected' && now.set ? now.set : undefined;
    });
    expect(outcome.id).not.toBe(before.id);
    expect(pool.pool.signatureSets()).toEqual([outcome]);
    expect(pool.stale).toHaveLength(1);
    expect(pool.loaded).toMatchObject([[{ id: outcome.id, known_by: 'files' }, { id: before.id }]]);
    expect(pool.scanner().pid).toBe(addressOf === unix ? clamd.pid : null);
  });

  test('a reload or a restart with the same set drops nothing, and one with another does', async () => {
    const conf = logged();
    const { clamd, attach, path } = await tracked({ conf }, addressOf);
    const pool = await attach();
    const before = await steadySet(pool);
    await reloadFully(clamd, conf.LogFile);
    expect(await steadySet(pool)).toEqual(before);
    writeFileSync(path('samples.ndb'), readFileSync(path('samples.ndb')));
    await reloadFully(clamd, conf.LogFile);
    expect(await steadySet(pool)).toEqual(before);
    await clamd.kill();
    await clamd.start();
    expect(await steadySet(pool)).toEqual(before);
    expect([pool.stale, pool.loaded]).toEqual([[], []]);

    await clamd.kill();
    await clamd.addSignature('New', NEW);
    await clamd.start();
    expect(await steadySet(pool)).not.toEqual(before);
    expect([pool.stale.length, pool.loaded.length]).toEqual([1, 1]);
  });
});

test("a load by clamd's own check is seen, and so is one after a removal", async () => {
  const { attach, path, clamd } = await tracked({ conf: { SelfCheck: '1' } });
  const pool = await attach();
  const before = await steadySet(pool);
  await clamd.addSignature('New', NEW);
  await until('the load', async () => (await clamd.ask('PING')) && pool.loaded.length === 1);
  rmSync(path('New.ndb'));
  await clamd.reload();
  await until('the next', () => pool.loaded.length === 2);
  expect(await steadySet(pool)).toEqual(before);
});

test('while a load is under way the old set holds, and no verdict names a set', async () => {
  const { attach, path, clamd } = await tracked();
  const pool = await attach();
  const before = await steadySet(pool);
  const lines = numbered(60_000, () => `Many:0:*:${clean().slice(0, 40)}\n`);
  writeFileSync(path('many.ndb'), lines.join(''));
  await clamd.reload();
  await until('the load to begin', () => pool.signatures().loading);
  expect([pool.pool.signatureSets(), pool.stale]).toEqual([[before], []]);
  expect(await setOf(pool)).toBeUndefined();
  await until('the load to end', () => pool.loaded.length);
  expect(pool.loaded).toMatchObject([[{ known_by: 'files' }, { id: before.id }]]);
});

test("a daily database gives the version and the age, and clamd's word that it is loaded", async () => {
  const box = testSandbox();
  const clamd = idleClamd(box);
  const attach = () => startPool(box, [unix(clamd)], { state: box.scratch() });
  const built = Math.floor(Date.now() / 1000) + 60;
  await installDaily(clamd, 7, built);
  await clamd.start();
  await sleep(APART_MS);
  const early = await attach();
  expect(early.signatures()).toMatchObject({
    known_by: 'files',
    version: expect.stringMatching(/^ClamAV [\d.]+\/7 \(\w{8}\)$/),
    timestamp: built,
  });

  await installDaily(clamd, 8, built);
  expect((await attach()).signatures().note).toContain('another daily database');
  await clamd.reload();
  await until('the load', () => early.loaded.length);
  expect(early.signatures().version).toContain('/8 ');
  expect((await attach()).signatures().id).toBe(early.signatures().id);
});

test('a load that fails leaves the set unknown, also to the next run, until one succeeds', async () => {
  const conf = logged();
  const { attach, path, clamd, state } = await tracked({ conf });
  const first = await attach();
  const before = await steadySet(first);
  // With no other file, clamd has opened them all by the time that it fails.
  const good = readFileSync(path('samples.ndb'));
  renameSync(path('testfiles.hdb'), path('testfiles.aside'));
  writeFileSync(path('samples.ndb'), 'not a signature\n');
  await reloadFully(clamd, conf.LogFile);
  expect(await steadySet(first)).toMatchObject({ shareable: false, bounded: false });
  expect(first.signatures()).toMatchObject({
    known_by: 'loads',
    note: expect.stringContaining('clamdscan --reload'),
  });
  await stopOnceRemembered(first, state);

  const second = await attach();
  expect(second.signatures().known_by).toBe('loads');
  writeFileSync(path('samples.ndb'), good);
  renameSync(path('testfiles.aside'), path('testfiles.hdb'));
  await reloadFully(clamd, conf.LogFile);
  expect(await steadySet(second)).toEqual(before);
});

test('a file that clamd cannot read is not counted as loaded', async () => {
  const { attach, path, clamd } = await tracked({ user: 'nobody' });
  const pool = await attach();
  expect(pool.signatures().known_by).toBe('files');
  await clamd.addSignature('New', NEW);
  chmodSync(path('New.ndb'), 0o600);
  writeFileSync(path('read-first.ign2'), 'Nothing\n');
  await clamd.reload();
  await until('the load', () => pool.loaded.length);
  expect(pool.signatures().known_by).toBe('loads');
  expect((await attach()).signatures().note).toContain('cannot read New.ndb');
});

test("others who read the directory change nothing, nor does clamd's scan of it", async () => {
  const { attach, path, clamd } = await tracked();
  const pool = await attach();
  const before = await steadySet(pool);
  await clamd.ask(`SCAN ${clamd.databaseDirectory}`);
  expect(await steadySet(pool)).toEqual(before);
  await clamd.addSignature('New', NEW);
  run('cat', path('New.ndb'), path('samples.ndb'));
  readFileSync(path('New.ndb'));
  expect(await steadySet(pool)).toEqual(before);
  expect(pool.stale).toEqual([]);
});

test("clamd's scan of a file that it has not loaded is not taken for a load", async () => {
  const { attach, clamd } = await tracked({ conf: { IdleTimeout: '3' } });
  const pool = await attach();
  await clamd.addSignature('New', NEW);
  await clamd.ask(`CONTSCAN ${clamd.databaseDirectory}`);
  await until("the worker's end", () => pool.loaded.length);
  expect(pool.signatures().known_by).toBe('loads');
});

test('databases behind links are followed', async () => {
  const box = testSandbox();
  const [clamd, elsewhere] = [idleClamd(box), box.scratch()];
  await clamd.prepare();
  for (const name of readdirSync(clamd.databaseDirectory)) {
    renameSync(join(clamd.databaseDirectory, name), join(elsewhere, `${name}.1`));
    symlinkSync(join(elsewhere, `${name}.1`), join(clamd.databaseDirectory, name));
  }
  await clamd.start();
  const pool = await startPool(box, [unix(clamd)], { state: box.scratch() });
  appendFileSync(join(elsewhere, 'samples.ndb.1'), `New:0:*:${NEW.toString('hex')}\n`);
  await clamd.reload();
  await until('the load', () => pool.loaded.length);
  expect(pool.loaded).toMatchObject([[{ known_by: 'files' }, { known_by: 'files' }]]);
});

test('a directory that is replaced leaves the set unknown until a load from the new one', async () => {
  const { attach, clamd } = await tracked();
  const pool = await attach();
  const before = await steadySet(pool);
  renameSync(clamd.databaseDirectory, `${clamd.databaseDirectory}.old`);
  cpSync(`${clamd.databaseDirectory}.old`, clamd.databaseDirectory, { recursive: true });
  await until('the set to be unknown', () => pool.signatures().known_by === 'loads');
  await clamd.reload();
  await until('the set to be known', () => pool.signatures().known_by === 'files');
  expect(await steadySet(pool)).toEqual(before);
});

test('events that are lost matter only if the files are not the loaded ones', async () => {
  const { attach, clamd, path } = await tracked();
  const pool = await attach();
  const before = await steadySet(pool);
  const queue = Number(readFileSync('/proc/sys/fs/fanotify/max_queued_events', 'utf8'));
  // The event loop is held meanwhile, so nothing is read.
  const overflow = () => numbered(queue + 1, (n) => closeSync(openSync(path(`${n}.tmp`), 'w')));
  overflow();
  expect(await steadySet(pool)).toEqual(before);
  await clamd.addSignature('New', NEW);
  overflow();
  await until('the set to be unknown', () => pool.signatures().known_by === 'loads');
  expect(pool.stale).toHaveLength(1);
});

test('amid updates, reloads and restarts, one set never gives two verdicts on one content', async () => {
  const { attach, clamd, path } = await tracked();
  const pool = await attach();
  const contents = numbered(3, (n) => Buffer.from(`what signature ${n} finds`));
  const verdicts = new Map<string, Set<string>>();
  let disturbing = true;
  const scanners = contents.map(async (content, n) => {
    while (disturbing) {
      const outcome = await pool.scan(content);
      const key = 'set' in outcome && `${outcome.set?.id} ${n}`;
      if (key) verdicts.set(key, (verdicts.get(key) ?? new Set()).add(outcome.kind));
      await sleep(1);
    }
  });
  const steps = createHash('sha512').update('a fixed seed').digest();
  for (const step of steps.subarray(0, 40)) {
    const n = step % contents.length;
    if (existsSync(path(`S${n}.ndb`))) rmSync(path(`S${n}.ndb`));
    else await clamd.addSignature(`S${n}`, contents[n]!);
    if (step < 24) await clamd.kill().then(() => clamd.start());
    else if (step < 200) await clamd.reload();
    await (step % 2 ? sleep(step % 16) : steadySet(pool));
  }
  disturbing = false;
  await Promise.all(scanners);
  expect(verdicts.size).toBeGreaterThan(3 * contents.length);
  expect([...verdicts].filter(([, kinds]) => kinds.size > 1)).toEqual([]);
});

describe('met late,', () => {
  test.each([
    ['a newer file', (clamd: PrivateClamd) => clamd.addSignature('New', NEW), 'New.ndb'],
    [
      'a removal',
      ({ databaseDirectory }: PrivateClamd) => rmSync(`${databaseDirectory}/samples.ndb`),
      'removed',
    ],
  ])('%s leaves the set unknown until the next load', async (_, change, cause) => {
    const { attach, clamd } = await tracked();
    await change(clamd);
    const pool = await attach();
    expect(pool.signatures()).toMatchObject({
      known_by: 'loads',
      note: expect.stringContaining(cause),
    });
    expect(await steadySet(pool)).toMatchObject({ shareable: false, bounded: false });
    await clamd.reload();
    await until('the load', () => pool.loaded.length);
    expect(pool.signatures()).toMatchObject({ known_by: 'files', note: null });
  });

  test('a removal that was noticed at one start is still a doubt at the next', async () => {
    const { attach, clamd, path, state } = await tracked();
    const first = await attach();
    await installDaily(clamd, 7, 1_700_000_000);
    await clamd.reload();
    await until('the load', () => first.loaded.length);
    await stopOnceRemembered(first, state);
    await sleep(APART_MS);
    rmSync(path('samples.ndb'));
    const second = await attach();
    expect(second.signatures().known_by).toBe('loads');
    await stopOnceRemembered(second, state);
    expect(await steadySet(await attach())).toMatchObject({ shareable: false });
  });

  test('a newer file and a newer clamd.conf are no doubt if the last run saw what clamd read', async () => {
    const { box, attach, clamd, state } = await tracked();
    const first = await attach();
    await clamd.addSignature('New', NEW);
    await clamd.reload();
    await until('the load', () => first.loaded.length);
    await stopOnceRemembered(first, state);
    appendFileSync(clamd.confFile, 'ScanPDF no\n');

    const second = await attach();
    expect(second.pool.signatureSets()).toEqual(first.pool.signatureSets());
    expect([second.stale, second.loaded]).toEqual([[], []]);
    const stranger = await startPool(box, [unix(clamd)], { state: box.scratch() });
    expect(stranger.signatures().note).toContain('clamd.conf has changed');
  });
});

test('the last set holds while clamd is down, also in the next run, and a change meanwhile is told', async () => {
  const { attach, clamd, state } = await tracked();
  const first = await attach();
  const sets = first.pool.signatureSets();
  await stopOnceRemembered(first, state);
  expect(statSync(join(state, 'signatures.json')).mode & 0o777).toBe(0o600);
  await clamd.stop();

  const second = await attach();
  expect(second.scanner().state).toBe('down');
  expect([second.pool.signatureSets(), second.pool.signaturesPending()]).toEqual([sets, undefined]);
  await clamd.addSignature('New', NEW);
  await clamd.start();
  await until('the new set', () => second.loaded.length);
  expect(second.loaded[0]![1].id).toBe(sets[0]!.id);
  expect(second.stale).toHaveLength(1);
});

test.each([
  ['cut short', '{"format":1,"scanners":[['],
  ['of a later format', '{"format":2,"scanners":{}}'],
  ['of another shape', '{"format":1,"scanners":[["a",{"known":{"set":null}}]]}'],
])('a state file that is %s is replaced', async (_, text) => {
  const box = testSandbox();
  const state = box.scratch();
  writeFileSync(join(state, 'signatures.json'), text);
  const pool = await startPool(box, [unix(await startClamd(box))], { state });
  expect(pool.signatures().known_by).toBe('files');
  await stopOnceRemembered(pool, state);
});

test('a second address with the same set comes and goes at no cost, and leaves no descriptor', async () => {
  const { box, clamd } = await tracked();
  // Descriptors may close while find looks, which it counts as a failure.
  const groups = () =>
    spawnSync('find', [`/proc/${process.pid}/fd`, '-lname', '*fanotify*']).stdout.length;
  const unwritable = join(box.write('file', ''), 'state');
  const { pool, settings, stale } = await startPool(box, [unix(clamd)], { state: unwritable });
  pool.configure({ ...settings, addresses: [unix(clamd), tcp(clamd)] });
  await pool.signaturesPending();
  expect([pool.signatureStatus().length, pool.signatureSets().length]).toEqual([2, 1]);
  pool.configure({ ...settings, addresses: [tcp(clamd)] });
  expect(stale).toEqual([]);
  expect(groups()).toBeGreaterThan(0);
  pool.stop();
  await expect.poll(groups, PATIENTLY).toBe(0);
});

test('a clean verdict that took as long as MaxScanTime names no set, but a find does', async () => {
  const box = testSandbox();
  const { clamd, release, untilHolding } = await startSlowClamd(box, {
    conf: { MaxScanTime: '200', MaxThreads: '1' },
  });
  const pool = await startPool(box, [unix(clamd)], { state: box.scratch() });
  const found = setOf(pool, eicar());
  await untilHolding(1);
  const late = setOf(pool);
  await sleep(250);
  release();
  expect([await found, await late]).toEqual([pool.pool.signatureSets()[0], undefined]);
});
