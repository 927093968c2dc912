// The store of verdicts on real filesystems, and with real faults.
import { spawn } from 'node:child_process';
import { EventEmitter, once } from 'node:events';
import fs from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Worker } from 'node:worker_threads';
import fc from 'fast-check';
import sqlite from 'node-sqlite3-wasm';
import { describe, expect, test, vi } from 'vitest';
import { tuneProcess } from '../../src/daemon/tuning.js';
import type { EventMap } from '../../src/model/events.js';
import type { KnownVerdict } from '../../src/model/signatures.js';
import type { Change } from '../../src/scan/verdicts/stored/protocol.js';
import { keyOf } from '../../src/scan/verdicts/stored/row.js';
import { VerdictStore } from '../../src/scan/verdicts/stored/store.js';
import { Table } from '../../src/scan/verdicts/stored/table.js';
import { isDamage } from '../../src/sys/sqlite.js';
import { collect } from '../support/daemon.js';
import { testSandbox } from '../support/fixtures.js';
import { PROJECT, run, until } from '../support/project.js';
import type { Sandbox } from '../support/sandbox.js';
import { databaseIn, fillStore, nthHash, nthVerdict } from '../support/stored.js';

const MIB = 2 ** 20;
const NEWER: KnownVerdict = { set: 'f'.repeat(32), signature: 'Newer.Find', scannedAt: 2e12 };

tuneProcess();

function range(from: number, to: number): number[] {
  return Array.from({ length: to - from }, (_, at) => from + at);
}

function start(box: Sandbox, state: string, capacity = 100_000) {
  const said: (string | null)[] = [];
  const events = new EventEmitter<EventMap>().on('trouble', (key, sentence) =>
    said.push(key === 'store' ? sentence : key),
  );
  const store = new VerdictStore(events, state);
  box.defer(() => store.stop());
  store.configure(capacity);
  const problem = (pattern: RegExp) =>
    until(`${pattern}`, () => said.some((sentence) => pattern.test(sentence ?? '')));
  const recovery = () => until('recovery', () => said.at(-1) === null);
  const entries = (count: number) =>
    until(`${count} entries`, () => store.status().entries === count);
  const get = (n: number) => store.get(nthHash(n));
  const put = (n: number, verdict = nthVerdict(n)) => store.put(nthHash(n), verdict);
  /** In slices, so that none waits long enough to be given up. */
  const known = async (numbers: number[]) => {
    const found: number[] = [];
    for (let at = 0; at < numbers.length; at += 100) {
      const some = numbers.slice(at, at + 100);
      const verdicts = await Promise.all(some.map(get));
      found.push(...some.filter((_, index) => verdicts[index]));
    }
    return found;
  };
  return { store, said, problem, recovery, entries, get, put, known };
}

/** A store that already has `count` verdicts, once it has opened. */
async function startFilled(box: Sandbox, state: string, count: number, capacity?: number) {
  fillStore(state, count);
  const started = start(box, state, capacity);
  await started.entries(count);
  return started;
}

function mountSmall(box: Sandbox): string {
  return box.mountWith('small', (point) =>
    run('mount', '-t', 'tmpfs', '-o', 'size=24m', 'small', point),
  );
}

function leaveFree(disk: string, bytes: number): void {
  const ballast = join(disk, 'ballast');
  fs.rmSync(ballast, { force: true });
  run('fallocate', '-l', String(freeOn(disk) - bytes), ballast);
}

function freeOn(disk: string): number {
  const { bavail, bsize } = fs.statfsSync(disk);
  return bavail * bsize;
}

function contentsOf(state: string): Record<string, string> {
  const directory = join(state, 'verdicts');
  const names = fs.readdirSync(directory).filter((name) => /\.db(-wal)?$/.test(name));
  return Object.fromEntries(names.map((name) => [name, run('sha256sum', join(directory, name))]));
}

describe('a sound store', () => {
  test('gives the latest change at once, and after a restart', async () => {
    const box = testSandbox();
    const first = start(box, box.root);
    const odd = { ...nthVerdict(3), signature: "Ünï'); DROP\0TABLE" };
    for (const n of range(0, 300)) first.put(n);
    expect(await first.get(299)).toEqual(nthVerdict(299));
    await first.entries(300);
    const askedBefore = first.get(1);
    first.put(1, NEWER);
    first.store.forget(nthHash(2));
    first.put(3, odd);
    first.put(4, { ...NEWER, signature: '' });
    const expected = [nthVerdict(0), NEWER, undefined, odd, { ...NEWER, signature: '' }];
    expect(await askedBefore).toEqual(NEWER);
    expect(await Promise.all(range(0, 5).map(first.get))).toEqual(expected);
    await first.store.stop();

    const second = start(box, box.root);
    await second.entries(299);
    expect(await Promise.all(range(0, 5).map(second.get))).toEqual(expected);
    expect(await second.store.get(nthHash(0).slice(0, -1) + 'x')).toBeUndefined();
    expect(second.store.status()).toEqual({ state: 'up', problem: null, entries: 299 });
    expect([...first.said, ...second.said]).toEqual([]);
    expect(fs.statSync(box.path('verdicts')).mode & 0o777).toBe(0o700);
  });

  test('creates nothing while it is off, and is turned on and off by reloads', async () => {
    const box = testSandbox();
    const { store, get, put, entries } = start(box, box.root, 0);
    put(0);
    expect(await get(0)).toBeUndefined();
    expect(store.status().state).toBe('off');
    expect(fs.readdirSync(box.root)).toEqual([]);
    store.configure(10);
    put(1);
    store.configure(0);
    expect(await get(1)).toBeUndefined();
    store.configure(10);
    await entries(1);
    await until('the verdict', () => get(1));
  });

  test('writes nothing for look-ups alone', async () => {
    const box = testSandbox();
    const { known } = await startFilled(box, box.root, 200);
    const before = contentsOf(box.root);
    expect(await known(range(0, 300))).toEqual(range(0, 200));
    await sleep(600);
    expect(contentsOf(box.root)).toEqual(before);
  });

  test('evicts what is neither new nor used', () => {
    const table = new Table(testSandbox().path('db'), 1000);
    const known = (from: number, to: number) =>
      range(from, to).filter((n) => table.get(nthHash(n))).length;
    for (let n = 0; n < 3000; n += 50) {
      const changes = range(n, n + 50).map((each): Change => [nthHash(each), nthVerdict(each)]);
      table.write({ slices: [], changes });
      expect(known(0, 20)).toBe(20);
    }
    expect([known(0, 3000), table.entries]).toEqual([1000, 1000]);
    expect([known(20, 1000), known(2600, 3000)]).toEqual([0, 400]);
    table.close();
  });

  test('gives space back when its capacity is lowered', async () => {
    const box = testSandbox();
    const { store, entries, known, said } = await startFilled(box, box.root, 10_000);
    const path = databaseIn(box.root);
    const bytes = () => fs.statSync(path).size + fs.statSync(`${path}-wal`).size;
    const before = bytes();
    store.configure(500);
    await entries(500);
    await until('the files to shrink', () => bytes() < before / 3);
    expect(await known(range(0, 10_000))).toHaveLength(500);
    expect(said).toEqual([]);
  });
});

test("a worker's start does not let the daemon's young generation grow", () => {
  const script = `
    import { once } from 'node:events';
    import { getHeapSpaceStatistics } from 'node:v8';
    import { Worker } from 'node:worker_threads';
    import { tuneProcess } from '${PROJECT}/dist/daemon/tuning.js';
    tuneProcess();
    await once(new Worker('', { eval: true, execArgv: [] }), 'online');
    const size = () => getHeapSpaceStatistics().find((s) => s.space_name === 'new_space').space_size;
    const before = size();
    const kept = [];
    for (let n = 0; n < 1e6; n++) kept[n % 1e5] = { n };
    console.log(size() / before);`;
  const growth = run(process.execPath, '--input-type=module', '-e', script);
  // Its second half is counted only once it has been used.
  expect(Number(growth)).toBeLessThan(4);
});

describe('a store that is cut short', () => {
  const WRITER = `
    import { EventEmitter } from 'node:events';
    import { createHash } from 'node:crypto';
    import { setTimeout as sleep } from 'node:timers/promises';
    import { VerdictStore } from '${PROJECT}/dist/scan/verdicts/stored/store.js';
    const store = new VerdictStore(new EventEmitter(), process.argv[1]);
    store.configure(1e6);
    for (let n = Number(process.argv[2]); ; await sleep(1)) {
      console.log(store.status().entries);
      while (n < store.status().entries + 500 + Number(process.argv[2])) {
        const hash = createHash('sha256').update('stored ' + n).digest('hex');
        store.put(hash, { set: '0'.repeat(32), signature: null, scannedAt: n++ });
      }
    }`;

  test('has all that it had written when it was killed', async () => {
    const box = testSandbox();
    let kept = 0;
    // The last is past a checkpoint.
    for (const more of [1, 700, 4000]) {
      const options = { timeout: 30_000 };
      const flags = ['--input-type=module', '-e', WRITER];
      const writer = spawn(process.execPath, [...flags, box.root, String(kept)], options);
      const { output } = collect(writer);
      const written = () => Number(output.stdout.split('\n').at(-2));
      await until('writes', () => written() >= kept + more);
      writer.kill('SIGKILL');
      await once(writer, 'close');
      expect(fs.existsSync(`${databaseIn(box.root)}.lock`)).toBe(true);

      const { store, known, said } = start(box, box.root);
      kept = await until('the store to open', () => store.status().entries);
      expect(kept).toBeGreaterThanOrEqual(written());
      expect(await known(range(0, kept + 100))).toEqual(range(0, kept));
      expect(said).toEqual([]);
      await store.stop();
    }
  });

  test('starts its thread again, and loses no change', async () => {
    const box = testSandbox();
    const created = once(process, 'worker') as Promise<[Worker]>;
    const { get, put, problem, recovery, entries } = await startFilled(box, box.root, 10);
    for (const n of range(10, 210)) put(n);
    await (await created)[0].terminate();
    await problem(/thread has ended/);
    await recovery();
    await entries(210);
    expect(await get(0)).toEqual(nthVerdict(0));
  });

  test('makes its directory again when that is removed', async () => {
    const box = testSandbox();
    const { put, entries, problem } = await startFilled(box, box.root, 10);
    fs.rmSync(box.path('verdicts'), { recursive: true });
    put(10);
    await problem(/removed/);
    await entries(1);
  });
});

describe('files that cannot be trusted', () => {
  test('give no wrong answer, however they are garbled or truncated', () => {
    const box = testSandbox();
    fillStore(box.root, 150);
    const path = databaseIn(box.root);
    const live = new Table(path, 200);
    live.write({ slices: [], changes: range(150, 200).map((n) => [nthHash(n), nthVerdict(n)]) });
    const originals = [path, `${path}-wal`].map((file) => fs.readFileSync(file));
    live.close();

    const outcomes = { refused: 0, partial: 0 };
    const fault = fc.record({
      file: fc.constantFrom(0, 0, 1),
      at: fc.noBias(fc.nat()),
      // 0 truncates.
      mask: fc.noBias(fc.nat(40)),
    });
    const property = fc.property(fc.array(fault, { minLength: 1, maxLength: 12 }), (faults) => {
      const files = originals.map((bytes) => Buffer.from(bytes));
      for (const { file, at, mask } of faults) {
        const bytes = files[file]!;
        if (mask === 0) files[file] = bytes.subarray(0, at % (bytes.length + 1));
        else if (bytes.length > 0) bytes[at % bytes.length]! ^= mask;
      }
      const copy = join(box.scratch(), 'db');
      fs.writeFileSync(copy, files[0]!);
      fs.writeFileSync(`${copy}-wal`, files[1]!);
      try {
        const table = new Table(copy, 200);
        const verdicts = range(0, 220).map((n) => table.get(nthHash(n)));
        expect(verdicts).toEqual(verdicts.map((verdict, n) => verdict && nthVerdict(n)));
        if (verdicts.slice(0, 150).includes(null)) outcomes.partial++;
        table.write({ slices: [], changes: range(0, 60).map((n) => [nthHash(n * 4), NEWER]) });
        for (const n of range(0, 60))
          expect([NEWER, null]).toContainEqual(table.get(nthHash(n * 4)));
        table.close();
      } catch (error) {
        if (!isDamage(error) && !/newer fangate/.test(String(error))) throw error;
        outcomes.refused++;
      }
    });
    fc.assert(property, { seed: 1, numRuns: 200 });
    expect(outcomes.refused).toBeGreaterThan(5);
    expect(outcomes.partial).toBeGreaterThan(5);
  });

  test('never keep a row that a garbled key hides from its replacement', () => {
    const box = testSandbox();
    fillStore(box.root, 12);
    const original = fs.readFileSync(databaseIn(box.root));
    for (const garbled of range(0, 12)) {
      const bytes = Buffer.from(original);
      // SQLite writes a key as seven bits to the byte.
      const key = keyOf(nthHash(garbled));
      const digits = range(0, 7).map((at) => Math.floor(key / 128 ** (6 - at)) % 128);
      const at = bytes.indexOf(Buffer.from(digits.map((digit, n) => digit + (n < 6 ? 128 : 0))));
      bytes[at]! ^= 0x20;
      const copy = join(box.scratch(), 'db');
      fs.writeFileSync(copy, bytes);
      const table = new Table(copy, 100);
      const changes = range(0, 12).map((n): Change => [nthHash(n), n % 2 ? NEWER : null]);
      expect(() => table.write({ slices: [], changes })).toThrow('a key is garbled');
      table.close();
    }
  });

  test.each<[string, (bytes: Buffer) => Buffer]>([
    ['its header', (bytes) => bytes.fill(7, 0, 100)],
    ['its later pages', (bytes) => bytes.fill(7, 8192)],
    ['its schema', (bytes) => (bytes.write('PRIMXRY', bytes.indexOf('PRIMARY')), bytes)],
  ])('are replaced after damage to %s, and that is said', async (_, damage) => {
    const box = testSandbox();
    fillStore(box.root, 500);
    const path = databaseIn(box.root);
    fs.writeFileSync(path, damage(fs.readFileSync(path)));
    const { store, said, known, put, recovery, entries } = start(box, box.root);
    await until('the damage to be met', () => known(range(0, 20)).then(() => said.length));
    expect(said[0]).toMatch(/was damaged .* replaced by an empty one/);
    await recovery();
    put(0, NEWER);
    await entries(1);
    expect(store.status().state).toBe('up');
  });

  test('are left as they are if a newer version wrote them', async () => {
    const box = testSandbox();
    fillStore(box.aside, 10);
    // Copied while it is open, so that the version is in the log alone.
    const newer = new sqlite.Database(databaseIn(box.aside));
    newer.exec('PRAGMA locking_mode = EXCLUSIVE; PRAGMA user_version = 2');
    run('cp', '-a', join(box.aside, 'verdicts'), box.root);
    newer.close();
    const before = contentsOf(box.root);
    const { store, get, put, problem } = start(box, box.root);
    put(11);
    await problem(/newer fangate wrote it, in format 2/);
    expect(await get(0)).toBeUndefined();
    await store.stop();
    expect(contentsOf(box.root)).toEqual(before);
  });

  test.each<[string, RegExp, (directory: string, database: string) => void]>([
    ['an open directory', /can write there/, (directory) => fs.chmodSync(directory, 0o770)],
    ["another's directory", /can write there/, (directory) => fs.chownSync(directory, 1000, 0)],
    ["another's database", /can write verdicts.db/, (_, path) => fs.chownSync(path, 1000, 0)],
    ['an open database', /can write verdicts.db/, (_, path) => fs.chmodSync(path, 0o602)],
    ['a linked log', /not a regular file/, (_, path) => fs.symlinkSync('other', `${path}-wal`)],
    [
      'a linked directory',
      /symbolic link/,
      (directory) => {
        fs.renameSync(directory, `${directory}-moved`);
        fs.symlinkSync(`${directory}-moved`, directory);
      },
    ],
  ])('are refused with %s', async (_, cause, spoil) => {
    const box = testSandbox();
    fillStore(box.root, 10);
    spoil(box.path('verdicts'), databaseIn(box.root));
    const { store, get, problem } = start(box, box.root);
    expect(await get(0)).toBeUndefined();
    await problem(cause);
    expect(store.status().state).toBe('failing');
  });

  test('have one owner at a time', async () => {
    const box = testSandbox();
    const first = await startFilled(box, box.root, 10);
    const second = start(box, box.root);
    await second.problem(/another daemon is using it/);
    expect(await second.get(0)).toBeUndefined();
    first.put(10);
    await first.store.stop();
    await second.recovery();
    expect(await second.get(10)).toEqual(nthVerdict(10));
    expect(first.said).toEqual([]);
  });
});

describe('a disk that fails', () => {
  test('is left its last blocks, while rows are still served and replaced', async () => {
    const box = testSandbox();
    const disk = mountSmall(box);
    const { store, get, put, problem, entries, recovery } = await startFilled(box, disk, 100);
    leaveFree(disk, 12 * MIB);
    put(1, NEWER);
    for (const n of range(100, 5000)) put(n);
    store.forget(nthHash(2));
    await problem(/nearly full/);
    await entries(99);
    expect(freeOn(disk)).toBeGreaterThan(11.9 * MIB);
    expect(await Promise.all(range(0, 3).map(get))).toEqual([nthVerdict(0), NEWER, undefined]);
    fs.rmSync(join(disk, 'ballast'));
    await recovery();
    put(100);
    await entries(100);
  });

  /** Rows 1 and 2 are outdated, and cannot be changed. */
  async function withFullDisk(box: Sandbox) {
    const disk = mountSmall(box);
    const started = await startFilled(box, disk, 100);
    leaveFree(disk, 0);
    started.put(1, NEWER);
    started.store.forget(nthHash(2));
    await started.problem(/nearly full/);
    await until('the change to be dropped', async () => !(await started.get(1)));
    expect(await started.known(range(0, 4))).toEqual([0, 3]);
    return { disk, ...started };
  }

  test('hides the rows that it was too full to change, and removes them later', async () => {
    const box = testSandbox();
    const { disk, store, recovery } = await withFullDisk(box);
    fs.rmSync(join(disk, 'ballast'));
    await recovery();
    await store.stop();
    const { known, entries } = start(box, disk);
    await entries(98);
    expect(await known(range(0, 4))).toEqual([0, 3]);
  });

  test('does not bring those rows back after a restart', async () => {
    const box = testSandbox();
    const { disk, store } = await withFullDisk(box);
    await store.stop();
    fs.rmSync(join(disk, 'ballast'));
    const { known, problem, recovery } = start(box, disk);
    await problem(/outdated verdicts/);
    await recovery();
    expect(await known([1, 2])).toEqual([]);
  });

  test('costs scans while it is read-only', async () => {
    const box = testSandbox();
    const disk = mountSmall(box);
    fillStore(disk, 10);
    run('mount', '-o', 'remount,ro', disk);
    const { store, get, problem, recovery, entries } = start(box, disk);
    await problem(/read-only file system/);
    expect(await get(0)).toBeUndefined();
    store.forget(nthHash(1));
    run('mount', '-o', 'remount,rw', disk);
    await recovery();
    await entries(9);
    expect([await get(0), await get(1)]).toEqual([nthVerdict(0), undefined]);
  });

  test('gives no outdated row when its writes begin to fail', async () => {
    const box = testSandbox();
    const disk = box.mount('ext4', 'disk');
    const { store, get, put, problem, known } = await startFilled(box, disk, 10);
    expect(await known([0, 1, 2])).toEqual([0, 1, 2]);
    run('mount', '-o', 'remount,abort', disk);
    put(1, NEWER);
    store.forget(nthHash(2));
    await problem(/./);
    await until('the change to be dropped', async () => (await get(1))?.set !== NEWER.set);
    expect(await known([1, 2])).toEqual([]);
    expect(store.status().state).toBe('failing');
  });

  test('is waited for once when it freezes, and no change is missed', async () => {
    const box = testSandbox();
    const disk = box.mount('ext4', 'disk');
    const { store, get, put, known, problem, recovery } = await startFilled(box, disk, 100);
    const thaw = 'timeout 30 head -c1; fsfreeze --unfreeze "$0"';
    const thawer = spawn('sh', ['-c', thaw, disk], { detached: true });
    const thawed = once(thawer, 'exit');
    run('fsfreeze', '--freeze', disk);
    try {
      // More than it keeps in memory.
      for (const n of range(100, 10_200)) put(n);
      put(1, NEWER);
      store.forget(nthHash(2));
      expect(await get(0)).toBeUndefined();
      expect(await Promise.race([get(3), sleep(0, 'waited')])).toBeUndefined();
      expect(await get(100)).toEqual(nthVerdict(100));
      vi.spyOn(performance, 'now').mockImplementation(() => process.uptime() * 1000 + 5000);
      await problem(/does not answer/);
    } finally {
      vi.restoreAllMocks();
      thawer.stdin.end();
      await thawed;
    }
    await recovery();
    await until('answers', () => get(0));
    expect(await known(range(0, 4))).toEqual([0, 3]);
    await until('the writes', () => store.status().entries > 10_000);
    await store.stop();
    const after = start(box, disk);
    await until('the store to open', () => after.store.status().entries);
    expect(await after.known([0, 1, 2, 3, 10_000])).toEqual([0, 3, 10_000]);
  });
});
