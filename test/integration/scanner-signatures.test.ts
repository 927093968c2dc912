// For how long a change in clamd's database directory keeps verdicts from being trusted.
import { rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test, vi } from 'vitest';
import type { ScannerStatus } from '../../src/model/results.js';
import { SignatureWatch } from '../../src/scan/clamd/signatures.js';
import { clamdConf } from '../support/clamd.js';
import { testSandbox } from '../support/fixtures.js';
import { startClamd } from '../support/protect.js';

/** More than the error in a process's start time. */
const APART_MS = 60;

async function watchOver(selfCheckSeconds = 600) {
  const clamd = await startClamd(testSandbox());
  await sleep(APART_MS);
  const scanner = { state: 'up', version: 'ClamAV 1.4.0/7/date' };
  let drops = 0;
  const watch = new SignatureWatch(
    clamdConf(clamd.databaseDirectory, { selfCheckSeconds }),
    () => [{ ...scanner, pid: clamd.pid } as ScannerStatus],
    () => drops++,
  );
  /** Whether each of the next rounds drops the verdicts. */
  const rounds = async (count: number) => {
    const dropped = [];
    while (dropped.length < count) {
      drops = 0;
      await watch.poll();
      dropped.push(drops > 0);
    }
    return dropped;
  };
  const path = (name: string) => join(clamd.databaseDirectory, name);
  return { clamd, scanner, rounds, path };
}

function afterChangeOf(file: string, seconds: number): void {
  vi.spyOn(Date, 'now').mockReturnValue(statSync(file).ctimeMs + seconds * 1000);
  onTestFinished(() => void vi.restoreAllMocks());
}

test('files that clamd loaded at its start, and files that it never loads, drop nothing', async () => {
  const { rounds, path } = await watchOver();
  expect(await rounds(1)).toEqual([false]);
  writeFileSync(path('freshclam.dat'), 'state');
  expect(await rounds(2)).toEqual([false, false]);
});

test.each(['added', 'removed'])(
  'a database that is %s drops verdicts until clamd restarts',
  async (how) => {
    const { clamd, rounds, path } = await watchOver();
    await rounds(1);
    if (how === 'added') await clamd.addSignature('New', Buffer.from('new signature'));
    else rmSync(path('samples.ndb'));
    expect(await rounds(3)).toEqual([true, true, true]);
    await clamd.kill();
    await sleep(APART_MS);
    await clamd.start();
    expect(await rounds(2)).toEqual([true, false]);
  },
);

test('a database that is newer than clamd when the watch begins counts as changed', async () => {
  const { clamd, rounds } = await watchOver();
  await clamd.addSignature('New', Buffer.from('new signature'));
  expect(await rounds(2)).toEqual([true, true]);
});

test('a daily database counts as loaded once clamd tells its version', async () => {
  const { scanner, rounds, path } = await watchOver();
  await rounds(1);
  writeFileSync(path('daily.cld'), 'ClamAV-VDB:01 Jan 2026 00-00 +0000:8:1:90:X:X:builder:1');
  expect(await rounds(2)).toEqual([true, true]);
  scanner.version = 'ClamAV 1.4.0/8/date';
  expect(await rounds(2)).toEqual([true, false]);
  writeFileSync(path('bytecode.cld'), 'VERSION says nothing of this one');
  expect(await rounds(3)).toEqual([true, true, true]);
});

test.each([
  [600, [true, false]],
  [0, [true, true]],
])('with SelfCheck %i, the rounds long after a change drop %j', async (selfCheck, expected) => {
  const { clamd, rounds, path } = await watchOver(selfCheck);
  await clamd.addSignature('New', Buffer.from('new signature'));
  await rounds(1);
  afterChangeOf(path('New.ndb'), 600 + 299);
  expect(await rounds(2)).toEqual([true, true]);
  afterChangeOf(path('New.ndb'), 600 + 301);
  expect(await rounds(2)).toEqual(expected);
});
